"""Several fits side by side."""

import html
import pickle

import pytest
from helpers import FISHER, LIN, SATURATED, close, fit

from twoway_reg import DesignError, TwoSidedOLS, effects_table


def test_each_column_holds_its_fits_effects_and_description(grid):
    fits = [fit(SATURATED, grid, "twoway"), fit(FISHER, grid, "guarded")]
    frame = effects_table(fits).frame
    assert list(frame) == ["(1)", "(2)"]
    for results, name in zip(fits, frame, strict=True):
        numbers = frame[name].iloc[:8].str.strip("()").astype(float).to_numpy().reshape(4, 2)
        close(numbers, results.effects().iloc[:, :2], atol=5e-3)
        close(float(frame.loc["Control mean", name]), results.cell_means().iloc[-1, 0], atol=5e-3)
    assert list(frame.index[:8:2]) == list(fits[0].effects().index)
    assert list(frame.loc["Adjustment"]) == ["none", "Fisher in x, age"]
    assert list(frame.loc["Variance"]) == ["twoway", "guarded"]
    assert list(frame.loc[["Buyers", "Sellers", "Pairs"], "(1)"]) == ["30", "24", "720"]


def test_every_form_has_the_same_cells(grid):
    saved = pickle.loads(pickle.dumps(fit(SATURATED, grid)))
    table = effects_table({"plain": saved})
    forms = [str(table), table.as_latex(), table.as_html(), table.as_markdown()]
    assert table._repr_html_() == table.as_html()
    for cell in ["plain", *table.frame["plain"].str.lstrip("-")]:
        assert all(cell in form for form in forms)


def test_notes_name_the_columns_that_they_concern(grid):
    fits = [fit(SATURATED, grid, "guarded"), fit(LIN, grid), fit("y ~ wb + ws", grid)]
    table = effects_table(fits, ["plain", "Lin", "additive"])
    assert "] Lin. Warning: The arm" in str(table)
    assert "] additive. The restricted formula assumes" in str(table)
    assert table.frame["additive"].iloc[7] == ""


def test_fits_with_other_arms_leave_gaps(grid):
    three = fit("y ~ C(wb3)*C(ws)", grid, buyer_treatment="wb3")
    frame = effects_table([fit(SATURATED, grid), three]).frame
    assert frame.loc["total", "(2)"] == frame.loc["total[2,1]", "(1)"] == ""
    close(float(frame.loc["total[2,1]", "(2)"]), three.effects().iloc[0, 0], atol=5e-3)


def test_names_stay_text_in_markdown_and_html(grid):
    markdown_it = pytest.importorskip("markdown_it")
    name = r"<b>a|b</b> *c* _d_ `e` [f](g) \ &amp; ~~h~~ $i$"
    table = effects_table([fit(SATURATED, grid)], [name])
    rendered = markdown_it.MarkdownIt().enable(["table", "strikethrough"])
    for page in (rendered.render(table.as_markdown()), table.as_html()):
        assert f">{html.escape(name)}</th>" in page


@pytest.mark.parametrize("names", [["one", "two"], "a"])
def test_a_name_for_each_fit(grid, names):
    with pytest.raises(DesignError, match="list of 1 name"):
        effects_table(fit(SATURATED, grid), names)


def test_only_fits_are_taken(grid):
    for wrong in ([], [TwoSidedOLS.from_formula(SATURATED, grid)], grid):
        with pytest.raises(DesignError, match=r"what TwoSidedOLS\.fit\(\) returns"):
            effects_table(wrong)


def test_covariates_with_long_names_go_in_a_note(grid):
    name = "household_consumption_per_adult"
    table = effects_table([fit(f"{SATURATED} + {name}", grid.rename(columns={"x": name}))])
    assert list(table.frame.loc["Adjustment"]) == ["Fisher"]
    assert f"Adjustment: Fisher in {name}." in str(table)


def test_one_long_adjustment_sends_every_fits_covariates_to_the_notes(grid):
    name = "household_consumption_per_adult"
    long = fit(f"{SATURATED} + {name}", grid.rename(columns={"x": name}), "guarded")
    fits = [fit(SATURATED, grid, "guarded"), fit(FISHER, grid, "guarded"), long, long]
    table = effects_table(fits, ["plain", "short", "long, a", "long, b"])
    assert list(table.frame.loc["Adjustment"]) == ["none", "Fisher", "Fisher", "Fisher"]
    assert "] short. Adjustment: Fisher in x, age." in str(table)
    assert "] long, a; long, b. Adjustment" in str(table)
    assert "] plain" not in str(table)
