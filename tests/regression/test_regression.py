"""The regression against statsmodels, and the paper's finite-sample identities."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from helpers import FISHER, LIN, SATURATED, close, fit, same_effects, same_fit
from scipy import sparse
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

from twoway_reg import DesignError, TwoSidedOLS

CODINGS = [
    "wb*ws",
    "0 + C(wb):C(ws)",
    "C(wb, Sum)*C(ws, Helmert)",
    "I(2*wb - 1)*I(ws - 0.5)",
    "C(wb, Treatment(1))/C(ws)",
    "center(wb)*standardize(ws)",
    "I(wb*ws) + I(wb*(1 - ws)) + I((1 - wb)*ws)",
    "C(2*wb + ws)",
]


def centred(data, *names):
    return data.assign(**{name: data[name] - data[name].mean() for name in names})


def two_way(peer, data, use_correction=False):
    return cov_cluster_2groups(peer, data["buyer"], data["seller"], use_correction)[0]


@pytest.mark.parametrize("use_correction", [False, True])
@pytest.mark.parametrize(
    "formula",
    [
        SATURATED,
        FISHER,
        LIN,
        *(f"y ~ ({coding})*x + age" for coding in CODINGS if "0 +" not in coding),
        "y ~ 0 + C(wb):C(ws) + C(wb):C(ws):x",
        "y ~ age + x*C(ws)*C(wb)",
        "y ~ I(wb*ws)",
        "y ~ wb + ws + x",
        "y ~ (wb + ws)*x",
        "y ~ wb*ws + wb:x",
        "y ~ C(wb3)*C(ws)*x",
        "y ~ wb3*ws",
    ],
)
def test_equals_statsmodels_on_centred_covariates(grid, formula, use_correction):
    treatment = "wb3" if "wb3" in formula else "wb"
    keywords = {"use_correction": use_correction}
    results = fit(formula, grid, "twoway", keywords, buyer_treatment=treatment)
    peer = smf.ols(formula, centred(grid, "x", "age")).fit()
    assert list(results.params.index) == list(peer.params.index)
    close(results.params, peer.params)
    close(results.cov_params(), two_way(peer, grid, use_correction), atol=1e-12)
    close(results.model.exog, peer.model.exog, atol=1e-12)
    close(results.resid, peer.resid, atol=1e-11)


@pytest.mark.parametrize(
    "terms", ["C(g)", "g:x", "I(x**2) + np.log(age)", "bs(x, 4)", "g*h", "twice(x)"]
)
def test_covariates_are_expanded_first_and_then_centred(grid, terms):
    def twice(x):
        return 2 * x

    grid = grid.assign(g=np.array(list("abc"))[(grid.buyer + grid.seller) % 3], h=grid["x"] > 3)
    columns = patsy.dmatrix(terms, grid, return_type="dataframe").drop(columns="Intercept")
    z = (columns - columns.mean()).to_numpy()  # noqa: F841
    results = fit(f"y ~ C(wb)*C(ws)*({terms})", grid, "twoway")
    peer = smf.ols("y ~ C(wb)*C(ws)*z", grid).fit()
    close(results.fittedvalues, peer.fittedvalues)
    names = list(peer.params.index[:4])
    close(results.params[names], peer.params[names])
    close(results.cov_params().loc[names, names], two_way(peer, grid)[:4, :4])
    assert list(results.params.index) == smf.ols(results.model.formula, grid).exog_names


@pytest.mark.parametrize("cov_type", ["twoway", "optimized", "refined"])
@pytest.mark.parametrize("coding", CODINGS)
def test_reparameterization_changes_no_effect_or_error(grid, coding, cov_type):
    formula = f"y ~ {coding} + x + ({coding.removeprefix('0 + ')}):x"
    same_effects(fit(formula, grid, cov_type), fit("y ~ C(wb)*C(ws)*x", grid, cov_type))


def test_cell_means_are_the_plain_means(grid):
    means = fit(SATURATED, grid).cell_means()
    assert list(means.index) == [(1, 1), (1, 0), (0, 1), (0, 0)]
    close(means["estimate"], grid.groupby(["wb", "ws"])["y"].mean()[::-1])


@pytest.mark.parametrize("operator", ["+", "*"])
def test_a_buyers_covariate_adjusts_as_in_a_regression_of_buyer_means(grid, operator):
    """Side-specific covariates: the grid's regression reduces to one on the units' means."""
    formula = f"y ~ C(wb)*C(ws) {operator} age"
    means = centred(grid, "age").groupby(["buyer", "wb", "ws"], as_index=False)
    means = means.agg(y=("y", "mean"), age=("age", "first"), pairs=("y", "size"))
    close(fit(formula, grid).params, smf.wls(formula, means, weights=means["pairs"]).fit().params)


def test_fishers_adjustment_for_a_buyers_covariate_spares_the_sellers_contrasts(grid):
    names = ["seller_spillover", "interaction"]
    adjusted, plain = (fit(f, grid).effects().loc[names] for f in (SATURATED + " + age", SATURATED))
    close(adjusted, plain)


def test_cluster_scores_are_the_units_contrasts_of_mean_residuals(grid):
    """So the sandwich without its intersection term is the sum of each arm's (n - 1) / n x Q."""
    grid["u"] = grid["y"] - grid.groupby(["wb", "ws"])["y"].transform("mean")
    weights = np.array([[0.5, -2.0], [1.0, 3.0]])
    grid["term"] = weights[grid["wb"], grid["ws"]] * grid["u"]
    sandwich = optimized = score = 0.0
    for unit, own, other in (("buyer", "wb", "ws"), ("seller", "ws", "wb")):
        contrasts = grid.groupby([own, unit, other])["term"].mean().groupby([own, unit]).sum()
        s2, n = contrasts.groupby(own).var().to_numpy(), contrasts.groupby(own).size().to_numpy()
        sandwich += (s2 * (n - 1) / n**2).sum()
        optimized += (s2 / n).sum() - np.diff(np.sqrt(s2))[0] ** 2 / n.sum()
        s2 = s2 * (n - 1) / n
        score += (s2 / n).sum() - np.diff(np.sqrt(s2))[0] ** 2 / n.sum()
    for expected, estimator in (
        (sandwich, ("twoway", {"intersection": False})),
        (optimized, ("optimized", None)),
        (score, ("optimized", {"score": True})),
    ):
        found = fit(SATURATED, grid, *estimator).contrast(weights.ravel()[::-1])
        close(found["std_error"] ** 2, expected)


