"""sample_ratio within strata, balance without the pairs, few blocks, and a ratio's large units."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import EVERYTHING, FISHER, SATURATED, caught, close, designed, fit, quiet

from twoway_reg import Ratio, TwoSidedOLS, assign, scorecard


def stratified(stratum, **design):
    roster = pd.DataFrame({"buyer": range(len(stratum)), "g": stratum})
    data = pd.merge(*assign(roster, range(4), buyer_strata="g", seed=1, **design), how="cross")
    return data.assign(y=np.random.default_rng(0).normal(size=len(data)))


@pytest.mark.parametrize(("size", "fraction"), [(5, 0.5), (7, 0.5), (9, 0.3)])
def test_rounding_within_strata_is_no_mismatch(size, fraction):
    data = stratified(np.arange(150 * size) // size, buyer_fraction=fraction)
    table, text = caught(lambda: fit(SATURATED, data, buyer_strata="g").sample_ratio(fraction))
    assert table["p_value"]["buyer"] == pytest.approx(1)
    assert not text


def test_rounding_excuses_neither_another_share_nor_more_than_its_own_strata():
    results = fit(SATURATED, stratified(np.arange(2000) // 5), buyer_strata="g")
    for fraction in (0.41, 0.75):
        assert "against the intended" in caught(lambda f=fraction: results.sample_ratio(f))[1]
    data = stratified(np.arange(2100) // 7)
    one_control = data.query("wb == 0")["buyer"].iloc[0]
    results = fit(SATURATED, data[data["buyer"] != one_control], buyer_strata="g")
    assert 0.9 < results.sample_ratio()["p_value"]["buyer"] <= 1


def test_rounding_does_not_excuse_lost_units():
    data = stratified(np.arange(3000) // 10)
    is_lost = (data["wb"] == 1) & (data["buyer"] % 10 < 2)
    _, text = caught(fit(SATURATED, data[~is_lost], buyer_strata="g").sample_ratio)
    assert "against the intended 50.00%" in text


def test_strata_whose_gaps_cancel_are_named():
    shares = {"new": 0.38, "old": 0.62}
    data = stratified(np.repeat(["new", "old"], 400), buyer_fraction=shares)
    results = fit(SATURATED, data, buyer_strata="g")
    table, text = caught(results.sample_ratio)
    assert table["p_value"]["buyer"] == 1
    assert "38% against 50% in the stratum g='new'" in text
    assert "62% against 50% in the stratum g='old'" in text
    assert not caught(lambda: results.sample_ratio(shares))[1]


def test_one_wrong_stratum_among_many_is_named():
    shares = dict.fromkeys(range(60), 0.5) | {7: 0.1}
    data = stratified(np.arange(2400) // 40, buyer_fraction=shares)
    _, text = caught(fit(SATURATED, data, buyer_strata="g").sample_ratio)
    assert "The treated share is 10% against 50% in the stratum g=7." in text


@pytest.mark.parametrize("design", [{"buyer_strata": "bstratum"}, EVERYTHING])
def test_balance_under_twoway_outlives_the_pairs(design):
    grid, _ = designed(0)
    expected = fit("x ~ C(wb)*C(ws)", grid, "twoway", **design).effects()
    saved, removed = (fit(FISHER, grid, "twoway", **design) for _ in range(2))
    removed.remove_data()
    for results in (pickle.loads(pickle.dumps(saved)), saved, removed):
        close(results.balance().loc["x"], expected)


@pytest.mark.thorough
def test_balance_under_twoway_on_an_engine_omits_the_intersection_term_and_says_so():
    grid, _ = designed(0)
    results = fit(FISHER, pl.from_pandas(grid).lazy(), "twoway", buyer_strata="bstratum")
    table, text = caught(results.balance)
    additive = {"intersection": False}
    expected = fit("x ~ C(wb)*C(ws)", grid, "twoway", additive, buyer_strata="bstratum")
    close(table.loc["x"], expected.effects())
    assert "without its intersection term" in text


def test_a_row_of_balance_with_no_error_has_no_degrees_of_freedom(grid):
    table = fit(FISHER, grid, "guarded").balance().loc["age"]
    assert table["df"].isna().tolist() == [False, False, True, True]
    assert (table["std_error"] == 0).tolist() == [False, False, True, True]


def in_blocks(sizes):
    roster = pd.DataFrame({"buyer": range(sum(sizes)), "b": np.repeat(range(len(sizes)), sizes)})
    data = pd.merge(*assign(roster, roster.rename(columns={"buyer": "seller"}), blocks="b", seed=0))
    return data.assign(y=np.random.default_rng(0).normal(data["wb"] * data["ws"]))


@pytest.mark.parametrize(("sizes", "warns"), [((30, 4, 4, 4), True), ((8, 8, 8), False)])
def test_between_blocks_warns_below_two_degrees_of_freedom(sizes, warns):
    model = TwoSidedOLS.from_formula(SATURATED, in_blocks(sizes), blocks="b")
    _, text = caught(lambda: model.fit("between_blocks"))
    assert ("degrees of freedom, since they are few" in text) == warns
    if warns:  # The way out gives a usable interval around the true effect.
        with quiet():
            total = model.fit("guarded").effects().loc["total"]
        assert 0.5 < total["conf_low"] < 1 < total["conf_high"] < 1.5


def orders(giants, price, share=0.5, seed=0, effect=0.0):
    """A grid whose first sellers have 60 times the others' orders, at their own price."""
    rng = np.random.default_rng(99)
    data = pd.merge(
        *assign(
            range(100), range(1000, 1120), seed=seed, buyer_fraction=share, seller_fraction=share
        ),
        how="cross",
    )
    seller = data["seller"] - 1000
    is_giant = seller < giants
    prices = np.where(is_giant, price, rng.lognormal(0, 0.3, 120)[seller])
    data["n"] = rng.poisson(np.where(is_giant, 60, 1))
    data["y"] = prices * rng.gamma(4 * data["n"], 0.25)
    data["y"] *= 1 + effect * data["wb"] * data["ws"] * ~is_giant
    return data.assign(tier=data["buyer"] % 2)


