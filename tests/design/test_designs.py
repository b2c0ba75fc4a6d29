"""Strata, clusters and blocks in a fit: what is kept, what is refused, and what is estimated."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    COV_TYPES,
    EVERYTHING,
    FISHER,
    LIN,
    SATURATED,
    caught,
    close,
    designed,
    every_assignment,
    fit,
    in_cities,
    same_effects,
    same_fit,
)
from scipy import stats

from twoway_reg import DesignError, TwoSidedOLS, VarianceEstimator

ALLOWED = ["twoway", "optimized", "refined", "guarded"]


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize(
    "keywords",
    [
        {"buyer_strata": "one", "seller_strata": "one"},
        {"buyer_clusters": "b", "seller_clusters": "s"},
        {"blocks": "one"},
    ],
)
def test_trivial_designs_give_the_plain_fit(grid, keywords, cov_type):
    grid = grid.assign(one="all", b=-grid["buyer"], s=grid["seller"])
    same_fit(fit(LIN, grid, cov_type, **keywords), fit(LIN, grid, cov_type))


@pytest.mark.parametrize("cov_type", ["family", "liu", "sudijono", "masoero"])
@pytest.mark.parametrize("keyword", ["buyer_strata", "seller_clusters"])
def test_other_estimators_refuse_by_name(cov_type, keyword):
    with pytest.raises(DesignError, match=f"'{cov_type}' is not defined with strata"):
        fit(SATURATED, designed(0)[0], cov_type, **{keyword: EVERYTHING[keyword]})


def test_a_users_estimator_and_the_score_form_refuse_too():
    class Mine(VarianceEstimator):
        def variance(self, contrast):
            return 1.0

    model = fit(SATURATED, designed(0)[0], **EVERYTHING).model
    with pytest.raises(DesignError, match="'Mine' is not defined"):
        model.fit(Mine())
    with pytest.raises(DesignError, match="score=True"):
        model.fit("optimized", {"score": True})
    assert list(model.fit().compare_variances()) == ALLOWED
    with pytest.raises(DesignError, match="blocks="):
        model.fit("between_blocks")


@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize("holes", [False, True])
def test_a_sparse_log_is_its_grid(blocks, holes):
    grid, rosters = designed(1)
    keywords = EVERYTHING | {"missing": "drop", "decompose": not holes}
    if blocks:
        grid, rosters = in_cities(grid, rosters)
        keywords["blocks"] = "city"
    if holes:
        grid = grid.assign(y=grid["y"].mask(np.arange(len(grid)) % 17 == 0))
    log = grid.loc[grid["y"] != 0, ["buyer", "seller", "y", "x", *["city"][:blocks]]]
    for cov_type in ALLOWED:
        sparse = fit(LIN, log, cov_type, absent="zero", pair_covariates="x", **rosters, **keywords)
        same_fit(sparse, fit(LIN, grid, cov_type, **keywords))


def test_a_stratified_cell_mean_averages_the_strata_by_size():
    grid, _ = designed(2)
    means = grid.groupby(["wb", "ws", "bstratum", "sstratum"])["y"].mean().unstack([0, 1])
    sizes = grid.groupby(["bstratum", "sstratum"]).size()
    results = fit(SATURATED, grid, buyer_strata="bstratum", seller_strata="sstratum")
    close(results.cell_means()["estimate"], (sizes @ means / sizes.sum())[::-1])


@pytest.mark.parametrize("blocks", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_estimates_are_unbiased_over_every_assignment(blocks):
    """Two strata or blocks with unequal shares on the buyers' side: 2 of 4, and 2 of 5."""
    rng = np.random.default_rng(0)
    place = [np.repeat([0, 1], sizes) for sizes in ((4, 5), (2, 2))]
    outcomes = rng.normal(size=(2, 2, 9, 4)) + 3 * place[0][:, None]
    exists = place[0][:, None] == place[1] if blocks else np.ones((9, 4), bool)
    buyer, seller = np.nonzero(exists)
    buyers = [np.r_[a, b] for a in every_assignment(4, 2) for b in every_assignment(5, 2)]
    sellers = [np.array([a, 1 - a, b, 1 - b]) for a, b in np.ndindex(2, 2)]
    sellers = sellers if blocks else sellers[1:3]
    keywords = {"blocks": "g"} if blocks else {"buyer_strata": "g"}
    means = []
    for wb, ws in itertools.product(buyers, sellers if blocks else [sellers[0], 1 - sellers[0]]):
        p, q = wb[buyer].astype(int), ws[seller]
        columns = {"wb": p, "ws": q, "y": outcomes[p, q, buyer, seller], "g": place[0][buyer]}
        data = pd.DataFrame({"buyer": buyer, "seller": seller, **columns})
        results = fit(SATURATED, data, "between_blocks" if blocks else "optimized", **keywords)
        means.append(results.cell_means()["estimate"].to_numpy())
    close(np.mean(means, axis=0), outcomes[:, :, exists].mean(axis=2).ravel()[::-1], atol=1e-12)


def strip_plots(sizes, seed=0):
    rng, blocks = np.random.default_rng(seed), []
    for block, shape in enumerate(sizes):
        buyer, seller = np.indices(shape).reshape(2, -1)
        columns = {"buyer": buyer, "seller": seller, "wb": buyer % 2, "ws": seller % 2}
        blocks.append(pd.DataFrame(columns).assign(field=block))
    data = pd.concat(blocks, ignore_index=True)
    x = rng.normal(size=len(data))
    return data.assign(x=x, y=x + data["field"] * data["wb"] + rng.normal(size=len(data)))