@pytest.mark.parametrize("operator", ["+", "*"])
def test_decompose_equals_a_regression_on_the_anova_parts(grid, operator):
    x = grid["x"] - grid["x"].mean()
    rows, columns = (x.groupby(grid[side]).transform("mean") for side in ("buyer", "seller"))
    parts = grid.assign(a=rows, b=columns, c=x - rows - columns)
    results = fit(f"y ~ C(wb)*C(ws) {operator} (x + age)", grid, decompose=True)
    same_fit(results, fit(f"y ~ C(wb)*C(ws) {operator} (a + b + c + age)", parts))
    slopes = [name for name in results.params.index if "C(" not in name]
    assert slopes == ["Intercept", "x[buyer]", "x[seller]", "x[pair]", "age[buyer]"]


@pytest.mark.parametrize(
    ("formula", "fixed"),
    [("y ~ I(wb*ws)", ["buyer_spillover", "seller_spillover"]), ("y ~ wb + ws", ["interaction"])],
)
def test_a_restricted_formula_says_what_it_fixes(grid, formula, fixed):
    results = fit(formula, grid)
    effects = results.effects()
    assert (effects.loc[fixed, "estimate"] == 0).all()
    assert effects.loc[fixed].iloc[:, 1:].isna().all(axis=None)
    assert effects.drop(fixed).notna().all(axis=None)
    assert ", ".join(fixed) in results.summary().extra_txt
    with pytest.raises(DesignError, match="nothing to test"):
        results.t_test(fixed[0])


