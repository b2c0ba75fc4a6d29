"""Plans of a ratio, against scorecards under every assignment and the linearized outcome."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import close, every_assignment

from twoway_reg import DesignError, InferenceWarning, Ratio, plot_power, power, scorecard

VALUE = Ratio("spend", "count()")
READING = {
    "buyers": pd.DataFrame({"buyer": range(300)}),
    "sellers": pd.DataFrame({"seller": range(200)}),
    "absent": "zero",
    "duplicates": "sum",
}


def orders(period, largest=0.0, events=12_000):
    """A log in which the first seller has about the share `largest`, and each has its own price."""
    generator = np.random.default_rng(period)
    seller = generator.integers(200, size=events) * (generator.random(events) >= largest)
    price = np.random.default_rng(0).lognormal(2, 0.2, 200)
    spend = generator.gamma(3, price[seller])
    return pd.DataFrame({"buyer": generator.integers(300, size=events), "seller": seller}).assign(
        spend=spend
    )


@pytest.mark.thorough
def test_a_plan_is_that_of_the_scorecards_under_every_assignment():
    generator = np.random.default_rng(0)
    buyer, seller = np.indices((6, 4)).reshape(2, -1)
    views = generator.integers(1, 9, 24)
    history = pd.DataFrame({"buyer": buyer, "seller": seller, "views": views})
    history["clicks"] = generator.binomial(views, 0.4)
    rate = Ratio("clicks", "views")
    plan = power(history, rate, buyer_fraction=1 / 3, alpha=0.4, lift=0.9, cov_type="guarded")
    past_rate = history.clicks.sum() / views.sum()
    close(plan.attrs["mean"], past_rate)

    tables = []
    for wb, ws in itertools.product(every_assignment(6, 2), every_assignment(4, 2)):
        data = history.assign(wb=wb[buyer], ws=ws[seller])
        data["clicks"] += 0.9 * past_rate * views * (data.wb & data.ws)
        tables.append(scorecard(data, [rate]).effects())
    close(plan.std_error, np.std([table.estimate for table in tables], axis=0))
    close(plan.relative_se, plan.std_error / past_rate)
    found = np.mean([table.p_value < 0.4 for table in tables], axis=0)
    assert 0.1 < found[0] < 1
    close(plan.power[["total", "interaction"]], found[[0, 3]])


def linearized(log):
    value = log.spend.mean()
    return log.assign(y=(log.spend - value) / (len(log) / 60_000))


def test_with_no_large_unit_a_plan_is_nearly_that_of_the_linearized_outcome():
    log = orders(1)
    plan = power(log, VALUE, **READING)
    expected = power(linearized(log), "y", **READING)
    close(plan.std_error, expected.std_error, rtol=0.01)
    close(plan.mde, expected.mde, rtol=0.04)
    close(plan.relative_mde, plan.mde / log.spend.mean())
    assert plan.attrs["outcome"] == "spend / count()"


@pytest.mark.parametrize("engine", ["duckdb", "polars"])
def test_an_engine_plans_the_linearized_outcome(engine):
    library = pytest.importorskip(engine)

    def lazy(frame):
        return library.from_df(frame) if engine == "duckdb" else library.from_pandas(frame).lazy()

    log = orders(1)
    options = {"buyer_fraction": 0.2, "cov_type": "guarded", **READING}
    plan = power(lazy(log), VALUE, **options)
    expected = power(lazy(linearized(log)), "y", **options)
    assert plan.attrs["method"] == "model"
    close(plan[["std_error", "mde"]], expected[["std_error", "mde"]])
    adjusted = power(lazy(log), VALUE, earlier=lazy(orders(2)), **options)
    close(adjusted.mde, power(log, VALUE, earlier=orders(2), **options).mde, rtol=0.05)


@pytest.mark.usefixtures("few_placebos")
def test_an_adjusted_plan_with_a_large_seller_warns():
    with pytest.warns(InferenceWarning, match="overstates the power"):
        power(orders(1, 0.3), VALUE, earlier=orders(2, 0.3), **READING)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*overstates")
        power(orders(1, 0.3), VALUE, **READING)
        power(orders(1), VALUE, earlier=orders(2), **READING)


@pytest.mark.parametrize("cov_type", ["guarded", "twoway"])
def test_a_placebo_with_an_empty_cell_is_not_detected(cov_type, few_placebos):
    with pytest.warns(InferenceWarning, match="placebo assignments have no answer"):
        plan = power(orders(1, events=10), VALUE, cov_type=cov_type, lift=0.5, **READING)
    assert np.isfinite(plan.std_error).all()


@pytest.mark.usefixtures("few_placebos")
def test_a_plan_of_a_ratio_plots():
    figure = pytest.importorskip("matplotlib.figure")
    plans = power(orders(1), VALUE, buyer_fraction=[0.2, 0.5], **READING)
    assert "spend / count()" in plot_power(plans, figure.Figure().subplots()).get_ylabel()


@pytest.mark.parametrize(
    ("ratio", "message"),
    [
        (Ratio("spend", "count(where=spend < 0)"), "adds up to zero"),
        (Ratio("spend", "spend"), "is the same on every pair"),
        (Ratio("I(3 * count())", "count()"), "is the same on every pair"),
        (Ratio("spend", "1"), "divide by 'count\\(\\)'"),
        (Ratio("spend", "ordrs"), "ordrs"),
    ],
)
def test_refusals(ratio, message):
    with pytest.raises(DesignError, match=message):
        power(orders(1), ratio, **READING)


@pytest.mark.usefixtures("few_placebos")
def test_a_plan_warns_of_a_cap_on_a_pairs_total():
    with pytest.warns(InferenceWarning, match="sum_of"):
        power(orders(1), Ratio("np.minimum(spend, 50)", "count()"), **READING)
