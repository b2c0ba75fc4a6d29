"""Strata whose share of a cell is random: with uneven clusters, or with excluded pairs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import (
    DATA,
    SATURATED,
    caught,
    close,
    every_assignment,
    fit,
    quiet,
    sales_grid,
)
from literal import Literal

from twoway_reg import Population, TwoSidedOLS, assign, power, simulate

NESTED = {"buyer_strata": "g", "buyer_clusters": "k"}


def uneven_roster(strata, clusters_in_each, seed=0):
    """Buyers in clusters of one to seven. A `level` grows with the size, and differs by stratum."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 8, strata * clusters_in_each)
    cluster = np.repeat(np.arange(len(size)), size)
    stratum = cluster // clusters_in_each
    level = size[cluster] + 8 * rng.normal(size=strata)[stratum]
    columns = {"k": cluster, "g": stratum, "size": size[cluster], "level": level}
    return pd.DataFrame({"buyer": range(len(cluster)), **columns})


def past_data(roster, sellers=8):
    pairs = roster.merge(pd.DataFrame({"seller": range(sellers)}), how="cross")
    return pairs.assign(y=np.random.default_rng(1).normal(pairs["level"]))


def test_the_reference_values():
    design = {"buyer_strata": "bstratum", "seller_strata": "sstratum"}
    design |= {"buyer_clusters": "bnested", "seller_clusters": "snested"}
    for formula, expected in pd.read_csv(DATA / "nested.csv").groupby("formula"):
        effects = fit(formula, sales_grid(), **design).effects()
        close(effects["estimate"], expected["estimate"])
        close(effects["std_error"] ** 2, expected["optimized"])


@pytest.mark.thorough
def test_a_cells_weighted_total_is_unbiased_over_every_assignment():
    """A cell's mean is this total over the same total of ones, so its bias falls as 1 / K."""
    roster = uneven_roster(2, 5)
    data = past_data(roster, 4).assign(ws=lambda pairs: pairs["seller"] % 2)
    totals = []
    for first, second in itertools.product(every_assignment(5, 2), every_assignment(5, 3)):
        data["wb"] = np.r_[first, second][data["k"]].astype(int)
        solution = fit(SATURATED, data, **NESTED)._state.regression.solution
        totals.append(solution.cell_totals[0, 0])
    half_of_the_clusters = 0.5
    close(np.mean(totals), half_of_the_clusters * data.query("ws == 1")["y"].sum())


def test_refined_is_the_stratified_jackknife():
    """With outcomes that are a buyer's alone, the buyers' part is all of the variance."""
    buyers, sellers = assign(uneven_roster(3, 6), range(4), seed=0, **NESTED)
    data = buyers.merge(sellers, how="cross")
    variance = 0.0
    for _, arm in buyers.groupby("wb"):
        mean = arm["level"].mean()  # Every stratum has the same share, so the weights are equal.
        for _, group in arm.groupby("g"):
            count = group["k"].nunique()
            for cluster in group["k"].unique():
                weights = np.where(arm["g"] == group["g"].iloc[0], count / (count - 1), 1.0)
                without = np.average(arm["level"], weights=weights * (arm["k"] != cluster))
                variance += (count - 1) / count * (without - mean) ** 2
    results = fit("level ~ C(wb)*C(ws)", data, "refined", **NESTED)
    parts = [results.contrast({(arm, 0): 1})["std_error"].iloc[0] ** 2 * 2 for arm in (1, 0)]
    close(sum(parts), variance)  # A single mean's variance has the factor 1 - 1/2 for sampling.


