"""The estimators' edges, their warnings, a user's own estimator, and the derived tables."""

import pickle
import warnings

import numpy as np
import pytest
from helpers import COV_TYPES, FISHER, LIN, SATURATED, close, fit, marketplace
from statsmodels.api import OLS

from twoway_reg import (
    DesignError,
    InferenceWarning,
    TwoSidedOLS,
    Variance,
    VarianceEstimator,
    gaussian_population,
)


class Additive(VarianceEstimator):
    def variance(self, contrast):
        return sum(arms.sum() for arms in contrast.arm_variances)


def experiment(y, treated=0.5, **keywords):
    wb, ws = (np.arange(units) < treated * units for units in y.shape)
    return TwoSidedOLS.from_matrix(y, wb, ws, **keywords)


def warned(model, cov_type):
    """The warnings of a fit, each of which its summary must repeat."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        notes = model.fit(cov_type).summary().extra_txt
    for warning in caught:
        assert (warning.category, warning.filename) == (InferenceWarning, __file__)
        assert str(warning.message).partition(": ")[2] in notes
    return " ".join(str(warning.message) for warning in caught)


def test_contrast_specific_variances_never_form_a_matrix(grid):
    """The matrix is the sandwich without its intersection, with each arm's n / (n - 1)."""
    results = fit(LIN, grid)
    peer = OLS(grid["y"], results.model.exog).fit()
    influence = (
        peer.model.exog * peer.resid.to_numpy()[:, None]
    ) @ peer.normalized_cov_params.values
    expected = 0
    for unit, arm in (("buyer", "wb"), ("seller", "ws")):
        size = grid.groupby(arm)[unit].transform("nunique").to_numpy()[:, None]
        scores = np.eye(grid[unit].nunique())[grid[unit]].T @ (
            influence * np.sqrt(size / (size - 1))
        )
        expected = expected + scores.T @ scores
    for cov_type in COV_TYPES[1:]:
        other = results.get_robustcov_results(cov_type)
        close(other.cov_params(), expected)
        close(other.bse[4:], np.sqrt(expected.diagonal()[4:]))
    assert (results.bse[1:3] < 0.999 * np.sqrt(expected.diagonal()[1:3])).all()
    pair = results.params.to_numpy()[1:3]
    joint = results.wald_test("buyer_spillover, seller_spillover")
    close(joint.statistic, pair @ np.linalg.solve(expected[1:3, 1:3], pair))


def test_a_negative_two_way_variance_omits_the_intersection():
    rng = np.random.default_rng(0)
    model = experiment(
        5 * rng.normal(size=(40, 1)) + 5 * rng.normal(size=30) + rng.normal(size=(40, 30))
    )
    assert "For interaction: the two-way variance is not positive" in warned(model, "twoway")
    results = model.fit("twoway")
    assert results.cov_params().iloc[3, 3] < 0
    close(results.bse.iloc[3], model.fit("twoway", {"intersection": False}).bse.iloc[3])


def test_the_three_warnings():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(200, 150))
    additive = experiment(
        0.8 * rng.normal(size=(200, 1)) + 0.8 * rng.normal(size=150) + noise / 2 + noise**2
    )
    assert "too small" in warned(additive, "twoway")
    assert not warned(additive, "optimized")

    covariates = {f"x{k}": rng.normal(size=(200, 1)) for k in range(2)}
    small = experiment(noise, 0.1, covariates=covariates)
    assert "20 buyers, only 6.6 per fitted parameter" in warned(small, "optimized")
    assert not warned(small, "refined")
    assert not warned(experiment(noise, 0.12, covariates=covariates), "optimized")

    sparse = np.ones((40, 40))
    sparse[:20, :20] = np.diag(np.arange(20) < 9)
    assert "9 non-zero outcomes" in warned(experiment(sparse + noise[:40, :40] * sparse), "refined")


@pytest.mark.parametrize("cov_type", ["twoway", "optimized", "refined"])
@pytest.mark.parametrize("fraction", [0.2, 0.5])
def test_no_warning_on_the_papers_design(fraction, cov_type):
    data = gaussian_population(seed=0).sample(
        buyer_fraction=fraction, seller_fraction=fraction, seed=1
    )
    for adjustment in ("", "+ x1 + x2 + x3 + x4", "*(x1 + x2 + x3 + x4)"):
        assert not warned(TwoSidedOLS.from_formula(SATURATED + adjustment, data), cov_type)


