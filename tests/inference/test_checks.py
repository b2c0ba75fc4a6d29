"""The four checks of the design: what each catches, that its advice is right, and its p-values."""

import doctest
import itertools
import pickle
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import SATURATED, caught, close, every_assignment, failed_checks, fit, quiet
from scipy import special, stats
from statsmodels.stats.contingency_tables import StratifiedTable

from twoway_reg import DesignError, TwoSidedOLS, assign, effects_table, scorecard
from twoway_reg.design.scheme import Scheme
from twoway_reg.inference.checks import check_design
from twoway_reg.inference.checks.chance import normal_score


def market(buyers=120, sellers=40, seed=0, **design):
    """A grid with no effects. `district` and `village` are as `assign` may need them."""
    roster = pd.DataFrame({"buyer": range(buyers)})
    roster = roster.eval("district = buyer % 3\nvillage = buyer // 5\nfemale = buyer % 2")
    data = pd.merge(*assign(roster, range(sellers), seed=seed, **design), how="cross")
    rng = np.random.default_rng(1000)
    return data.assign(y=rng.normal(rng.normal(size=buyers)[data["buyer"]]))


def unequal_districts(seed=0):
    return market(seed=seed, buyer_strata="district", buyer_fraction={0: 0.85, 1: 0.5, 2: 0.15})


def same_people(seed=0):
    data = market(40, 40, seed)
    arm_of = data.groupby("buyer")["wb"].first()
    return data.assign(ws=arm_of[data["seller"]].to_numpy()).query("buyer != seller")


def with_product():
    return market().eval("Df = wb * ws * female").eval("y = y + 4 * Df")


def lost_in_one_cell():
    data = market()
    return data.assign(y=data["y"].mask((data["wb"] == 0) & (data["ws"] == 0) & (data["y"] < 0)))


def lost_buyers():
    """Half of the treated buyers have no outcome at all."""
    data = market()
    return data.assign(y=data["y"].mask((data["wb"] == 1) & (data["buyer"] % 2 == 0)))


def lost_from_roster():
    data = market()
    return data.assign(
        age=np.where((data["wb"] == 1) & (data["female"] == 1), np.nan, data["buyer"])
    )


DROP = {"missing": "drop"}
#: For each fault: its data, its covariates, its keywords, the check that fails, and what it says.
FAULTS = {
    "strata": (unequal_districts, ["C(district)"], {}, "equal shares", "buyer_strata="),
    "dummy": (
        lambda: unequal_districts().eval("first = 1.0 * (district == 0)"),
        ["first"],
        {},
        "equal shares",
        "where it is 1.0, 85% of the buyers have wb=1, against 50%",
    ),
    "subgroups": (unequal_districts, [], {"subgroups": "district"}, "equal shares", "district"),
    "clusters": (
        lambda: market(buyer_clusters="village").eval("ward = village // 2"),
        ["C(ward)"],
        {},
        "equal shares",
        "buyer_clusters=",
    ),
    "same people": (same_people, [], {"absent": "exclude"}, "independent sides", "two halves"),
    "product": (with_product, ["female", "Df"], {}, "fixed before assignment", "covariate Df is"),
    "product, in parts": (
        lambda: market().eval("Df = wb * ws * sin(buyer * seller)"),
        ["Df"],
        {"decompose": True},
        "fixed before assignment",
        "covariate Df is",
    ),
    "centred product": (
        lambda: market().eval("Dx = wb * ws * (buyer - 59.5)"),
        ["Dx"],
        {},
        "fixed before assignment",
        "covariate Dx is",
    ),
    "take-up": (
        lambda: market().eval("took = wb * female"),
        ["took"],
        {},
        "fixed before assignment",
        "(wb=0, ws=1), (wb=0, ws=0)",
    ),
    "one cell": (lost_in_one_cell, [], DROP, "equal attrition", "the cell (wb=0, ws=0) lost"),
    "excluded": (
        lambda: lost_in_one_cell().dropna(),
        [],
        {"absent": "exclude"},
        "equal attrition",
        "the cell (wb=0, ws=0) lost",
    ),
    "whole buyers": (lost_buyers, [], DROP, "equal attrition", "(wb=0, ws=1) lost 0%"),
    "a covariate": (lost_from_roster, ["age"], DROP, "equal attrition", "(wb=0, ws=1) lost 0%"),
}


