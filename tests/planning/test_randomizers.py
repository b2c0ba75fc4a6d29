"""Strata, clusters and blocks in `assign`, `Population.sample` and `simulate`."""

import collections
import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import stats

from twoway_reg import DesignError, Population, assign, gaussian_population, simulate
from twoway_reg.design.scheme import Scheme
from twoway_reg.planning.potential_outcomes import experiments

BUYERS = pd.DataFrame(
    {
        "buyer": np.arange(48),
        "tier": np.repeat(["new", "loyal"], [32, 16]),
        "home": np.repeat(np.arange(24)[::-1], [1, 3] * 12),
        "city": np.tile(np.repeat(["Oslo", "Bergen"], 4), 6),
    }
)
SELLERS = pd.DataFrame({"seller": np.arange(12), "city": ["Bergen", "Oslo", "Oslo"] * 4})
DESIGN = {"buyer_strata": "tier", "buyer_clusters": "home", "blocks": "city"}


def test_a_scheme_lists_counts_and_draws_the_same_assignments():
    scheme, strata = Scheme(np.array([[1, 2], [2, 2]])), np.array([1, 0, 1, 1, 0, 0, 1])
    every = scheme.every(strata)
    treated = {frozenset(row[:3]) for row in every}
    assert len(every) == len(treated) == scheme.count(18) == scheme.count(17) == 3 * 6
    stream = np.random.PCG64(0)
    singly = np.array([scheme.draw(stream, strata) for _ in range(2000)])
    for drawn in (every, singly, scheme.draw_many(np.random.default_rng(0), strata, 2000)):
        assert (strata[drawn] == [0, 1, 1, 0, 0, 1, 1]).all()
        counts = collections.Counter(frozenset(row[:3]) for row in drawn)
        assert set(counts) == treated
        assert stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_whole_clusters_are_assigned_within_strata_and_blocks():
    fractions = {"new": 0.25, "loyal": 0.5}
    buyers, sellers = assign(BUYERS, SELLERS, buyer_fraction=fractions, seed=3, **DESIGN)
    pd.testing.assert_frame_equal(buyers.drop(columns="wb"), BUYERS)
    homes = buyers.drop(columns="buyer").drop_duplicates()
    assert homes.home.is_unique
    for (_, tier), share in homes.groupby(["city", "tier"]).wb.mean().items():
        assert share == fractions[tier]
    assert (sellers.groupby("city").ws.mean() == 0.5).all()

    shuffled = [roster.sample(frac=1, random_state=0) for roster in (BUYERS, SELLERS)]
    again = assign(*shuffled, buyer_fraction=fractions, seed=3, **DESIGN)
    assert again[0].wb.sort_index().equals(buyers.wb)
    assert again[1].ws.sort_index().equals(sellers.ws)


def test_a_strip_plot_has_one_unit_in_each_arm_and_ids_that_repeat():
    rows = pd.DataFrame(itertools.product(range(6), "ab"), columns=["field", "buyer"])
    columns = rows.rename(columns={"buyer": "seller"})
    buyers, sellers = assign(rows, columns, blocks="field", seed=0)
    assert (buyers.groupby("field").wb.sum() == 1).all()
    assert (sellers.groupby("field").ws.sum() == 1).all()
    assert assign(rows[::-1], columns, blocks="field", seed=0)[0].wb.sort_index().equals(buyers.wb)


def test_one_stratum_clusters_of_one_and_one_block_give_the_plain_results():
    buyers, sellers = BUYERS.assign(one=1, own=-BUYERS.buyer), SELLERS.assign(one=1)
    trivial = assign(
        buyers, sellers, buyer_strata="one", buyer_clusters="own", blocks="one", seed=5
    )
    for ours, plain in zip(trivial, assign(buyers, sellers, seed=5), strict=True):
        pd.testing.assert_frame_equal(ours, plain)
    population = gaussian_population(48, 12, seed=0)
    keywords = {"draws": 5, "seed": 1, "adjust": "fisher", "cov_type": ["guarded", "twoway"]}
    design = {"buyer_strata": buyers.one, "buyer_clusters": buyers.own}
    pd.testing.assert_frame_equal(
        simulate(population, blocks=(buyers.one, sellers.one), **design, **keywords),
        simulate(population, **keywords),
    )


