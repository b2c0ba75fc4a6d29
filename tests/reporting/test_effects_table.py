"""Several fits side by side."""

import html
import pickle
import re

import pytest
from helpers import FISHER, LIN, SATURATED, caught, close, fit
from readouts import LOOKS, METRICS, card_of

from twoway_reg import DesignError, Ratio, TwoSidedOLS, effects_table

INTERVAL = ["conf_low", "conf_high"]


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


def figures_in(cells):
    return [float(text) for text in re.findall(r"-?[\d.]+", " ".join(cells).replace(",", ""))]


def test_stars_digits_and_scale(grid):
    results = fit(FISHER, grid, "guarded")
    effects = results.effects()
    levels = sorted(effects["p_value"])[1:]  # A p-value must be below a level, not at it.
    table = effects_table(results, stars=levels, digits=1, scale=1000)
    cells = table.frame["(1)"]
    for k, effect in enumerate(effects.itertuples()):
        stars = "*" * sum(effect.p_value < level for level in levels)
        assert cells.iloc[2 * k] == f"{1000 * effect.estimate:,.1f}{stars}"
        assert cells.iloc[2 * k + 1] == f"({1000 * effect.std_error:,.1f})"
    assert sorted(cells.iloc[:8:2].str.count(r"\*")) == [0, 1, 2, 3]
    close(figures_in([cells["Control mean"]]), 1000 * results.cell_means().iloc[-1, 0], atol=0.05)
    assert "multiplied by 1,000." in str(table)
    assert "* p < 0.1, ** p < 0.05, *** p < 0.01." in str(effects_table(results, stars=True))


@pytest.mark.parametrize(
    ("below", "columns", "factor"),
    [("std_error", ["std_error"], 10), ("p_value", ["p_value"], 1), ("interval", INTERVAL, 10)],
)
def test_what_stands_below(grid, below, columns, factor):
    results = fit(FISHER, grid, "guarded")
    table = effects_table(results, below=below, scale=10, digits=3)
    expected = factor * results.effects()[columns].to_numpy().ravel()
    close(figures_in(table.frame["(1)"].iloc[1:8:2]), expected, atol=1e-3)
    assert ("Standard errors are" in str(table)) == (below == "std_error")


def test_stars_are_raised_in_latex_and_stay_figures_elsewhere(grid):
    table = effects_table(fit(SATURATED, grid.assign(y=-grid["y"])), stars=True, digits=1)
    total = table.frame.iloc[0, 0]
    assert re.fullmatch(r"-\d\.\d\*\*\*", total)
    assert rf"\ensuremath{{-}}{total[1:4]}\textsuperscript{{***}}" in table.as_latex()
    assert f"Total,{total}\n" in table.as_csv()
    assert rf"{total[:4]}\*\*\*" in table.as_markdown()
    assert f">{total}<" in table.as_html()


def test_the_rows_can_be_chosen_and_labelled(grid):
    two = fit(SATURATED, grid)
    whole = effects_table(two).frame
    chosen = effects_table(two, effects=["interaction", "total"]).frame
    assert list(chosen.index[:5]) == ["interaction", "", "total", "", "Outcome"]
    assert chosen.loc["total", "(1)"] == whole.loc["total", "(1)"]
    three = fit("y ~ C(wb3)*C(ws)", grid, buyer_treatment="wb3")
    labelled = effects_table([two, three], effects={"total": "both"})
    assert list(labelled.frame.index[:6:2]) == ["both", "both [2,1]", "both [1,1]"]
    assert "\nboth [2,1] " in str(labelled)


@pytest.mark.parametrize("notes", [False, "1. Source: *our* <survey>", ["# One", "- Two"]])
def test_without_the_usual_notes_the_warnings_are_raised(grid, notes):
    markdown = pytest.importorskip("markdown_it").MarkdownIt().enable("table")
    fits = {"plain": fit(SATURATED, grid, "guarded"), "Lin": fit(LIN, grid)}
    assert caught(lambda: effects_table(fits))[1] == ""
    table, warnings = caught(lambda: effects_table(fits, notes=notes))
    assert warnings.startswith("Lin. The arm")
    for form in (
        str(table),
        table.as_html(),
        table.as_latex(),
        table.as_markdown(),
        table.as_csv(),
    ):
        assert "The arm" not in form
        assert "parentheses" not in form
    assert ("Notes" in str(table)) == bool(notes)
    for note in [notes] if isinstance(notes, str) else notes or []:
        assert f"<p>{html.escape(note)}</p>" in markdown.render(table.as_markdown())


def test_a_scorecard_has_a_column_for_each_metric():
    metrics = METRICS | {"none": Ratio("spend", "count(where=seller == 600)")}
    card = card_of(metrics, primary="spend", looks=LOOKS, buyer_fraction=0.3)
    table = effects_table(card, below=["p_value", "interval"], stars=True, digits=6)
    assert list(table.frame) == ["spend", "orders", "value", "margin", "new", "none"]
    assert (table.frame["none"] == "").all()
    for name in METRICS:
        expected = card.effects(0.05 / len(LOOKS)).loc[name][["estimate", "p_adjusted", *INTERVAL]]
        close(figures_in(table.frame[name].iloc[:12]), expected.to_numpy().ravel(), atol=1e-3)
    text = " ".join(str(table).split())
    for note in (
        "none. Warning: There is no answer",
        "] Warning: 50.00% of the",
        "multiplied by 4",
    ):
        assert note in text
    assert "98.75% intervals are in brackets" in text
    assert list(effects_table({"March": card}).frame)[:2] == ["March: spend", "March: orders"]
    assert list(effects_table(card, list("abcdef")).frame) == list("abcdef")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"stars": [5]}, "between 0 and 1"),
        ({"stars": {0.05: "+"}}, "list of levels"),
        ({"below": "se"}, "Unknown value of below="),
        ({"below": []}, "Unknown value of below="),
        ({"digits": -1}, "number of decimals"),
        ({"digits": 2.5}, "number of decimals"),
        ({"scale": -1}, "positive number"),
        ({"scale": float("nan")}, "positive number"),
        ({"effects": ["totl"]}, "Did you mean 'total'"),
        ({"effects": []}, "names no effect"),
        ({"notes": 3}, "notes must be"),
    ],
)
def test_bad_keywords_are_refused(grid, keywords, message):
    with pytest.raises(DesignError, match=message):
        effects_table(fit(SATURATED, grid), **keywords)