def with_rosters(data, columns=()):
    """The pairs alone, and the keywords that give the units' columns as rosters."""
    of_buyers = [name for name in columns if name in data]
    buyers = data[["buyer", "wb", *of_buyers]].drop_duplicates()
    rosters = {"buyers": buyers, "sellers": data[["seller", "ws"]].drop_duplicates()}
    return data.drop(columns=["wb", "ws", *of_buyers]), rosters


def model_of(data, covariates=(), **keywords):
    return TwoSidedOLS.from_formula(" + ".join([SATURATED, *covariates]), data, **keywords)


def p_values(state):
    return [np.nan if check.p_value is None else check.p_value for check in state.checks]


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_fails_its_own_check_alone(fault):
    make, covariates, keywords, check, words = FAULTS[fault]
    results, text = caught(model_of(make(), covariates, **keywords).fit)
    assert failed_checks(results) == [check]
    assert words in text


@pytest.mark.thorough
@pytest.mark.parametrize("fault", FAULTS)
def test_scorecards_engines_and_saved_files_find_the_same(fault):
    make, covariates, keywords, check, words = FAULTS[fault]
    expected = p_values(model_of(make(), covariates, **keywords)._state)
    pairs, rosters = with_rosters(make(), ["district", "ward", "age"])
    connection = duckdb.connect()
    for table in (pairs, pl.from_pandas(pairs).lazy(), connection.from_df(pairs)):
        card, text = caught(
            lambda table=table: scorecard(
                table, ["y", "I(2 * y)"], covariates=covariates, **keywords, **rosters
            )
        )
        assert text.count(words) >= 1
        loaded = pickle.loads(pickle.dumps(card))
        close(p_values(loaded._state), expected, rtol=1e-6)
        assert f"Failed: {check}." in " ".join(str(loaded.summary()).split())


def test_every_report_repeats_a_failed_check():
    results = pickle.loads(pickle.dumps(fit(SATURATED, lost_in_one_cell(), **DROP)))
    with quiet():
        pages = [
            " ".join(str(page).split()) for page in (results.summary(), effects_table([results]))
        ]
    assert all("depends on treatment" in page for page in pages)
    lost = lost_in_one_cell().query("wb == 0 and ws == 0")["y"].isna().mean()
    assert f"0% in (wb=0, ws=1), {100 * lost:.3g}% in (wb=0, ws=0)." in pages[0]
    assert "Failed: equal attrition. Passed: independent sides. Nothing to test:" in pages[0]


def test_a_declared_design_passes():
    data = unequal_districts().eval("region = district // 2")
    assert not failed_checks(fit(f"{SATURATED} + C(region)", data, buyer_strata="district"))
    data = market(buyer_clusters="village").eval("ward = village // 2")
    assert not failed_checks(fit(f"{SATURATED} + C(ward)", data, buyer_clusters="village"))