def test_a_sample_has_the_assignment_of_assign_and_only_pairs_within_blocks():
    population = gaussian_population(48, 12, seed=0)
    sample = population.sample(
        buyer_strata=BUYERS.tier,
        buyer_clusters=BUYERS.home,
        blocks=(BUYERS.city, SELLERS.city),
        seed=2,
    )
    expected = pd.merge(*assign(BUYERS, SELLERS, seed=2, **DESIGN))
    expected = expected.sort_values(["buyer", "seller"])
    ours = ["buyer", "seller", "wb", "ws", "buyer_strata", "buyer_clusters", "blocks"]
    theirs = ["buyer", "seller", "wb", "ws", "tier", "home", "city"]
    assert (sample[ours].to_numpy() == expected[theirs].to_numpy()).all()
    rows = sample[["wb", "ws", "buyer", "seller"]].itertuples(index=False)
    assert sample.y.tolist() == [population.outcomes[p, q][i, j] for p, q, i, j in rows]


@pytest.mark.parametrize(
    ("shape", "design", "cov_type"),
    [
        ((9, 4), {"buyer_strata": list("ababababa"), "buyer_fraction": {"a": 0.4, "b": 0.5}}, None),
        ((5, 6), {"blocks": (list("aabba"), list("bababb"))}, "between_blocks"),
    ],
)
def test_estimates_are_unbiased_over_every_assignment(monkeypatch, shape, design, cov_type):
    def every(sides, seed):
        return itertools.product(*(side.scheme.every(side.strata) for side in sides))

    monkeypatch.setattr(experiments, "assignments", every)
    y = np.random.default_rng(0).exponential(size=(4, *shape))
    effects = ["total", "interaction"]
    table = simulate(Population(y), cov_type=cov_type or "optimized", effects=effects, **design)
    assert (table.failed == 0).all() and (table.sd > 0.1).all()
    close(table.bias, 0, atol=1e-12)
    exists = np.equal.outer(*map(np.array, design.get("blocks", map(np.ones, shape))))
    close(table.truth.iloc[0], (y[0] - y[3])[exists].mean())


def test_a_covariate_can_name_the_strata():
    tier = np.arange(20)[:, None] % 2
    population = Population(gaussian_population(20, 8, seed=0).outcomes, {"tier": tier})
    named, given = (simulate(population, draws=3, seed=0, buyer_strata=s) for s in ("tier", tier))
    pd.testing.assert_frame_equal(named, given)


def test_a_silent_miss_is_a_miss_with_no_warning():
    keywords = {"draws": 40, "alpha": 0.5, "effects": "total", "seed": 0}
    quiet = simulate(gaussian_population(60, 50, seed=0), cov_type="guarded", **keywords).iloc[0]
    assert quiet.index[-1] == "silent_miss" and quiet.warned == 0
    close(quiet.silent_miss, 1 - quiet.coverage)
    warned = simulate(gaussian_population(8, 8, seed=0), **keywords).iloc[0]
    assert warned.coverage < 1 and warned.silent_miss == 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"buyer_strata": "teir"}, "Did you mean 'tier'"),
        ({"buyer_strata": BUYERS.tier}, "name of a column"),
        ({"buyer_strata": "home"}, "with home=0, and each arm needs at least two"),
        ({"buyer_strata": "gap"}, "gap"),
        ({"buyer_strata": "tier", "buyer_fraction": {"new": 0.5}}, "no entry for the strata"),
        ({"buyer_fraction": {"new": 0.5}}, "have no strata"),
        ({"buyer_clusters": "city"}, "1 of 2 buyer clusters"),
        ({"buyer_clusters": "city", "buyer_strata": "tier"}, "lies within one stratum"),
        ({"blocks": "tier"}, "sellers"),
        ({"blocks": "town"}, "has buyers but no sellers"),
    ],
)
def test_assign_refuses(keywords, message):
    buyers = BUYERS.assign(gap=BUYERS.tier.where(BUYERS.buyer > 0), town=BUYERS.city)
    with pytest.raises(DesignError, match=message):
        assign(buyers, SELLERS.assign(town="Oslo"), seed=0, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"buyer_strata": [0, 1]}, "each of the 8 buyers"),
        ({"buyer_strata": "x3"}, "Unknown buyer covariate 'x3'"),
        ({"seller_clusters": [0, 1, 2, 3, 4, None]}, "1 missing label"),
        ({"blocks": "x1"}, "must be a pair"),
    ],
)
def test_simulate_refuses(keywords, message):
    with pytest.raises(DesignError, match=message):
        simulate(gaussian_population(8, 6, seed=0), **keywords)
