"""A scorecard's summary."""

import html
import pickle
import re

import pytest
from helpers import caught, close, failed_checks
from readouts import LOOKS, card_of, market
from statsmodels.stats.multitest import multipletests

from twoway_reg import DesignError, Ratio, scorecard

P_COLUMNS = ("p_value", "p_adjusted")


@pytest.fixture
def data(grid):
    control = (grid["wb"] == 0) & (grid["ws"] == 0)
    return grid.assign(y=grid["y"] + 20, n=1 + grid["buyer"] % 3, new=grid["x"].abs() * ~control)


def sections(card):
    """The text under each metric's heading, and before the first."""
    table = card.summary().tables[1].as_text()
    return [" ".join(part.split()) for part in re.split("-{40,}", table)[1:]]


def rows_by_metric(page):
    """The cells of each effect, by the first word of its heading and then by its name."""
    by_metric = {}
    for name, *cells in page.tables[1].data[1:]:
        if name.startswith("  "):
            next(reversed(by_metric.values()))[name.strip()] = cells
        elif not name.startswith(("Warning", "No lift")):
            by_metric[name.split(" (")[0]] = {}
    return by_metric


def numbers(*cells):
    return [float(text) for text in re.findall(r"[-+]?[\d.]+", " ".join(cells).replace(",", ""))]


def check_row(cells, expected, factor):
    """The row shows an estimate, its interval and its p-value, to the digits that it has."""
    change, lift, interval, p_value, star = cells
    estimate = change if lift == "no lift" else lift
    last_digit = 10.0 ** -len(estimate.rstrip("%").partition(".")[2])
    figures = factor * expected[["estimate", "conf_low", "conf_high"]]
    close(numbers(estimate, interval), figures, atol=0.51 * last_digit)
    close(numbers(p_value), expected["p_adjusted"], atol=1e-3)
    assert (star == "*") == (expected["p_adjusted"] < 0.05)


@pytest.mark.parametrize("looks", [None, LOOKS])
def test_the_page_shows_the_figures_of_the_tables(looks):
    card = card_of(primary="spend", looks=looks)
    alpha = 0.05 if looks is None else 0.05 / len(looks)
    lifts, launch, effects = (
        card.lifts(alpha),
        card.launch(alpha),
        card.effects(alpha, per="seller"),
    )
    page = rows_by_metric(card.summary(per="seller"))
    assert list(page) == ["spend", "orders", "value", "margin", "new"]
    for name, rows in page.items():
        has_launch = name in ("spend", "orders")
        assert list(rows)[:2] == [
            "total",
            "launch to everyone" if has_launch else "buyer spillover",
        ]
        if has_launch:
            check_row(rows.pop("launch to everyone"), launch.loc[name, "launch"], 100)
        for effect, cells in zip(lifts.loc[name].index, rows.values(), strict=True):
            close(numbers(cells[0]), effects.loc[(name, effect), "estimate"], atol=0.51, rtol=0)
            if name in ("margin", "new"):
                assert cells[1] == "no lift"
                check_row(cells, effects.loc[name, effect], 1)
            else:
                check_row(cells, lifts.loc[name, effect], 100)


def test_the_page_by_subgroup():
    card = card_of(["spend", "count()"], subgroups="region")
    page = rows_by_metric(card.summary(by="region"))
    expected = card.lifts(by="region").loc["count()", "north"]
    for effect, cells in zip(expected.index, page["count(), region=north"].values(), strict=True):
        check_row(cells, expected.loc[effect], 100)
    with pytest.raises(DesignError, match="subgroups="):
        card.summary(by="kind")
    with pytest.raises(DesignError, match="per="):
        card.summary(per="order")


def test_the_primary_metric_is_first_and_is_not_corrected():
    metrics = {f"kind {k}": f"count(where=kind == {k})" for k in range(4)}
    card = card_of(metrics, primary="kind 2", subgroups="region")
    for table in (card.effects(), card.lifts(), card.launch(), card.lifts(by="region")):
        assert list(table.index.unique("metric")) == ["kind 2", "kind 0", "kind 1", "kind 3"]
        p_values, adjusted = (table[name].to_numpy().reshape(4, -1) for name in P_COLUMNS)
        close(adjusted[0], p_values[0])
        close(
            adjusted[1:].T, [multipletests(family, method="holm")[1] for family in p_values[1:].T]
        )
    assert "kind 2 (primary;" in str(pickle.loads(pickle.dumps(card)))
    with pytest.raises(DesignError, match=r"primary=.*Did you mean 'kind 2'"):
        card_of(metrics, primary="Kind 2")


