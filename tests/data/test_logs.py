"""A log gives the result of its written-out grid."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import COV_TYPES, SATURATED, as_events, close, fit, marketplace, same_fit
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

from twoway_reg import DesignError, InferenceWarning, TwoSidedOLS

ZERO = {"absent": "zero", "pair_covariates": ["x"]}
FORMULAS = [
    SATURATED,
    "y ~ wb*ws + age + size + x + C(region)",
    "y ~ C(wb)*C(ws)*(x + age + np.log(size))",
    "np.log1p(y) ~ C(wb)*C(ws)*np.sqrt(x + 1) + bs(age, 5) + standardize(size)",
    "I(y > 1) ~ C(wb)*C(ws) + x:age + I(x*size) + C(x > 1) + x:region",
    "y ~ wb*ws + pd.qcut(age, 5) + I(size > size.quantile(0.3))",
    "I(y + 3) ~ C(wb)*C(ws) + center(age):C(region)",
]


@pytest.mark.thorough
@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(
    ("seed", "density", "decompose"), [(0, 0.15, False), (1, 0.4, True), (2, 0.95, False)]
)
def test_zeros_equal_the_written_out_grid(seed, density, formula, decompose):
    grid, log, rosters = marketplace(seed, 36, 30, density)
    results = fit(formula, as_events(log), duplicates="sum", decompose=decompose, **ZERO, **rosters)
    expected = fit(formula, grid, decompose=decompose)
    assert list(results.params.index) == list(expected.params.index)
    for cov_type in COV_TYPES:
        same_fit(results.get_robustcov_results(cov_type), expected.get_robustcov_results(cov_type))
    close(results.resid, expected.resid, atol=1e-9)
    assert list(results.resid.index) == list(zip(grid["buyer"], grid["seller"], strict=True))


@pytest.mark.parametrize("formula", ["y ~ C(wb)*C(ws)*(age + x) + size", "y ~ wb + ws + age"])
def test_three_arms_and_covariates_far_from_zero(formula):
    grid, log, rosters = marketplace(3, 45, arms=3)
    for table in (grid, rosters["buyers"]):
        table["age"] += 1.7e9
    for table in (grid, log):
        table["x"] += 1e6 * (table["x"] > 0)
    same_fit(fit(formula, log, **ZERO, **rosters), fit(formula, grid))


def test_full_cells_far_from_zero_keep_their_digits():
    grid, _, rosters = marketplace(4, density=1)
    grid["y"] = (grid["y"] + 1e9).where((grid["wb"] == 0) | (grid["x"] > 1), 0)
    log = grid.loc[grid["y"] != 0, ["buyer", "seller", "y"]]
    found, expected = fit(SATURATED, log, absent="zero", **rosters), fit(SATURATED, grid)
    close(found.effects()["std_error"], expected.effects()["std_error"], rtol=1e-6)


def test_the_grid_is_never_written_out():
    rng = np.random.default_rng(0)
    units = 200_000
    buyers = pd.DataFrame({"buyer": np.arange(units), "wb": np.arange(units) % 2})
    sellers = buyers.set_axis(["seller", "ws"], axis=1).assign(size=rng.normal(size=units))
    log = pd.DataFrame(rng.integers(units, size=(5000, 2)), columns=["buyer", "seller"]).assign(y=1)
    tracemalloc.start()
    keywords = {"buyers": buyers, "sellers": sellers, "absent": "zero", "duplicates": "sum"}
    results = fit("y ~ wb*ws*size", log, "refined", **keywords)
    results.randomization_test("total", 9, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6
    assert results.nobs == units**2
    cells = log.groupby([log["buyer"] % 2, log["seller"] % 2]).size()[::-1] / (units / 2) ** 2
    close(fit(SATURATED, log, **keywords).cell_means()["estimate"], cells)
    for read in (lambda: results.resid, lambda: results.model.exog, lambda: results.model.endog):
        with pytest.raises(AttributeError, match="memory"):
            read()


def test_a_log_with_no_rows_is_a_constant_outcome():
    _, log, rosters = marketplace(0)
    with pytest.warns(InferenceWarning, match="constant"):
        results = TwoSidedOLS.from_formula(SATURATED, log[:0], absent="zero", **rosters).fit()
    assert (results.effects()["p_value"] == 1).all()


@pytest.mark.parametrize(
    "term",
    [
        "age:size",
        "I(age*size)",
        "I(x + age)",
        "center(x)",
        "I(x - x.mean())",
        "bs(x, 5)",
        "np.exp(x):age",
    ],
)
def test_terms_that_need_the_grid_are_refused(term):
    _, log, rosters = marketplace(0)
    with pytest.raises(DesignError, match="full grid"):
        fit(f"{SATURATED} + {term}", log, **ZERO, **rosters)


def test_errors_of_zero_filling():
    grid, log, rosters = marketplace(0)
    with pytest.raises(DesignError, match="no activity would vanish"):
        fit(SATURATED, log, absent="zero", buyers=rosters["buyers"])
    with pytest.raises(DesignError, match=r"'x'.*rosters.*pair_covariates="):
        fit(f"{SATURATED} + x", log, absent="zero", **rosters)
    with pytest.raises(DesignError, match="Filter the rosters"):
        fit(SATURATED, log, subset=log["y"] > 1, absent="zero", **rosters)
    with pytest.raises(DesignError, match="log1p"):
        fit("np.log(y) ~ wb*ws", log, absent="zero", **rosters)
    with pytest.raises(DesignError, match="pair_covariates=: 'xx'"):
        fit(SATURATED, log, absent="zero", pair_covariates="xx", **rosters)
    with pytest.raises(DesignError, match=r"'wb' is in both.*disagree"):
        fit(SATURATED, grid.assign(wb=1 - grid["wb"]), **rosters)
    with pytest.raises(DesignError, match=r"'age' is in both.*disagree"):
        fit(f"{SATURATED} + age", grid.assign(age=grid["x"]), **rosters)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda buyers: buyers[buyers["buyer"] != 100], "1 id that the roster buyers= lacks: 100"),
        (lambda buyers: buyers.astype({"buyer": str}), r"lacks: 1\d\d.*look like '1\d\d'"),
        (lambda buyers: pd.concat([buyers, buyers[buyers["buyer"] == 107]]), "more than once: 107"),
        (lambda buyers: buyers.drop(columns="wb"), "buyer_treatment="),
        (lambda buyers: buyers.assign(age=np.nan), "roster buyers=.*'age'.*missing="),
        (lambda buyers: buyers.assign(size=1.0), "both rosters"),
        (lambda buyers: buyers[:0], "no rows in the roster"),
    ],
)
def test_roster_errors(change, message):
    _, log, rosters = marketplace(0)
    rosters["buyers"] = change(rosters["buyers"])
    with pytest.raises(DesignError, match=message):
        fit(f"{SATURATED} + age + size", log, absent="zero", **rosters)


def test_rounded_ids_are_never_matched_to_a_roster():
    _, log, rosters = marketplace(0)
    rosters["buyers"]["buyer"] += 10**16
    log["buyer"] += 1e16
    with pytest.raises(DesignError, match="rounded"):
        fit(SATURATED, log, absent="zero", duplicates="sum", **rosters)


def test_a_units_value_is_never_summed_or_zeroed_silently():
    grid, log, rosters = marketplace(0)
    events = as_events(grid)
    with pytest.warns(InferenceWarning, match="added up 'age'"):
        TwoSidedOLS.from_formula("I(y - age) ~ wb*ws", events, duplicates="sum").fit()
    events.loc[0, "age"] += 1
    with pytest.warns(InferenceWarning, match="added up 'age'"):
        TwoSidedOLS.from_formula("y ~ wb*ws + age", events, duplicates="sum").fit()
    log = log.merge(rosters["buyers"][["buyer", "age"]]).rename(columns={"age": "baseline"})
    with pytest.warns(InferenceWarning, match="'baseline' in the outcome"):
        TwoSidedOLS.from_formula("I(y - baseline) ~ wb*ws", log, absent="zero", **rosters).fit()


def test_summing_leaves_unit_covariates_and_labels_alone():
    grid, _, _ = marketplace(0)
    formula = "np.log1p(y) ~ wb*ws + x + age + size + region"
    same_fit(fit(formula, as_events(grid), duplicates="sum"), fit(formula, grid))
    with pytest.warns(InferenceWarning, match="'x', though it is the same"):
        TwoSidedOLS.from_formula(formula, pd.concat([grid, grid[:99]]), duplicates="sum").fit()
    with pytest.raises(DesignError, match="labels in 'region'"):
        fit(formula, pd.concat([grid, grid[:1].assign(region="east")]), duplicates="sum")


def test_excluded_pairs_follow_statsmodels_and_the_score_formula(grid):
    kept = grid.sample(frac=0.7, random_state=0)
    formula = "y ~ C(wb)*C(ws)*x"
    results = fit(formula, kept, "twoway", absent="exclude")
    peer = smf.ols(formula, kept.assign(x=kept["x"] - kept["x"].mean())).fit()
    close(results.params, peer.params)
    close(results.cov_params(), cov_cluster_2groups(peer, kept["buyer"], kept["seller"], False)[0])
    pd.testing.assert_series_equal(results.resid, peer.resid, atol=1e-10)

    sign = kept["wb"] + kept["ws"] - 1
    share = sign * peer.resid / kept.groupby(["wb", "ws"])["y"].transform("size")
    expected = 0.0
    for unit, arm in (("buyer", "wb"), ("seller", "ws")):
        scores = share.groupby([kept[arm], kept[unit]]).sum().groupby(arm)
        q, n = scores.var() * scores.size(), scores.size()
        expected += q.sum() - np.diff(np.sqrt(q * n))[0] ** 2 / n.sum()
    close(results.get_robustcov_results("optimized").t_test("total").sd ** 2, expected)
    notes = results.summary().extra_txt
    assert "216 pairs" in notes
    assert "must not depend on treatment" in notes


@pytest.mark.parametrize("cov_type", [*COV_TYPES[3:-1], "decompose"])
def test_what_needs_every_pair_says_so(grid, cov_type):
    keywords = {"decompose": True} if cov_type == "decompose" else {"cov_type": cov_type}
    with pytest.raises(DesignError, match="every buyer-seller pair"):
        fit("y ~ wb*ws + x", grid[1:], absent="exclude", **keywords)


@pytest.mark.parametrize("cov_type", ["twoway", "optimized"])
def test_missing_values_in_a_log_exclude_those_pairs_alone(cov_type):
    grid, log, rosters = marketplace(5)
    events = as_events(log)
    events.loc[:6, "y"] = np.nan
    rosters["buyers"].loc[4, "age"] = np.nan
    holes = pd.MultiIndex.from_frame(events.loc[:6, ["buyer", "seller"]])
    gone = grid.set_index(["buyer", "seller"]).index.isin(holes)
    gone |= grid["buyer"] == rosters["buyers"].loc[4, "buyer"]
    formula = "y ~ wb*ws*(x + age) + size"
    results = fit(formula, events, cov_type, duplicates="sum", missing="drop", **ZERO, **rosters)
    expected = fit(formula, grid[~gone], cov_type, absent="exclude")
    same_fit(results, expected)
    close(results.resid, expected.resid, atol=1e-10)
    assert f"missing values: {gone.sum()} pairs" in results.summary().extra_txt


def test_a_transform_of_summed_events_of_which_some_are_dropped():
    grid, _, _ = marketplace(1)
    holed = grid.assign(y=grid["y"].mask(grid.index % 50 == 7))
    formula = "np.log1p(y) ~ C(wb)*C(ws)"
    results = fit(formula, as_events(holed), duplicates="sum", missing="drop")
    same_fit(results, fit(formula, holed.dropna(), absent="exclude"))