def dominance_warnings(data, **keywords):
    card, text = caught(lambda: scorecard(data, {"value": Ratio("y", "n")}, **keywords))
    return card, text.count("of the denominator n")


def test_a_dominant_unit_is_warned_of_once():
    data = orders(1, 0.9)
    data.loc[data["buyer"] == 0, ["y", "n"]] *= 200
    card, count = dominance_warnings(data, subgroups="tier")
    assert count == 1
    assert " ".join(str(card.summary()).split()).count("of the denominator n") == 1
    for call in (card.effects, card.lifts, card.subgroup_test):
        assert caught(lambda call=call: call(by="tier"))[1].count("of the denominator n") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("giants", "price", "share", "effect", "is_safe"),
    [
        (0, 1.0, 0.1, 0.0, True),
        (1, 0.8, 0.1, 0.0, True),
        (2, 1.5, 0.5, 0.0, False),
        (1, 1.0, 0.5, 1.0, False),
    ],
)
def test_the_warning_of_a_dominant_unit_follows_the_coverage(giants, price, share, effect, is_safe):
    everyone = orders(giants, price, effect=0.0)
    truth = effect * everyone.query("seller >= 1000 + @giants")["y"].sum() / everyone["n"].sum()
    missed = []
    warned = []
    for seed in range(100):
        card, count = dominance_warnings(orders(giants, price, share, seed, effect))
        total = card.effects().iloc[0]
        missed.append(not total["conf_low"] <= truth <= total["conf_high"])
        warned.append(count)
    assert (np.mean(missed) <= 0.07) == is_safe
    assert (np.mean(warned) < 0.25) == is_safe
    assert np.mean(np.array(missed) & ~np.array(warned, bool)) <= 0.07