def test_ids_that_share_a_stratum_on_both_sides_pass():
    roster = pd.DataFrame({"id": range(80), "g": np.arange(80) // 40})
    shares = {0: 0.9, 1: 0.1}
    design = {"buyer_strata": "g", "seller_strata": "h"}
    rosters = [roster.rename(columns={"id": "buyer"}), roster.set_axis(["seller", "h"], axis=1)]
    sides = assign(*rosters, buyer_fraction=shares, seller_fraction=shares, seed=0, **design)
    data = pd.merge(*sides, how="cross").assign(y=np.random.default_rng(0).normal(size=6400))
    assert not failed_checks(fit(SATURATED, data, **design))
    assert failed_checks(fit(SATURATED, data)) == ["independent sides"]


def test_ids_that_were_given_after_the_assignment_pass():
    y = np.random.default_rng(0).normal(size=(80, 60))
    with quiet():
        results = TwoSidedOLS.from_matrix(y, np.arange(80) < 40, np.arange(60) < 40).fit()
    assert not failed_checks(results)
    square = TwoSidedOLS.from_matrix(y[:60], np.arange(60) < 30, np.arange(60) < 30)
    assert "If the ids are mere positions" in caught(square.fit)[1]

    plots = pd.DataFrame(itertools.product(range(30), (0, 1), (0, 1)), columns=["rep", "wb", "ws"])
    plots = plots.assign(buyer=plots["wb"], seller=plots["ws"], y=y.flat[:120])
    assert not failed_checks(fit(SATURATED, plots, "between_blocks", blocks="rep"))


@pytest.mark.parametrize("label", [str, float, "Int32", "category"])
def test_the_same_people_within_blocks(label):
    villages = [same_people(seed).assign(block=seed) for seed in range(2)]
    data = pd.concat(villages).astype({"buyer": label, "seller": label})
    results = fit(SATURATED, data, blocks="block", absent="exclude")
    assert failed_checks(results) == ["independent sides"]


@pytest.mark.parametrize("side", ["buyer", "seller"])
def test_the_same_people_with_one_sides_ids_as_text(side):
    data = same_people().astype({side: str})
    assert failed_checks(fit(SATURATED, data, absent="exclude")) == ["independent sides"]
    data[side] = "user " + data[side]
    assert "independent sides" not in failed_checks(fit(SATURATED, data, absent="exclude"))


def test_three_arms():
    data = market()
    arm = np.where(data["district"] == 0, data["wb"], 2 * data["female"])
    assert (
        failed_checks(fit(f"{SATURATED} + C(district)", data.assign(wb=arm)))[0] == "equal shares"
    )
    data = data.assign(wb=np.random.default_rng(0).permutation(120)[data["buyer"]] % 3)
    data["y"] = data["y"].mask((data["wb"] == 1) & (data["ws"] == 1) & (data["y"] < 0))
    assert failed_checks(fit(f"{SATURATED} + C(district)", data, **DROP)) == ["equal attrition"]


def test_equal_shares_is_the_test_of_cochran_mantel_and_haenszel():
    data = market(buyer_strata="district")
    buyers = data.drop_duplicates("buyer")
    tables = [pd.crosstab(rows["female"], rows["wb"]) for _, rows in buyers.groupby("district")]
    expected = StratifiedTable([table.to_numpy() for table in tables]).test_null_odds().pvalue
    close(p_values(model_of(data, ["female"], buyer_strata="district")._state)[0], expected)

    buyers = market().drop_duplicates("buyer")
    pearson = stats.chi2_contingency(pd.crosstab(buyers["district"], buyers["wb"]))[0]
    expected = stats.chi2.sf(pearson * 119 / 120, 2)
    close(p_values(model_of(market(), ["C(district)"])._state)[0], expected)


@pytest.mark.parametrize("treated", [2, 4])
def test_the_tail_is_near_that_of_every_assignment(treated):
    """The values are so skewed that the normal's tail is too thin."""
    values = np.random.default_rng(0).lognormal(0, 1.5, 18)
    assignments = every_assignment(18, treated)
    totals = assignments @ values
    scheme = Scheme(np.array([[treated, 18 - treated]]))
    for rank in (0, 1, len(totals) // 100):
        flags = assignments[np.argsort(-totals)[rank]]
        score = normal_score(scheme, np.r_[values[flags], values[~flags]], 0)
        assert special.ndtr(-score) > 0.5 * (rank + 1) / len(totals)


@pytest.mark.parametrize(("marked", "in_arm"), [(2, 2), (10, 5), (100, 14), (1000, 68)])
def test_the_tail_of_a_count_is_the_hypergeometric(marked, in_arm):
    values = np.zeros(2000)
    values[:in_arm] = 1
    values[100 : 100 + marked - in_arm] = 1
    score = normal_score(Scheme(np.array([[100, 1900]])), values, 0)
    exact = stats.hypergeom(2000, marked, 100)
    assert exact.sf(in_arm) < special.ndtr(-score) < 1.2 * exact.sf(in_arm - 1)


def test_values_that_differ_by_round_off_alone_are_no_evidence():
    assert normal_score(Scheme(np.array([[8, 32]])), np.full(40, 1 - 108 / 120), 1) == 0


@pytest.mark.slow
def test_clean_fits_are_seldom_warned_of():
    rng = np.random.default_rng(0)
    region = np.minimum(rng.geometric(0.3, 120), 12)
    is_lost = rng.random(4800) < np.repeat(rng.beta(0.2, 3, 120), 40)
    rare = 1.0 * (rng.random(4800) < 0.005)
    failures = 0
    for seed in range(600):
        data = market(seed=seed, buyer_fraction=0.1, seller_fraction=0.2)
        data = data.assign(region=region[data["buyer"]], rare=rare, y=data["y"].mask(is_lost))
        model = model_of(data, ["C(region)", "rare", "female"], **DROP)
        failures += any(check.failed for check in model._state.checks)
    assert failures <= 6


@pytest.mark.slow
def test_the_readmes_examples_pass_every_check(monkeypatch, tmp_path):
    checks = []

    def recording(*arguments):
        checks.extend(check_design(*arguments))
        return tuple(checks[-4:])

    for module in ("analysis", "scorecard_fit"):
        monkeypatch.setattr(f"twoway_reg.pipeline.{module}.check_design", recording)
    readme = Path(__file__).parents[2] / "README.rst"
    monkeypatch.chdir(tmp_path)
    doctest.testfile(str(readme), module_relative=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert checks
    assert not any(check.failed for check in checks)


# The advice


def covers(results, truth=0.0):
    with quiet():
        total = results.effects().loc["total"]
    return total["conf_low"] <= truth <= total["conf_high"]


@pytest.mark.thorough
def test_naming_the_strata_mends_what_fixed_effects_do_not():
    """The effect is 6 in a third of the market, which has most of the treated buyers."""
    errors = []
    for seed in range(20):
        data = unequal_districts(seed).eval("y = y + wb * ws * 6 * (district == 0)")
        with_dummies = fit(f"{SATURATED} + C(district)", data)
        with_strata = fit(SATURATED, data, buyer_strata="district")
        errors.append(
            [each.effects()["estimate"]["total"] - 2 for each in (with_dummies, with_strata)]
        )
    with_dummies, with_strata = np.mean(errors, axis=0)
    assert with_dummies > 0.4
    assert abs(with_strata) < 0.15


@pytest.mark.slow
def test_naming_the_clusters_mends_what_removing_their_dummies_does_not():
    level = np.random.default_rng(0).normal(0, 2, 24)
    hits = []
    for seed in range(150):
        data = market(seed=seed, buyer_clusters="village")
        data["y"] += level[data["village"]]
        removed = fit(SATURATED, data, "guarded")
        hits.append(
            [covers(removed), covers(fit(SATURATED, data, "guarded", buyer_clusters="village"))]
        )
    removed, named = np.mean(hits, axis=0)
    assert removed < 0.8
    assert named >= 0.92


def test_dummies_for_whole_groups_name_the_clusters():
    data = market(buyer_clusters="village")
    with pytest.raises(DesignError, match=r"24 levels was assigned as a whole.*buyer_clusters="):
        model_of(data, ["C(village)"])
    with pytest.raises(DesignError, match=r"Remove it: .* allow for buyer cluster effects"):
        model_of(data, ["C(village)"], buyer_clusters="village")
    dummies = pd.get_dummies(data["village"], prefix="v", drop_first=True, dtype=float)
    with pytest.raises(DesignError, match="buyer_clusters="):
        model_of(data.join(dummies), list(dummies))


@pytest.mark.slow
def test_splitting_the_people_mends_the_intervals():
    level = np.random.default_rng(0).normal(size=40)
    hits = []
    for seed in range(300):
        data = same_people(seed)
        data["y"] = 0.2 * data["y"] + level[data["buyer"]] + level[data["seller"]]
        is_buyer = np.random.default_rng(10**6 + seed).permutation(40) < 20
        split = data[is_buyer[data["buyer"]] & ~is_buyer[data["seller"]]]
        whole = fit(SATURATED, data, "guarded", absent="exclude")
        hits.append([covers(whole), covers(fit(SATURATED, split, "guarded"))])
    whole, split = np.mean(hits, axis=0)
    assert whole < 0.9
    assert split >= 0.93


def test_removing_a_product_gives_the_effect():
    data = with_product()
    assert not covers(fit(f"{SATURATED} + female + Df", data, "guarded"), 2)
    assert covers(fit(f"{SATURATED}*female", data, "guarded"), 2)


def test_filling_in_both_ways_bounds_the_effect():
    data = lost_in_one_cell()
    assert not covers(fit(SATURATED, data, "guarded", **DROP))
    ends = []
    for fill in (market()["y"].max(), market()["y"].min()):
        results = fit(f"y.fillna({fill}) ~ C(wb)*C(ws)", data, "guarded")
        assert not failed_checks(results)
        ends.append(results.effects()["estimate"]["total"])
    assert ends[0] < fit(SATURATED, market()).effects()["estimate"]["total"] < ends[1]
