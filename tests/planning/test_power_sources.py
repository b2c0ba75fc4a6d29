"""Which draws a plan takes, how many, and how few are made to serve."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import close, designed

from twoway_reg import DesignError, InferenceWarning, power
from twoway_reg.covariance.guarded import Guarded
from twoway_reg.planning.randomizers import assignments, randomizers, unassigned
from twoway_reg.planning.sizing import placebo, refits
from twoway_reg.planning.sizing.batched import budget, run
from twoway_reg.planning.sizing.calibration import calibrated_weights
from twoway_reg.planning.sizing.placebo_assignments import PlaceboAssignments


def market(buyers, largest, events=10_000):
    """A log of 200 sellers, of which the first has about the share `largest`, and keywords."""
    generator = np.random.default_rng(0)
    seller = generator.integers(200, size=events) * (generator.random(events) >= largest)
    log = pd.DataFrame({"buyer": generator.integers(buyers, size=events), "seller": seller})
    log["y"] = generator.exponential(size=events)
    keywords = {
        "buyers": pd.DataFrame({"buyer": range(buyers), "age": generator.random(buyers)}),
        "sellers": pd.DataFrame({"seller": range(200)}),
        "absent": "zero",
        "duplicates": "sum",
        "cov_type": "guarded",
    }
    return log, keywords


def test_any_part_of_the_placebos_follows_the_seeded_stream():
    labels = [{"strata": {"tier": np.arange(30) % 3}}, {"clusters": {"chain": np.arange(20) // 2}}]
    design, _ = unassigned([pd.RangeIndex(30), pd.RangeIndex(20)], labels)
    sides = randomizers(design, (0.3, 0.5))
    buyers, sellers = zip(*itertools.islice(assignments(sides, seed=0), 5, 9), strict=True)
    batch = PlaceboAssignments(sides, 100).batch(slice(5, 9))
    np.testing.assert_array_equal(batch[0], buyers)
    np.testing.assert_array_equal(batch[1], sellers)


@pytest.mark.parametrize("fails", [False, True])
def test_batches_give_the_plan_of_refits(monkeypatch, fails):
    monkeypatch.setattr(refits, "DRAWS", 30)
    monkeypatch.setattr(run, "_SUMS_AT_ONCE", 2000)
    grid, _ = designed(0)
    keywords = {"covariates": ["x", "age"], "buyer_strata": "bstratum", "lift": 0.1}
    if fails:  # The covariate is the buyers' arm in one assignment of three.
        grid = grid[grid.buyer.isin(grid.buyer.unique()[:4])]
        grid = grid.assign(first=grid.buyer.isin(grid.buyer.unique()[:2]) * 1.0)
        keywords = {"covariates": "first", "lift": 0.1, "cov_type": "optimized"}

    def planned():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InferenceWarning)
            plan = power(grid, "y", **{"cov_type": "guarded", **keywords})
        return plan, [str(warning.message) for warning in caught]

    batched, batched_warnings = planned()
    monkeypatch.setattr(budget, "MOST_PAIRED_COLUMNS", 0)
    refitted, refitted_warnings = planned()
    close(batched, refitted)
    assert batched_warnings == refitted_warnings
    assert any("have no answer" in text for text in batched_warnings) == fails


def test_a_covariate_of_one_buyer_is_refused_as_in_a_fit(grid):
    grid["rare"] = (grid.buyer == grid.buyer.iloc[0]) * 1.0
    with pytest.raises(DesignError, match="alone determines the slope on rare"):
        power(grid, "y", covariates="rare")


def test_calibration_gives_the_exact_moments_and_a_better_tail():
    errors = 3 * np.random.default_rng(0).normal(size=(400, 300))
    weights = calibrated_weights(errors, np.full(400, 3.0))
    close(np.average(errors, axis=1, weights=weights), 0, atol=0.03)
    close(np.average(errors**2, axis=1, weights=weights), 9, rtol=0.03)
    detected = errors > -3 * 0.8416  # Four draws in five.
    calibrated = np.average(detected, axis=1, weights=weights)
    assert np.mean((calibrated - 0.8) ** 2) < np.mean((detected.mean(axis=1) - 0.8) ** 2) / 2


def test_with_half_treated_every_placebo_has_a_mirror_image(grid):
    """Calibration counts on that. Here it is checked on all 120 assignments of a tiny design."""
    tiny = grid[
        grid.buyer.isin(grid.buyer.unique()[:6]) & grid.seller.isin(grid.seller.unique()[:4])
    ]
    up, down = (
        power(tiny, "y", covariates="x", cov_type="guarded", direction=direction)
        for direction in ("increase", "decrease")
    )
    assert up.attrs["draws"] == 120
    close(up.mde, down.mde)


def test_many_units_get_the_model_unless_one_dominates():
    log, keywords = market(6_000, largest=0.0)
    assert power(log, "y", covariates="age", **keywords).attrs["method"] == "model"
    log, keywords = market(6_000, largest=0.3)
    plan = power(log, "y", covariates="age", **keywords)
    assert (plan.attrs["method"], plan.attrs["draws"]) == ("placebo", 2 * budget.LEAST_DRAWS)


@pytest.mark.thorough
@pytest.mark.parametrize("fraction", [0.1, 0.5])
def test_a_large_history_with_a_dominant_seller_has_the_power_of_a_small_one(monkeypatch, fraction):
    """The plan of a small one comes from 4,000 placebos, by other code."""
    log, keywords = market(6_000, largest=0.3)
    keywords |= {"buyer_fraction": fraction, "seller_fraction": fraction}
    with monkeypatch.context() as large:
        large.setattr(placebo, "BUDGET", 0)
        plan = power(log, "y", **keywords)
    assert plan.attrs["draws"] == budget.LEAST_DRAWS * (2 if fraction == 0.5 else 1)
    for effect, lift in plan.relative_mde.items():
        close(power(log, "y", lift=lift, **keywords).power[effect], 0.8, atol=0.05)


def test_an_engine_warns_of_a_dominant_seller():
    duckdb = pytest.importorskip("duckdb")
    log, keywords = market(500, largest=0.3)
    with pytest.warns(InferenceWarning, match="which arm gets seller 0"):
        power(duckdb.from_df(log), "y", **keywords)
    log, keywords = market(500, largest=0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        power(duckdb.from_df(log), "y", **keywords)


def test_a_rewritten_variance_is_not_batched():
    class Doubled(Guarded):
        def cell_variances(self, regression, rows):
            return super().cell_variances(regression, 2 * rows)

    assert Guarded.takes_many_fits and not Doubled.takes_many_fits


@pytest.mark.usefixtures("few_placebos")
def test_a_term_finds_the_callers_names(grid):
    def capped(values):
        return np.minimum(values, 3.0)

    def plan_within_a_helper(**keywords):
        return power(grid, "capped(y)", **keywords)

    expected = power(grid, "np.minimum(y, 3.0)")
    close(power(grid, "capped(y)"), expected)
    close(plan_within_a_helper(eval_env=1), expected)
    close(plan_within_a_helper(eval_env={"capped": capped}), expected)
    with pytest.raises(DesignError, match="pass eval_env="):
        plan_within_a_helper()