def test_liu_has_no_answer_beyond_the_spillovers(grid):
    results = fit(SATURATED, grid, "liu")
    assert list(results.effects()["std_error"].isna()) == [True, False, False, True]
    for test in (results.t_test, results.wald_test):
        with pytest.raises(DesignError, match="'liu' has no variance"):
            test("total")


def test_refined_names_the_unit_that_determines_a_slope(grid):
    with pytest.raises(DesignError, match="buyer 7 alone determines the slope on rare"):
        fit("y ~ wb*ws + x + rare", grid.assign(rare=1.0 * (grid["buyer"] == 7)), "refined")


def test_the_summary_says_when_refined_is_much_shorter(grid):
    noise = experiment(np.random.default_rng(0).normal(size=(200, 150)))
    ratio = noise.fit("refined").effects().eval("conf_high - conf_low")
    ratio /= noise.fit().effects().eval("conf_high - conf_low")
    assert f"total (by {1 - ratio['total']:.0%})" in noise.fit().summary().extra_txt
    assert "shorter" not in fit(SATURATED, grid).summary().extra_txt


def test_a_users_own_estimator(grid):
    results = fit(LIN, grid, Additive())
    close(results.effects(), fit(LIN, grid, "family").effects())
    assert results.compare_variances().columns[-1] == "Additive"
    close(pickle.loads(pickle.dumps(results)).bse, results.bse)

    class Doubtful(VarianceEstimator):
        def variance(self, contrast):
            return Variance(4.0, df=5, warning="made up.")

    assert "made up" in warned(results.model, Doubtful())
    assert results.model.fit(Doubtful()).t_test("total").df_denom == 5
    with pytest.raises(DesignError, match="top level"):
        results.model.fit(Doubtful()).save("never written")


def test_compare_variances_and_components(grid):
    results = fit(LIN, grid)
    table = results.compare_variances()
    assert list(table) == COV_TYPES
    for cov_type in COV_TYPES:
        close(table[cov_type], fit(LIN, grid, cov_type).effects()["std_error"])
    close(results.variance_components().sum(axis=1), table["refined"] ** 2)
    excluded = fit(LIN, grid[1:], absent="exclude")
    assert list(excluded.compare_variances()) == [*COV_TYPES[:3], "guarded"]
    only_buyers = fit(SATURATED, grid.assign(y=grid["age"])).variance_components()
    close(only_buyers[["sellers", "pair_noise"]], 0, atol=1e-20)


@pytest.mark.parametrize("cov_type", ["twoway", "optimized", "refined"])
def test_balance_treats_each_covariate_as_an_outcome(cov_type):
    grid, log, rosters = marketplace(0)
    table = fit(FISHER, log, cov_type, absent="zero", pair_covariates="x", **rosters).balance(0.1)
    for name in ("x", "age"):
        expected = fit(f"{name} ~ wb*ws", grid, cov_type).effects(0.1)
        close(table.loc[name].iloc[:, :6], expected.iloc[:, :6], atol=1e-12)
    assert table.loc[("age", "seller_spillover"), "p_value"] == 1
    with pytest.raises(DesignError, match="no covariates"):
        fit(SATURATED, grid).balance()


def test_relative_effects_follow_the_delta_method(grid):
    results = fit("y ~ wb*ws*x", grid, "twoway")
    params, step = results.params.to_numpy()[:4], 1e-6

    def total(params):
        return params[1:].sum() / params[0]

    gradient = np.array([total(params + d) - total(params - d) for d in step * np.eye(4)]) / (
        2 * step
    )
    error = np.sqrt(gradient @ results.cov_params().to_numpy()[:4, :4] @ gradient)
    found = results.effects(relative=True).loc["total"]
    close(found.iloc[:3], [total(params), error, total(params) / error], rtol=1e-6)
    with pytest.warns(InferenceWarning, match="too near zero"):
        fit(SATURATED, grid.assign(y=grid["y"] - 3.5)).effects(relative=True)
    with pytest.warns(InferenceWarning, match="too near zero"):
        zero = fit(SATURATED, grid.assign(y=grid["y"] * grid["wb"])).effects(relative=True)
    assert zero["estimate"].isna().all()
