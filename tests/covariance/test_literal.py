"""The estimators against the manual's formulas, written out densely."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import close, designed, fit, marketplace, reference_grid
from literal import Literal, half_length

from twoway_reg import VarianceEstimator
from twoway_reg.covariance import guarded

SATURATED, FISHER, LIN = "wb*ws", "wb*ws + x + age", "wb*ws*(x + age)"
RESTRICTED = ["wb + ws", "I(wb*ws)", "wb + ws + x", "wb + I(wb*ws)*x"]
DESIGNS = {
    "buyer strata": (("bstratum", None), (None, None)),
    "strata": (("bstratum", "sstratum"), (None, None)),
    "seller clusters": ((None, None), (None, "scluster")),
    "clusters": ((None, None), ("bcluster", "scluster")),
    "both": (("bstratum", "sstratum"), ("bcluster", "scluster")),
}


def keywords_of(strata, clusters):
    names = ("buyer_strata", "seller_strata", "buyer_clusters", "seller_clusters")
    return dict(zip(names, (*strata, *clusters), strict=True))


def check(results, literal):
    """Compare the estimates, `optimized` and `refined`, for the effects that are not fixed."""
    free = literal.rows.any(axis=1)
    rows, effects = literal.rows[free], results.effects()[free]
    close(effects["estimate"], rows @ literal.params)
    close(effects["std_error"] ** 2, [literal.optimized(row) for row in rows])
    refined = results.get_robustcov_results("refined").effects()[free]
    expected = np.array([literal.refined(row) for row in rows])
    close(refined["std_error"] ** 2, expected[:, 0])
    close(refined["df"], expected[:, 1])
    guarded = results.get_robustcov_results("guarded").effects()[free]
    assert (half_length(guarded) >= half_length(refined) * (1 - 1e-12)).all()


@pytest.mark.parametrize("right", RESTRICTED)
def test_restricted_formulas(grid, right):
    check(fit(f"y ~ {right}", grid), Literal(right, grid))


@pytest.mark.parametrize("right", [SATURATED, FISHER, LIN, *RESTRICTED])
def test_the_score_form(grid, right):
    literal = Literal(right, grid)
    free = literal.rows.any(axis=1)
    effects = fit(f"y ~ {right}", grid, "optimized", {"score": True}).effects()[free]
    close(effects["std_error"] ** 2, [literal.optimized(row, True) for row in literal.rows[free]])


@pytest.mark.parametrize("right", [LIN, "wb + ws + x"])
def test_what_a_users_estimator_sees(grid, right):
    seen, literal = [], Literal(right, grid)

    class Curious(VarianceEstimator):
        def variance(self, contrast):
            seen.append(contrast)
            return 1.0

    fit(f"y ~ {right}", grid, Curious())
    total, row = seen[0], literal.rows[0]
    close(total.weights.ravel(), literal.cell_weights(row), atol=1e-12)
    close(total.pair_noise.ravel(), literal.cell_weights(row) ** 2 * literal.noise, atol=1e-15)
    on_pairs = grid.assign(psi=literal.z @ literal.bread @ row * literal.u)
    for scores, side, arm in zip(total.scores, ("buyer", "seller"), ("wb", "ws"), strict=True):
        by_unit = on_pairs.groupby([-grid[arm], side])["psi"].sum()
        close(scores, by_unit, atol=1e-12)


@pytest.mark.parametrize("right", [SATURATED, LIN, "wb + ws"])
def test_excluded_pairs(grid, right):
    eligible = np.random.default_rng(0).random(len(grid)) < 0.6
    results = fit(f"y ~ {right}", grid[eligible], absent="exclude")
    check(results, Literal(right, grid, eligible=eligible))


@pytest.mark.thorough
@pytest.mark.parametrize("right", [SATURATED, FISHER, LIN, "wb + ws"])
@pytest.mark.parametrize("design", DESIGNS)
def test_strata_and_clusters(design, right):
    grid, _ = designed(0)
    results = fit(f"y ~ {right}", grid, **keywords_of(*DESIGNS[design]))
    literal = Literal(right, grid, *DESIGNS[design])
    check(results, literal)
    matrix = literal.sandwich("buyer_c") + literal.sandwich("seller_c")
    matrix -= literal.sandwich("buyer_c", "seller_c")
    close(results.get_robustcov_results("twoway").cov_params(), matrix, atol=1e-12)


@pytest.mark.parametrize("right", [SATURATED, FISHER])
@pytest.mark.parametrize("clusters", [(None, None), ("bcluster", "scluster")])
def test_blocks(right, clusters):
    grid, _ = designed(1)
    grid = grid[grid["bcity"] == grid["scity"]]
    results = fit(f"y ~ {right}", grid, blocks="bcity", **keywords_of((None, None), clusters))
    check(results, Literal(right, grid, ("bcity", "scity"), clusters))


def test_strata_with_excluded_pairs():
    grid, _ = designed(2)
    eligible = np.random.default_rng(0).random(len(grid)) < 0.7
    results = fit(
        f"y ~ {FISHER}", grid[eligible], absent="exclude", **keywords_of(*DESIGNS["both"])
    )
    check(results, Literal(FISHER, grid, *DESIGNS["both"], eligible))


@pytest.mark.parametrize("correction", [False, True])
@pytest.mark.parametrize("design", ["strata", "both"])
def test_twoway_is_statsmodels_weighted_sandwich(design, correction):
    grid, _ = designed(3)
    literal = Literal(LIN, grid, *DESIGNS[design])
    groups = np.column_stack([literal.data[f"{s}_c"].factorize()[0] for s in ("buyer", "seller")])
    settings = {"groups": groups, "use_correction": correction}
    peer = sm.WLS(grid["y"], literal.z, literal.w).fit(cov_type="cluster", cov_kwds=settings)
    keywords = keywords_of(*DESIGNS[design])
    results = fit(f"y ~ {LIN}", grid, "twoway", {"use_correction": correction}, **keywords)
    close(results.params, peer.params)
    close(results.cov_params(), peer.cov_params(), atol=1e-12)
    close([results.rsquared, results.ssr, results.nobs], [peer.rsquared, peer.ssr, peer.nobs])
    close(results.resid, peer.resid, atol=1e-10)


def moulton(literal, row, df):
    """The pooled 95% half-length of a saturated, complete design with no clusters."""
    data = literal.data.assign(u=literal.u, h=literal.z @ literal.bread @ row * literal.w)
    used = data[literal.cell_weights(row).round(12)[data["cell"]] != 0]
    cells = used.groupby("cell").agg(i=("buyer", "nunique"), j=("seller", "nunique"))
    squares = (literal.noise * literal.mass)[cells.index]
    total = np.average(squares, weights=(cells.i - 1) * (cells.j - 1)) * (data["h"] ** 2).sum()
    for side, own, other in (("buyer", cells.i, cells.j), ("seller", cells.j, cells.i)):
        spread = used.groupby(["cell", side])["u"].mean().groupby("cell").var() - squares / other
        component = max(np.average(spread, weights=(own - 1) * other), 0)
        total += component * (data.groupby(side)["h"].sum() ** 2).sum()
    return half_length({"df": df, "std_error": np.sqrt(total)})


@pytest.mark.parametrize("seed", range(4))
def test_guarded_is_the_wider_of_refined_and_moulton(seed):
    grid, _, _ = marketplace(seed)
    results, literal = fit(f"y ~ {LIN}", grid, "guarded"), Literal(LIN, grid)
    refined = half_length(results.get_robustcov_results("refined").effects())
    pooled = [moulton(literal, row, 21 - 2) for row in literal.rows]
    close(half_length(results.effects()), np.maximum(refined, pooled))


def grouped_moulton(literal, row):
    """The pooled 95% half-length with strata and clusters, for the formula `SATURATED`."""
    data = literal.data.assign(t=literal.w * literal.u, h=literal.z @ literal.bread @ row)
    data = data.assign(h=data["h"] * data["w"])[
        literal.cell_weights(row).round(12)[data["cell"]] != 0
    ]
    keys = ["cell", "buyer_g", "seller_g", "buyer_c", "seller_c"]
    entries = data.groupby(keys, as_index=False)[["t", "w", "h"]].sum().eval("ww = w * w")
    cells = entries.groupby("cell")
    noise = (literal.noise * literal.mass**2)[list(cells.groups)] / cells["ww"].sum()
    g, h, i, j = cells[keys[1:]].nunique().to_numpy().T
    free = i * j - (i - g) - (j - h) - g * h
    total, dfs = np.average(noise, weights=free) * (entries["h"] ** 2).sum(), []
    for side, other in (("buyer", "seller"), ("seller", "buyer")):
        components, weights, loads = [], [], []
        for _, stratum in entries.groupby(f"{side}_g"):
            values, counts = [], []
            for cell, rows in stratum.groupby("cell"):
                own = rows.groupby(f"{side}_c")[["t", "w"]].sum()
                centred, n = own["t"] - own["w"] * own["t"].sum() / own["w"].sum(), len(own)
                if literal.nested[side]:
                    centred = own["t"] - own["t"].mean()
                beyond = n / (n - 1) * centred @ centred - noise[cell] * rows["ww"].sum()
                values.append(beyond / (own["w"] @ own["w"]))
                counts.append((n - 1) * rows[f"{other}_c"].nunique())
            components.append(np.average(values, weights=counts))
            weights.append(sum(counts))
            loads.append((stratum.groupby(f"{side}_c")["h"].sum() ** 2).sum())
        positive, overall = np.maximum(components, 0), np.dot(components, weights)
        total += positive @ loads * overall / (positive @ weights) if overall > 0 else 0
        dfs.append(literal.data[f"{side}_c"].nunique() - 2 * literal.data[f"{side}_g"].nunique())
    return half_length({"df": min(dfs), "std_error": np.sqrt(total)})


@pytest.mark.parametrize("design", DESIGNS)
def test_moulton_with_strata_and_clusters(design, monkeypatch):
    monkeypatch.setattr(guarded, "refined_variance", lambda *_: (0.0, 1.0))  # Pooling alone.
    grid, _ = designed(0)
    results = fit(f"y ~ {SATURATED}", grid, "guarded", **keywords_of(*DESIGNS[design]))
    literal = Literal(SATURATED, grid, *DESIGNS[design])
    close(half_length(results.effects()), [grouped_moulton(literal, row) for row in literal.rows])


def test_the_matrix_is_centred_within_strata():
    grid = reference_grid()
    literal, expected = Literal(FISHER, grid, ("bstratum", "sstratum")), 0
    influence = literal.z * (literal.w * literal.u)[:, None] @ literal.bread
    for side in ("buyer", "seller"):
        for group in (group for stratum in literal.groups[side] for group in stratum):
            scores = np.array([influence[rows].sum(axis=0) for rows in group])
            expected = expected + len(scores) * np.cov(scores.T)
    results = fit(f"y ~ {FISHER}", grid, buyer_strata="bstratum", seller_strata="sstratum")
    close(results.cov_params(), expected, atol=1e-12)