def test_between_blocks_with_unequal_blocks():
    data = strip_plots([(2, 2), (3, 2), (4, 5), (2, 6), (7, 3)])
    means = data.groupby(["field", "wb", "ws"])["y"].mean().unstack([1, 2])
    own, share = means[1, 1] - means[0, 0], data.groupby("field").size() / len(data)
    total = fit(SATURATED, data, "between_blocks", blocks="field").effects().loc["total"]
    variance = (share**2 * (own - share @ own) ** 2 / (1 - share)).sum()
    close(
        total[["estimate", "std_error", "df"]],
        [share @ own, variance**0.5, 1 / (share @ share) - 1],
    )


def test_between_blocks_tests_jointly_as_hotelling_does():
    data = strip_plots([(2, 2)] * 9)
    cells = data.pivot(index="field", columns=["wb", "ws"], values="y")
    own = cells.drop(columns=[(0, 0)]).sub(cells[0, 0], axis=0)
    squared = 9 * own.mean() @ np.linalg.solve(own.cov(), own.mean())
    results = fit(SATURATED, data, "between_blocks", blocks="field")
    test = results.wald_test("total, buyer_spillover, seller_spillover")
    close(test.pvalue, stats.f.sf(squared * 6 / (3 * 8), 3, 6))
    adjusted = fit("y ~ wb*ws + x", data, "between_blocks", blocks="field")
    scores = pd.DataFrame(adjusted.model.exog * adjusted.resid.to_numpy()[:, None])
    scores = scores.groupby(data["field"]).sum() @ adjusted.normalized_cov_params.to_numpy()
    close(adjusted.bse["x"] ** 2, (scores[4] ** 2).sum() * 9 / 8)
    assert adjusted.t_test("x").df_denom == pytest.approx(8)
    few = fit(SATURATED, data[data["field"] < 3], "between_blocks", blocks="field")
    with pytest.raises(DesignError, match="fewer at once"):
        few.wald_test("total, buyer_spillover, seller_spillover")


def test_more_arms_agree_with_the_two_that_are_compared():
    grid, _ = designed(4, buyers=90)
    rank = grid.groupby(["bstratum", "wb"])["buyer"].rank(method="dense")
    grid = grid.assign(wb=grid["wb"] * (1 + rank % 2).astype(int))
    keywords = {"buyer_strata": "bstratum", "seller_clusters": "scluster"}
    results = fit(SATURATED, grid, "guarded", **keywords)
    means = grid.groupby(["wb", "ws", "bstratum"])["y"].mean().unstack()
    share = grid.groupby("bstratum").size() / len(grid)
    close(results.cell_means()["estimate"], (means @ share)[::-1])
    assert (results.effects()["std_error"] > 0).all()


def test_a_strip_plot_is_sparse_only_if_it_has_zeros():
    data = strip_plots([(2, 2)] * 8)

    def warned(data):
        model = TwoSidedOLS.from_formula(SATURATED, data, blocks="field")
        return caught(lambda: model.fit("between_blocks"))[1]

    assert not warned(data)
    message = warned(data.assign(y=data["y"].where(data["field"] > 2, 0.0)))
    assert "5 non-zero outcomes" in message
    assert "guarded" not in message


def test_errors_name_the_group():
    grid, _ = designed(0)
    flipped = (
        grid["buyer"]
        == grid.groupby("bcluster")["buyer"]
        .agg(lambda b: b.max())
        .loc[grid.groupby("bcluster")["buyer"].nunique().idxmax()]
    )
    with pytest.raises(DesignError, match=r"cluster bcluster=.* has both wb=True and wb=False"):
        fit(SATURATED, grid.assign(wb=grid["wb"] ^ flipped), buyer_clusters="bcluster")
    with pytest.raises(DesignError, match="lies within one stratum"):
        fit(
            SATURATED,
            grid.assign(g=grid["bstratum"] ^ flipped),
            **EVERYTHING | {"buyer_strata": "g"},
        )
    with pytest.raises(DesignError, match="wb=1 has 0 buyers in the stratum g=0"):
        fit(SATURATED, grid.assign(g=grid["wb"]), buyer_strata="g")
    pair = grid["buyer"].isin(grid.groupby("wb")["buyer"].first())
    with pytest.raises(DesignError, match=r"has 1 buyer in the stratum g=True.*Merge the stratum"):
        fit(SATURATED, grid.assign(g=pair), buyer_strata="g")


def test_a_saved_result_keeps_its_design():
    grid, _ = designed(1)
    grid = grid[grid["bcity"] == grid["scity"]]
    results = fit(FISHER, grid, "guarded", blocks="bcity", subgroups="region", **EVERYTHING)
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == str(results.summary())
    for cov_type in ALLOWED:
        same_effects(
            loaded.get_robustcov_results(cov_type), results.get_robustcov_results(cov_type)
        )
    pd.testing.assert_frame_equal(loaded.balance(), results.balance())
    pd.testing.assert_frame_equal(loaded.sample_ratio(), results.sample_ratio())


@pytest.mark.parametrize("cov_type", ["twoway", "optimized", "guarded"])
def test_balance_is_the_fit_of_each_covariate(cov_type):
    grid, _ = designed(0)
    table = fit(FISHER, grid, cov_type, **EVERYTHING).balance()
    close(table.loc["x"], fit("x ~ wb*ws", grid, cov_type, **EVERYTHING).effects())