def test_clusters_of_one_size_in_each_stratum_keep_the_weights_that_count_units():
    cluster = np.repeat(np.arange(14), [1] * 8 + [3] * 6)
    roster = pd.DataFrame({"buyer": range(26), "k": cluster, "g": cluster // 8, "level": 0.0})
    fractions = {0: 0.25, 1: 0.5}
    data = pd.merge(*assign(roster, range(6), buyer_fraction=fractions, seed=0, **NESTED), "cross")
    rng = np.random.default_rng(0)
    data = data.assign(x=rng.normal(size=len(data)), y=rng.normal(size=len(data)))
    with_clusters = fit(f"{SATURATED} + x", data, **NESTED)
    close(with_clusters.params, fit(f"{SATURATED} + x", data, buyer_strata="g").params)


@pytest.mark.slow
@pytest.mark.parametrize("strata", [10, 40])
def test_guarded_covers_effects_that_grow_with_a_clusters_size(strata):
    roster = uneven_roster(strata, 8)
    control = past_data(roster)["y"].to_numpy().reshape(len(roster), -1)
    size = roster["size"].to_numpy()[:, None]
    population = Population([control + share * size for share in (1, 0.3, 0.3, 0)])
    design = {"buyer_strata": roster["g"], "buyer_clusters": roster["k"], "buyer_fraction": 0.25}
    table = simulate(population, draws=500, seed=0, cov_type="guarded", progress=False, **design)
    assert (table["coverage"] >= 0.93).all()
    assert (table["bias"].abs() < 0.2 * table["sd"]).all()


@pytest.mark.slow
def test_a_plan_has_the_power_and_the_error_of_its_placebos(monkeypatch):
    roster = uneven_roster(20, 8)
    past = past_data(roster)
    plan = power(past, "y", buyer_fraction=0.25, cov_type="guarded", **NESTED).iloc[0]
    control = past["y"].to_numpy().reshape(len(roster), -1)
    population = Population([control + plan["mde"], control, control, control])
    design = {"buyer_strata": roster["g"], "buyer_clusters": roster["k"], "buyer_fraction": 0.25}
    keywords = {"cov_type": "guarded", "effects": "total", "progress": False}
    simulated = simulate(population, draws=600, seed=5, **keywords, **design).iloc[0]
    assert abs(simulated["power"] - 0.8) < 0.05

    monkeypatch.setattr("twoway_reg.planning.sizing.refits.BUDGET", 0)  # The large-sample model.
    modelled = power(past, "y", buyer_fraction=0.25, cov_type="guarded", **NESTED).iloc[0]
    close(modelled["std_error"], plan["std_error"], rtol=0.05)


@pytest.mark.thorough
def test_a_dummy_for_each_of_many_strata_warns():
    data = pd.merge(*assign(uneven_roster(40, 4), range(4), seed=0, **NESTED), how="cross")
    data["y"] = np.random.default_rng(0).normal(data["level"])
    for right, warns in ((" + C(g)", True), (" + level", False)):
        model = TwoSidedOLS.from_formula(SATURATED + right, data, **NESTED)
        _, text = caught(lambda model=model: model.fit("guarded"))
        assert ("Leave out any dummies for the strata" in text) == warns


def with_uneven_reach(gap, seed):
    """Three strata `gap` apart, whose buyers can meet from a tenth to all of the sellers."""
    rng = np.random.default_rng(0)
    roster = pd.DataFrame({"buyer": range(120), "g": np.arange(120) % 3})
    data = pd.merge(*assign(roster, range(30), buyer_strata="g", seed=seed), how="cross")
    data["y"] = rng.normal(gap * data["g"] + rng.normal(0, 0.5, 120)[data["buyer"]])
    return data, rng.random(len(data)) < rng.uniform(0.1, 1, 120)[data["buyer"]]


@pytest.mark.slow
def test_guarded_covers_with_excluded_pairs_in_strata_that_differ():
    covered = []
    for seed in range(400):
        data, eligible = with_uneven_reach(gap=5, seed=seed)
        with quiet():
            results = fit(SATURATED, data[eligible], "guarded", buyer_strata="g", absent="exclude")
            covered.append(results.effects()["p_value"] > 0.05)
    assert (np.mean(covered, axis=0) >= 0.93).all()


@pytest.mark.thorough
def test_a_few_missing_pairs_leave_each_stratum_its_own_mean():
    data, _ = with_uneven_reach(gap=0.2, seed=0)
    data = data.assign(x=0.0, age=0.0)
    eligible = np.arange(len(data)) % 97 > 0
    results = fit(SATURATED, data[eligible], "refined", buyer_strata="g", absent="exclude")
    literal = Literal("wb*ws", data, ("g", None), eligible=eligible)
    close(results.effects()["std_error"] ** 2, [literal.refined(row)[0] for row in literal.rows])


@pytest.mark.slow
def test_an_effect_that_grows_with_skewed_sizes_warns_and_holds_without_the_largest():
    rng = np.random.default_rng(0)
    size = np.r_[50, 30, rng.integers(1, 6, 158)]
    cluster = np.repeat(np.arange(160), size)
    roster = pd.DataFrame({"buyer": range(len(cluster)), "k": cluster, "size": size[cluster]})
    outcomes = []
    for seed in range(200):
        sides = assign(roster, range(8), buyer_clusters="k", seed=seed)
        data = pd.merge(*sides, how="cross")
        noise = np.random.default_rng(1).normal(0, 0.5, len(data))
        data["y"] = noise + 0.2 * data["size"] * data["wb"] * data["ws"]
        for rows in (data, data.query("size < 30")):
            model = TwoSidedOLS.from_formula(SATURATED, rows, buyer_clusters="k")
            results, text = caught(lambda model=model: model.fit("guarded"))
            total = results.effects().iloc[0]
            covers = total["conf_low"] <= 0.2 * rows["size"].mean() <= total["conf_high"]
            outcomes.append([covers, "got none of the largest" in text])
    everyone, the_rest = np.array(outcomes).reshape(200, 2, 2).transpose(1, 2, 0)
    assert everyone[0].mean() < 0.85
    assert (~everyone[0] & ~everyone[1]).mean() <= 0.07
    assert the_rest[0].mean() >= 0.93
    assert not the_rest[1].any()


def test_a_cluster_with_most_of_the_outcome_warns():
    roster = uneven_roster(1, 40)
    data = pd.merge(*assign(roster, range(6), buyer_clusters="k", seed=0), how="cross")
    data["y"] = np.random.default_rng(0).exponential(np.where(data["k"] == 3, 200, 1))
    share = data.query("k == 3")["y"].sum() / data["y"].sum()
    _, text = caught(TwoSidedOLS.from_formula(SATURATED, data, buyer_clusters="k").fit)
    assert f"{share:.0%} is in the buyer cluster k=3" in text
    rest = TwoSidedOLS.from_formula(SATURATED, data.query("k != 3"), buyer_clusters="k")
    assert "is in the buyer cluster" not in caught(rest.fit)[1]