def test_more_arms_give_four_effects_for_each_treated_cell(grid):
    results = fit("y ~ C(wb3)*C(ws)", grid, buyer_treatment="wb3")
    means, effects = grid.groupby(["wb3", "ws"])["y"].mean(), results.effects()["estimate"]
    assert list(results.cell_means().index) == list(means.index[::-1])
    for level in (1, 2):
        close(effects[level, 1, "total"], means[level, 1] - means[0, 0])
        close(results.t_test(f"buyer_spillover[{level},1]").effect, means[level, 0] - means[0, 0])


def matrices(grid):
    y, x = (grid.pivot(index="buyer", columns="seller", values=name) for name in ("y", "x"))
    buyers, sellers = (grid.groupby(side).first() for side in ("buyer", "seller"))
    return y, buyers["wb"], sellers["ws"], {"x": x, "age": buyers[["age"]]}


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize(("adjust", "formula"), [("fisher", FISHER), ("lin", LIN)])
def test_from_matrix_equals_from_formula(grid, adjust, formula, convert):
    grid = grid.assign(y=grid["y"].where(grid["y"] > 4, 0), x=grid["x"].where(grid["x"] > 3, 0))
    y, wb, ws, covariates = matrices(grid)
    covariates = {name: convert(matrix) for name, matrix in covariates.items()}
    model = TwoSidedOLS.from_matrix(convert(y), list(wb), ws.to_numpy(), covariates, adjust)
    expected = fit(formula, grid, "refined")
    same_fit(model.fit("refined"), expected)
    assert model.exog_names == expected.model.exog_names
    close(model.fit().resid, expected.resid, atol=1e-11)


def test_from_matrix_matches_labelled_input_by_its_labels(grid):
    grid["buyer"] = "b" + grid["buyer"].astype(str)
    y, wb, ws, covariates = matrices(grid)
    covariates = {name: frame.iloc[::-1] for name, frame in covariates.items()}
    model = TwoSidedOLS.from_matrix(y, wb.sort_values(), ws.iloc[::-1].to_frame(), covariates)
    same_fit(model.fit(), fit(LIN, grid))
    with pytest.raises(DesignError, match="same labels"):
        TwoSidedOLS.from_matrix(y, wb.rename(str.upper), ws)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outcomes": np.ones(30)}, "two dimensions"),
        ({"buyer_treatment": [0, 1]}, "30 entries"),
        ({"covariates": {"x": np.ones(30)}}, r"x\[:, None\]"),
        ({"covariates": {"x": np.ones((24, 30))}}, "shape"),
        ({"covariates": {"wb": np.ones((30, 1))}}, "cannot be named"),
        ({"covariates": {"x": np.ma.masked_less(np.eye(30, 24), 1)}}, "missing="),
        ({"adjust": "linn"}, "'lin'"),
        ({"adjustt": "lin"}, "'adjust'"),
    ],
)
def test_from_matrix_errors(grid, change, message):
    y, wb, ws, _ = matrices(grid)
    given = {"outcomes": y.to_numpy(), "buyer_treatment": wb, "seller_treatment": ws}
    with pytest.raises(DesignError, match=message):
        TwoSidedOLS.from_matrix(**given | change)


def test_a_grid_of_many_blocks_equals_its_cell_regressions():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(2, 8, 60_000))
    wb, ws = np.arange(8) % 2, np.arange(60_000) % 3 == 0
    results = TwoSidedOLS.from_matrix(y, wb, ws, {"a b": x}).fit("refined")
    cells = [np.ix_(wb == p, ws == q) for p in (1, 0) for q in (1, 0)]
    intercepts = [np.polyfit(x[c].ravel() - x.mean(), y[c].ravel(), 1)[1] for c in cells]
    close(results.cell_means()["estimate"], intercepts)
    assert isinstance(results.resid.index, pd.MultiIndex)


@pytest.mark.parametrize("product", ["I(2*wb)", "I(wb/3 + ws/7)", "I(wb + 1e-13*wb*ws)"])
def test_a_coding_with_a_column_for_each_cell_may_still_be_redundant(grid, product):
    with pytest.raises(DesignError, match="repeats the formula's other treatment terms"):
        fit(f"y ~ wb + ws + {product}", grid)


def test_a_badly_scaled_coding_is_not_redundant(grid):
    same_effects(fit("y ~ wb + ws + I(1e9*wb*ws)", grid), fit("y ~ wb*ws", grid))
