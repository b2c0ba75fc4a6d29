"""Subgroups, other scales, joint tests of cell contrasts, and the sample ratio."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import FISHER, LIN, SATURATED, as_events, caught, close, designed, fit, marketplace
from scipy import stats

from twoway_reg import DesignError

THREE = "total, buyer_spillover, seller_spillover"


@pytest.mark.parametrize("cov_type", ["twoway", "optimized", "guarded"])
@pytest.mark.parametrize("shape", ["grid", "log", "excluded"])
def test_a_subgroup_is_the_fit_on_its_units_alone(shape, cov_type):
    grid, log, rosters = marketplace(0, 60, 30, density=0.5)
    grid["big"] = grid["size"] > 1
    rosters["sellers"]["big"] = rosters["sellers"]["size"] > 1
    keywords = {"decompose": True} if shape != "excluded" else {"absent": "exclude"}
    if shape == "excluded":
        grid = grid[grid["y"] > 0]
    data, reading = grid, {}
    if shape == "log":
        data = as_events(log)
        reading = rosters | {"absent": "zero", "duplicates": "sum", "pair_covariates": "x"}
    results = fit(FISHER, data, cov_type, subgroups=["region", "big"], **keywords, **reading)
    loaded = pickle.loads(pickle.dumps(results))
    for column in ("region", "big"):
        assert results.effects(by=column).index.names == [column, "effect"]
        for level, rows in grid.groupby(column):
            alone = fit(FISHER, rows, cov_type, **keywords)
            for scale in ({}, {"relative": True}, {"per": "buyer"}):
                close(results.effects(by=column, **scale).loc[level], alone.effects(**scale))
        pd.testing.assert_frame_equal(loaded.subgroup_test(column), results.subgroup_test(column))


def test_subgroups_with_strata_clusters_and_blocks():
    grid, _ = designed(0, 200, 60)
    keywords = {"buyer_strata": "bstratum", "buyer_clusters": "bcluster"}
    results = fit(FISHER, grid, "guarded", subgroups="region", **keywords)
    alone = fit(FISHER, grid[grid["region"] == "west"], "guarded", **keywords)
    close(results.effects(by="region").loc["west"], alone.effects())
    assert results.subgroup_test("region")["p_value"].between(0, 1).all()

    cities = grid[grid["bcity"] == grid["scity"]]
    results = fit(FISHER, cities, blocks="bcity", subgroups="bstratum")
    for level, rows in cities.groupby("bstratum"):
        close(results.effects(by="bstratum").loc[level], fit(FISHER, rows).effects())


def test_the_test_stacks_the_other_sides_scores():
    grid, _, _ = marketplace(1, 60, 30, density=0.9)
    results = fit(SATURATED, grid, subgroups="region")
    means = grid.groupby(["region", "wb", "ws"])["y"].transform("mean")
    pairs = grid.groupby(["region", "wb", "ws"])["y"].transform("size")
    grid["score"] = (grid["y"] - means) / pairs * (grid["wb"] + grid["ws"] - 1)
    covariance = np.zeros((3, 3))
    for _, arm in grid.groupby("ws"):
        scores = arm.groupby(["seller", "region"])["score"].sum().unstack()
        covariance += len(scores) * scores.cov().to_numpy()
    by_buyer = grid.groupby(["region", "wb", "buyer"])["score"].sum().groupby(["region", "wb"])
    covariance += np.diag((by_buyer.var() * by_buyer.size()).groupby("region").sum())
    differences = np.array([[1, -1, 0], [0, 1, -1]])
    gaps = differences @ results.effects(by="region")["estimate"].xs("total", level="effect")
    statistic = gaps @ np.linalg.solve(differences @ covariance @ differences.T, gaps)
    expected = [statistic, 2, np.inf, stats.chi2.sf(statistic, 2)]
    close(results.subgroup_test("region").loc["total"], expected)


def test_the_guarded_test_finds_a_difference_and_is_no_bolder_than_refined():
    grid, _, _ = marketplace(2, 90, 40, density=0.9)
    grid["y"] += 8 * grid["wb"] * grid["ws"] * (grid["region"] == "west")
    model = fit(SATURATED, grid, subgroups="region").model
    guarded, refined = (model.fit(k).subgroup_test("region") for k in ("guarded", "refined"))
    assert list(guarded) == ["statistic", "df_num", "df_denom", "p_value"]
    assert guarded.loc["total", "p_value"] < 1e-6 < 0.01 < guarded.loc["buyer_spillover", "p_value"]
    assert (guarded["p_value"] >= refined["p_value"] * (1 - 1e-9)).all()


def test_clusters_that_span_levels_are_compared_with_themselves():
    """Each cluster has a buyer at each level, so the test is that of their difference."""
    rng = np.random.default_rng(0)
    cluster, seller, level = np.indices((20, 16, 2)).reshape(3, -1)
    columns = {"cluster": cluster, "seller": seller, "level": level, "buyer": 2 * cluster + level}
    data = pd.DataFrame(columns | {"wb": cluster % 2, "ws": seller % 2})
    data["y"] = rng.normal(size=len(data)) + level * rng.normal(size=20)[cluster]
    shared = 10 * rng.normal(size=(20, 16))[cluster, seller]
    tests = [
        fit(SATURATED, own, "refined", buyer_clusters="cluster", subgroups="level").subgroup_test(
            "level"
        )
        for own in (data, data.assign(y=data["y"] + shared))
    ]
    close(*tests)


def test_more_levels_than_the_blocks_can_compare():
    block, buyer, seller = np.indices((3, 16, 4)).reshape(3, -1)
    data = pd.DataFrame({"block": block, "buyer": buyer, "seller": seller, "level": buyer // 4})
    data = data.assign(wb=buyer % 2, ws=seller % 2, y=np.random.default_rng(0).normal(size=192))
    results = fit(SATURATED, data, "between_blocks", blocks="block", subgroups="level")
    table, warnings = caught(lambda: results.subgroup_test("level"))
    assert table.isna().all(axis=None)
    assert "to compare 4 levels of level" in warnings


def test_a_small_subgroup_gets_nan_and_the_others_stand():
    grid, _, _ = marketplace(0, 60, 30)
    grid["region"] = grid["region"].mask(grid["buyer"] < 102, "tiny")
    results = fit(SATURATED, grid, "guarded", subgroups="region")
    table, warnings = caught(lambda: results.effects(by="region"))
    assert table.loc["tiny"].isna().all(axis=None)
    assert table.drop("tiny").notna().all(axis=None)
    assert "region='tiny': There is no answer" in warnings
    table, warnings = caught(lambda: results.subgroup_test("region"))
    assert (table["df_num"] == 2).all()
    assert "region='tiny': It is left out" in warnings
    with pytest.raises(DesignError, match=r"subgroups=\['age'\]"):
        results.effects(by="age")


def test_effects_per_buyer_seller_and_market(grid):
    results = fit(LIN, grid, "guarded")
    plain = results.effects()
    for per, pairs in {"buyer": 24, "seller": 30, "market": 720}.items():
        close(results.effects(per=per), plain * [pairs, pairs, 1, 1, pairs, pairs, 1])
    close(results.effects(relative=True, per="market"), results.effects(relative=True))
    with pytest.raises(DesignError, match="'buyer'"):
        results.effects(per="buyers")


def test_a_rise_from_a_negative_control_mean_is_positive(grid):
    results = fit(SATURATED, grid.assign(y=grid["y"] - 50), "twoway")
    relative, mirrored = results.effects(relative=True), grid.assign(y=50 - grid["y"])
    assert relative.loc["total", "estimate"] > 0
    expected = fit(SATURATED, mirrored, "twoway").effects(relative=True)
    close(relative[["estimate", "std_error"]], expected[["estimate", "std_error"]] * [-1, 1])


@pytest.mark.parametrize("cov_type", ["twoway", "optimized", "refined", "guarded"])
def test_joint_tests_of_cell_contrasts_and_their_matrix(grid, cov_type):
    results = fit(LIN, grid, cov_type)
    cells = [{cell: 1, (0, 0): -1} for cell in ((1, 1), (1, 0), (0, 1))]
    test = results.wald_test(cells)
    close(test.pvalue, results.wald_test(THREE).pvalue)
    close(results.t_test(cells[0]).pvalue, results.t_test("total").pvalue)

    matrix, estimates = results.cov_effects(), results.effects()["estimate"]
    assert list(matrix) == list(matrix.index) == list(estimates.index)
    form = estimates[:3] @ np.linalg.solve(matrix.iloc[:3, :3], estimates[:3])
    if results.use_t:
        form *= test.df_denom / (test.df_denom + 2) / 3
    close(form, test.statistic)
    close(matrix["interaction"], matrix.iloc[:, :3] @ [1, -1, -1])
    with pytest.raises(DesignError, match="Unknown cell"):
        results.wald_test([{(2, 1): 1}])


def test_sample_ratio(grid):
    results = fit(SATURATED, grid)
    table = results.sample_ratio(buyer_fraction=0.3)
    assert table[["treated", "control"]].to_numpy().tolist() == [[12, 18], [14, 10]]
    close(table["p_value"], [stats.binomtest(12, 30, 0.3).pvalue, stats.binomtest(14, 24).pvalue])
    assert "58.33% of the sellers" in caught(lambda: results.sample_ratio(seller_fraction=0.1))[1]

    three = fit("y ~ C(wb3)*ws", grid, buyer_treatment="wb3")
    counts = grid.groupby("wb3")["buyer"].nunique()
    expected = stats.chisquare(counts, [15, 9, 6]).pvalue
    close(three.sample_ratio({1: 0.3, 2: 0.2}).loc["buyer", "p_value"], expected)
    with pytest.raises(DesignError, match="must map each"):
        three.sample_ratio()
    with pytest.raises(DesignError, match="add up to 1"):
        three.sample_ratio({0: 0.2, 1: 0.3, 2: 0.2})


def test_sample_ratio_counts_clusters_within_strata():
    results = fit(SATURATED, designed(0)[0], buyer_strata="bstratum", buyer_clusters="bcluster")
    row = results.sample_ratio({0: 1 / 3, 1: 0.5, 2: 0.5, 3: 0.5}).loc["buyer"]
    close(row[["units", "treated", "p_value"]], [24, 12, stats.chi2.sf(2 / 3, 4)])
    with pytest.raises(DesignError, match="no entry for the strata 3"):
        results.sample_ratio({0: 0.5, 1: 0.5, 2: 0.5})