def test_lost_buyers_fail_a_check_that_stands_above_the_figures():
    events, reading = market()
    buyers = reading["buyers"]
    reading["buyers"] = buyers.drop(buyers.index[buyers["wb"] == 1][:90])
    events = events[events["buyer"].isin(reading["buyers"]["buyer"])]
    fractions = {"buyer_fraction": 0.5, "seller_fraction": 0.5}
    card, warnings = caught(lambda: scorecard(events, ["spend"], **fractions, **reading))
    assert "41.18% of the buyers are treated" in warnings
    assert failed_checks(card) == ["buyers' sample ratio"]
    for page in (str(card), card._repr_html_(), card.summary().as_latex(), card.report()):
        assert page.index("41.18") < page.index("+")
    assert "not checked" not in " ".join(str(card).split())

    unchecked = " ".join(str(scorecard(events, ["spend"], **reading)).split())
    assert "The buyers' and sellers' sample ratio was not checked" in unchecked
    half_checked = " ".join(
        str(scorecard(events, ["spend"], seller_fraction=0.5, **reading)).split()
    )
    assert "The buyers' sample ratio was not checked" in half_checked


def test_sample_ratio_defaults_to_the_intended_fractions():
    card = pickle.loads(pickle.dumps(card_of(["spend"], buyer_fraction=0.48)))
    close(card.sample_ratio()["intended_share"], [0.48, 0.5])
    close(card.sample_ratio(0.5, 0.4)["intended_share"], [0.5, 0.4])
    with pytest.raises(DesignError, match="buyer_fraction must be a number between 0 and 1"):
        card_of(["spend"], buyer_fraction=50)


@pytest.mark.parametrize(
    ("metric", "reason"),
    [("np.log1p(spend)", "logarithmic scale"), ("sum_of(margin + 0.17)", "both signs")],
)
def test_a_lift_that_would_mislead_gives_way_to_the_change(metric, reason):
    card = card_of([metric])
    assert card.lifts()["estimate"].notna().all()
    [rows] = rows_by_metric(card.summary()).values()
    check_row(rows["total"], card.effects().iloc[0], 1)
    assert reason in " ".join(str(card).split())


def test_the_page_gives_control_levels(data):
    card = scorecard(data, {"sales": "y", "price": Ratio("y", "n")})
    control = data.query("wb == 0 and ws == 0")
    levels = re.findall(r"control: ([.\d]+)", str(card))
    close(levels, [control["y"].mean(), control["y"].sum() / control["n"].sum()], rtol=0.01)
    close(re.findall(r"([.\d]+) per buyer", str(card)), 24 * control["y"].mean(), rtol=0.01)
    assert "12 with wb=1" in str(card)


def test_a_warning_stands_beside_its_metric(data):
    sales, new, ratio = sections(
        scorecard(data, {"sales": "y", "b": "new", "c": Ratio("y", "new")})
    )
    assert "Warning" not in sales
    assert "No lift, so the change is shown" in new
    assert "denominator is zero" in ratio
    assert "control: none" in ratio
    assert "nan" not in new + ratio


def test_a_warning_for_every_metric_is_said_once(data):
    card = scorecard(
        data, ["y", "I(2*y)"], covariates=["x", "age"], adjust="lin", cov_type="twoway"
    )
    assert sections(card)[0].startswith("Warning for every metric: The arm")
    assert " ".join(sections(card)).count("per fitted parameter") == 1


def test_metrics_names_stay_text(data):
    name = "<i>net</i> & 5%_$"
    card = scorecard(data, {name: "y"}, correction=None)
    assert html.escape(name) in card._repr_html_()
    assert name in str(card)
    assert "not corrected for the number" in " ".join(str(card).split())
