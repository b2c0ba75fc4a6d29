"""The warnings about large effects that a few large units carry, and that their advice is right."""

import numpy as np
import pandas as pd
import pytest
from helpers import caught, fit

from twoway_reg import Ratio, TwoSidedOLS, scorecard

SHARED = "y ~ C(wb)*C(ws) + past"
NAMES_LIFTS = "Use lifts()"


def market(lift, giant=30.0, giant_is_treated=False, treated_sellers=30):
    """60 buyers and 60 sellers, of whom seller 0 is `giant` times as large as a usual one."""
    rng = np.random.default_rng(0)
    grid = pd.MultiIndex.from_product([range(60)] * 2, names=["buyer", "seller"]).to_frame(False)
    sizes = np.r_[giant, rng.uniform(0.5, 1.5, 59)]
    grid["past"] = sizes[grid["seller"]] * rng.gamma(4, 0.25, len(grid))
    grid["wb"] = grid["buyer"] % 2
    grid["ws"] = (grid["seller"] >= 60 - treated_sellers).astype(int)
    grid.loc[grid["seller"] == 0, "ws"] = int(giant_is_treated)
    grid["treated"] = grid["wb"] * grid["ws"]
    grid["y"] = grid["past"] * rng.gamma(8, 0.125, len(grid)) * (1 + lift * grid["treated"])
    return grid


def warnings_of_fit(formula, data, cov_type="guarded"):
    return caught(lambda: TwoSidedOLS.from_formula(formula, data).fit(cov_type))


@pytest.mark.parametrize("cov_type", ["guarded", "optimized", "twoway"])
def test_a_shared_slope_understates_a_lift_and_the_warning_names_lifts(cov_type):
    results, warnings = warnings_of_fit(SHARED, market(0.5), cov_type)
    assert NAMES_LIFTS in warnings
    relative, warnings = caught(lambda: results.effects(relative=True))
    assert relative.loc["total", "estimate"] < 0.4
    assert NAMES_LIFTS in warnings
    assert NAMES_LIFTS in " ".join(str(results.summary()).split())

    lifts, warnings = caught(results.lifts)
    assert lifts.loc["total", "conf_low"] < 0.5 < lifts.loc["total", "conf_high"]
    assert NAMES_LIFTS not in warnings


def test_a_ratio_is_warned_of_too():
    data = market(0.5).assign(one=1.0)
    _, warnings = caught(lambda: scorecard(data, Ratio("y", "one"), covariates="past"))
    assert NAMES_LIFTS in warnings


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        pytest.param(SHARED, market(0.0), id="no effect"),
        pytest.param(SHARED, market(0.5, giant=1.0), id="no large unit"),
        pytest.param("y ~ C(wb)*C(ws)", market(0.5), id="no slope"),
        pytest.param("y ~ C(wb)*C(ws)*past", market(0.5), id="a slope for each cell"),
        pytest.param(
            "I(past + 2*treated + np.sin(buyer*seller)/5) ~ C(wb)*C(ws) + past",
            market(0.0),
            id="an effect that adds",
        ),
    ],
)
def test_the_warning_is_quiet_where_the_slope_is_safe(formula, data):
    assert NAMES_LIFTS not in warnings_of_fit(formula, data)[1]


def test_a_large_unit_with_a_lift_of_its_own_is_warned_of():
    """Half of the sellers gain 150% and half 50%. The giant, in control, would gain nothing."""
    data = market(0.0)
    data["y"] *= 1 + data["treated"] * np.where(data["seller"] % 2, 1.5, 0.5)
    truth = data.loc[data["seller"] > 0, "past"].sum() / data["past"].sum()
    lifts, warnings = caught(fit(SHARED, data, "guarded").lifts)
    assert lifts.loc["total", "conf_low"] > truth
    assert "a few sellers have much of the volume" in warnings

    lifts, warnings = caught(fit(SHARED, data[data["seller"] > 0], "guarded").lifts)
    assert lifts.loc["total", "conf_low"] < 1.0 < lifts.loc["total", "conf_high"]
    assert warnings == ""


@pytest.mark.parametrize("lift", [0.02, 1.0])
def test_a_lift_that_is_the_same_for_every_seller_seen_is_not_doubted(lift):
    assert caught(fit(SHARED, market(lift), "guarded").lifts)[1] == ""


def test_a_relative_effect_that_a_giant_skews_names_lifts():
    results = fit("y ~ C(wb)*C(ws)", market(0.0, giant=100.0, treated_sellers=15), "guarded")
    relative, warnings = caught(lambda: results.effects(relative=True))
    assert relative.loc["total", "conf_low"] < -1  # No positive outcome can fall so far.
    assert "For total, seller_spillover: one buyer or seller has much" in warnings
    assert NAMES_LIFTS in warnings
    even = fit("y ~ C(wb)*C(ws)", market(0.0, giant=1.0, treated_sellers=15), "guarded")
    assert caught(lambda: even.effects(relative=True))[1] == ""


@pytest.mark.parametrize(("giant", "others"), [(100.0, 14), (7.0, 7)])
def test_a_unit_that_is_much_of_a_cell_is_named(giant, others):
    data = market(0.0, giant=giant, giant_is_treated=True, treated_sellers=others)
    _, warnings = caught(fit("y ~ C(wb)*C(ws)", data, "guarded").lifts)
    assert "seller 0 has so much of a cell's volume" in warnings
