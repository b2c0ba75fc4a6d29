"""Complete randomization of two lists of ids."""

import collections

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from twoway_reg import DesignError, TwoSidedOLS, assign

BUYERS = [f"b{k:02}" for k in range(20)]
SELLERS = list(range(100, 115))


def treated(roster):
    return set(roster.iloc[:, 0][roster.iloc[:, -1] == 1])


def test_rosters_keep_their_order_and_have_fixed_counts():
    buyers, sellers = assign(BUYERS[::-1], SELLERS, buyer_fraction=0.2, seed=0)
    assert list(buyers) == ["buyer", "wb"] and list(sellers) == ["seller", "ws"]
    assert buyers.buyer.tolist() == BUYERS[::-1]
    assert buyers.wb.value_counts().to_dict() == {0: 16, 1: 4}
    assert sellers.ws.value_counts().to_dict() == {1: 8, 0: 7}


def test_a_recorded_seed_keeps_its_assignment():
    """Users store seeds, so this may never change. The keys are PCG64's first twelve outputs."""
    buyers, sellers = assign(range(6), range(6), seed=1)
    keys = np.random.PCG64(1).random_raw(12)
    assert keys[0] == 9441442522235856127
    assert treated(buyers) == set(np.argsort(keys[:6])[:3]) == {2, 4, 5}
    assert treated(sellers) == set(np.argsort(keys[6:])[:3])


@pytest.mark.parametrize(
    "container",
    [
        list,
        set,
        iter,
        np.array,
        pd.Series,
        pd.Index,
        lambda ids: pd.Series(ids, dtype="string"),
        lambda ids: pd.Categorical(ids, categories=ids),
        lambda ids: pd.DataFrame({"buyer": ids}, index=[0] * len(ids)),
        lambda ids: pd.DataFrame(index=pd.Index(ids, name="buyer")),
    ],
)
def test_order_and_container_do_not_matter(container):
    shuffled = np.random.default_rng(0).permutation(BUYERS).tolist()
    expected = assign(BUYERS, SELLERS, seed=5)
    found = assign(container(shuffled), SELLERS[::-1], seed=5)
    assert [treated(roster) for roster in found] == [treated(roster) for roster in expected]


def test_ids_of_mixed_types():
    ids = [3, "a", 10, "b", 2.5, "c"]
    assert treated(assign(ids, SELLERS, seed=2)[0]) == treated(
        assign(ids[::-1], SELLERS, seed=2)[0]
    )


def test_every_pair_of_assignments_is_equally_likely():
    seen = collections.Counter(
        tuple(frozenset(treated(roster)) for roster in assign(range(4), range(4), seed=seed))
        for seed in range(540)
    )
    assert len(seen) == 36
    assert stats.chisquare(list(seen.values())).pvalue > 0.001


def test_rosters_go_straight_into_a_fit():
    generator = np.random.default_rng(0)
    shoppers = pd.DataFrame({"user": range(60), "age": generator.normal(40, 9, 60)})
    names = {"buyer_id": "user", "seller_treatment": "promoted"}
    buyers, sellers = assign(shoppers, range(40), seed=3, **names)
    assert list(shoppers) == ["user", "age"]
    assert list(buyers) == ["user", "age", "wb"]

    grid = buyers.merge(sellers, how="cross")
    grid["y"] = generator.poisson(0.3 + 0.3 * grid.wb * grid.promoted)
    log = grid.loc[grid.y > 0, ["user", "seller", "y"]]
    formula = "y ~ wb*promoted + age"
    rosters = {"buyers": buyers, "sellers": sellers, "absent": "zero"}
    pd.testing.assert_frame_equal(
        TwoSidedOLS.from_formula(formula, log, **rosters, **names).fit().effects(),
        TwoSidedOLS.from_formula(formula, grid, **names).fit().effects(),
    )


@pytest.mark.parametrize(
    ("buyers", "keywords", "message"),
    [
        ([1, 2, 3, 3, 4], {}, "repeated: 3"),
        ([1, "1", 2, 3, 4], {}, "repeated: '1'"),
        ([1, 2, None, 4, 5], {}, "1 missing id"),
        ([1, 2, 3], {}, "at least two"),
        ([], {}, "0 buyers"),
        (BUYERS, {"buyer_fraction": 0.05}, "treats 1 of 20 buyers"),
        (BUYERS, {"seller_fraction": 50}, "seller_fraction must be a number between 0 and 1"),
        (BUYERS, {"seed": None}, "seed must be a whole number"),
        (200, {}, r"range\(100\)"),
        (np.ones((4, 2)), {}, "list of ids"),
        (pd.DataFrame({"id": BUYERS}), {}, "buyer_id="),
        (pd.DataFrame({"buyer": BUYERS, "wb": 0}), {}, "already have a column 'wb'"),
    ],
)
def test_refusals(buyers, keywords, message):
    with pytest.raises(DesignError, match=message):
        assign(buyers, SELLERS, **{"seed": 0, **keywords})
