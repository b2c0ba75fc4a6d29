"""Advice on covariates, lifts, arms and ids in planning, and on strata that are too small."""

import uuid

import numpy as np
import pandas as pd
import pytest
from calls import PAST, B, G, S, card, grid, lazy
from helpers import caught, close

from twoway_reg import DesignError, InferenceWarning, Population, TwoSidedOLS, assign, power

pytestmark = pytest.mark.usefixtures("few_placebos")

COLUMNS = G.assign(
    square=G["x"] ** 2, product=G["x"] * G["age"], total=G["x"] + G["age"], gap=G["x"] - G["age"]
)
LEAVE_OUT = "may leave out buyer_strata="


def plan(covariates, data=COLUMNS):
    return caught(lambda: power(data, "y", covariates=covariates))


def crossed(buyers, sellers=12, seed=0):
    """A grid with a random outcome, for a roster of assigned buyers."""
    others = pd.DataFrame({"seller": range(sellers), "ws": np.arange(sellers) % 2})
    data = buyers.merge(others, how="cross")
    return data.assign(y=np.random.default_rng(seed).normal(size=len(data)))


def in_strata(*arms):
    """A roster with one stratum for each text of arms, such as "0011"."""
    rows = [(g, int(arm)) for g, text in enumerate(arms) for arm in text]
    return pd.DataFrame(rows, columns=["g", "wb"]).rename_axis("buyer").reset_index()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("entry", "columns"),
    [("x**2", ["square"]), ("x*x", ["square"]), ("x - age", ["gap"]), ("x:age", ["product"])],
)
def test_a_plan_and_a_scorecard_read_an_entry_alike(entry, columns):
    table, message = plan([entry])
    close(table, plan(columns)[0])
    assert "scorecard" not in message
    close(card("y", COLUMNS, covariates=[entry]), card("y", COLUMNS, covariates=columns))


@pytest.mark.thorough
@pytest.mark.parametrize(("entry", "columns"), [("1", []), ("C(region) - 1", ["region"])])
def test_a_plan_passes_over_a_formulas_intercept(entry, columns):
    close(plan([entry])[0], plan(columns)[0])


@pytest.mark.parametrize(("entry", "cause"), [("5", "a constant"), ("count()", "a covariate")])
def test_a_plan_does_not_pass_over_other_entries_with_no_column(entry, cause):
    with pytest.raises(DesignError, match=cause):
        plan([entry])


@pytest.mark.thorough
def test_a_plan_on_an_engine_and_a_population_square_too():
    table = lazy(COLUMNS)
    close(plan("x**2", table)[0], plan("square", table)[0])
    assert "as 2 covariates" in plan("x + age", table)[1]
    [square] = Population.from_history(G, "y", covariates="x**2").covariates.values()
    close(square, G.pivot(index="buyer", columns="seller", values="x") ** 2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("entry", "terms", "columns"),
    [
        ("x + age", ["x", "age"], ["x", "age"]),
        ("x + x**2", ["x", "I(x**2)"], ["x", "square"]),
        ("x*age", ["x", "age", "x:age"], ["x", "age", "product"]),
    ],
)
def test_a_plan_keeps_several_terms_and_says_how_to_agree(entry, terms, columns):
    table, message = plan([entry])
    close(table, plan(columns)[0])
    assert f"write {terms!r} for the former, or 'I({entry})'" in message
    one_column = COLUMNS.assign(one=G.eval(entry))
    for advice, meant in ((terms, columns), ([f"I({entry})"], ["one"])):
        table, message = plan(advice)
        assert "scorecard" not in message
        close(table, plan(meant, one_column)[0])
        close(card("y", COLUMNS, covariates=advice), card("y", one_column, covariates=meant))
    close(card("y", COLUMNS, covariates=entry), card("y", one_column, covariates="one"))


@pytest.mark.thorough
def test_a_plan_warns_of_a_lift_in_percent_or_of_a_logarithm():
    with pytest.warns(InferenceWarning, match=r"\+1,000%. If \+10% is meant, pass lift=0.1\."):
        power(G, "y", lift=10)
    with pytest.warns(InferenceWarning, match=r"pass lift=-0.05\."):
        power(G, "y", lift=-5)
    assert "is a share" not in caught(lambda: power(G, "y", lift=0.9))[1]
    assert "logarithmic" in caught(lambda: power(G, "np.log1p(y)", lift=0.1))[1]
    assert "logarithmic" not in caught(lambda: power(G, "np.log1p(y)"))[1]


@pytest.mark.thorough
def test_a_second_history_is_pointed_to_earlier():
    with pytest.raises(DesignError, match="as earlier=") as error:
        power(G, "y", history=PAST)
    assert isinstance(error.value, TypeError)
    earlier = PAST.assign(y=G["y"] + G["past"] / 10)
    adjusted = power(history=G, outcome="y", earlier=earlier)
    assert (adjusted["std_error"] < power(G, "y")["std_error"] / 5).all()


@pytest.mark.parametrize(
    ("shares", "keywords"),
    [
        ({"a": 1 / 3, "b": 1 / 3, "control": 1 / 3}, {}),
        ([0.33, 0.33, 0.33], {}),
        ({0: 0.5, 1: 0.25, 2: 0.25}, {"buyer_strata": "bcity"}),
    ],
)
def test_three_arms_are_named_as_the_cause(shares, keywords):
    with pytest.raises(DesignError, match=r"^buyer_fraction seems to give each arm's share"):
        assign(B.drop(columns="wb"), range(9), buyer_fraction=shares, seed=0, **keywords)


@pytest.mark.thorough
def test_three_arms_in_a_plan():
    with pytest.raises(DesignError, match=r"^seller_fraction seems to give each arm's share"):
        power(G, "y", seller_fraction={0: 0.5, 1: 0.25, 2: 0.25})
    assert "separate" in caught(lambda: power(G, "y", buyer_fraction=[1 / 3] * 3))[1]
    assert "separate" not in caught(lambda: power(G, "y", buyer_fraction=[0.2, 0.3, 0.5]))[1]


@pytest.mark.slow
def test_the_advice_on_three_arms_assigns_fairly_and_plans_rightly():
    rng = np.random.default_rng(0)
    outcomes = rng.normal(size=(900, 1)) + rng.normal(size=20) / 20 + rng.normal(size=(900, 20))
    arms = []
    totals = []
    for draw in range(1000):
        buyers, sellers = assign(range(900), range(20), buyer_fraction=1 / 3, seed=2 * draw)
        controls = buyers.loc[buyers["wb"] == 0, "buyer"]
        again, _ = assign(controls, range(20), buyer_fraction=0.5, seed=2 * draw + 1)
        arm = buyers["wb"].to_numpy().copy()
        arm[again.loc[again["wb"] == 1, "buyer"]] = 2
        assert np.bincount(arm).tolist() == [300, 300, 300]
        treated = sellers["ws"].to_numpy() == 1
        totals.append(
            outcomes[arm == 2][:, treated].mean() - outcomes[arm == 0][:, ~treated].mean()
        )
        arms.append(arm)
    in_third_arm = (np.array(arms) == 2).mean(axis=0)
    assert np.abs(in_third_arm - 1 / 3).max() < 5 * np.sqrt(2 / 9 / 1000)

    part = pd.DataFrame(outcomes[rng.permutation(900)[:600]]).stack()
    past = part.rename_axis(["buyer", "seller"]).reset_index(name="y")
    close(power(past, "y")["std_error"]["total"], np.std(totals), rtol=0.08)


@pytest.mark.parametrize(
    ("ids", "refused"),
    [
        (["u1", "u1 ", "u2", "u3"], True),
        (["\u00e9", "e\u0301", "u2", "u3"], True),
        (["1", "1.0", "2", "3"], True),
        (["u1", " ", "u2", "u3"], True),
        ([1e17, 2e17, 3e17, 4e17], True),
        (np.array([1, 2, 3, 2**25], dtype=np.float32), True),
        (["u1", "U1", "u2", "u3"], False),
        ([1.0, 2.0, 3.0, 4.0], False),
        ([uuid.UUID(int=k) for k in range(4)], False),
        (pd.Categorical(["a", "b", "c", "d"], ["a", "a ", "b", "c", "d"]), False),
    ],
)
def test_assign_warns_of_just_the_ids_that_a_fit_refuses(ids, refused):
    (buyers, sellers), message = caught(lambda: assign(ids, range(4), seed=0))
    assert ("A fit will refuse these buyer ids" in message) == refused
    data = buyers[["buyer"]].iloc[2:].merge(sellers[["seller"]], how="cross").assign(y=range(8))
    reading = {"buyers": buyers, "sellers": sellers, "absent": "zero"}
    if refused:
        with pytest.raises(DesignError, match="'buyer'"):
            TwoSidedOLS.from_formula("y ~ wb*ws", data, **reading)
    else:
        TwoSidedOLS.from_formula("y ~ wb*ws", data, **reading)


def test_a_generator_with_the_same_seed_repeats_the_draw_as_the_manual_says():
    buyers, _ = assign(range(100), range(4), seed=7)
    simulated = np.random.default_rng(7).random(100)
    assert simulated[buyers["wb"] == 1].max() < simulated[buyers["wb"] == 0].min()


@pytest.mark.parametrize(
    ("arms", "equal"),
    [
        (["01"] * 6, True),
        (["01", "0011", "000111"], True),
        (["001", "000011"], True),
        (["012", "001122"], True),
        (["01"] * 6 + ["011"], False),
        (["01"] * 6 + ["0"], False),
    ],
)
def test_only_equal_shares_may_leave_the_strata_out(arms, equal):
    with pytest.raises(DesignError) as error:
        grid(data=crossed(in_strata(*arms)), buyer_strata="g")
    assert (LEAVE_OUT in str(error.value)) == equal


def test_shares_need_be_equal_only_within_each_block():
    data = crossed(in_strata("01", "01", "001", "001")).assign(city=lambda d: d["g"] // 2)
    with pytest.raises(DesignError, match=f"stratum of a block .*{LEAVE_OUT}"):
        grid(data=data, buyer_strata="g", blocks="city")
    assert np.isfinite(grid(data=data, blocks="city").effects()["std_error"]).all()


@pytest.mark.parametrize(("second", "equal"), [("000111", True), ("000011", False)])
def test_a_subgroups_advice_follows_the_shares_of_the_whole_strata(second, equal):
    """The level "ends" has one buyer in each arm of each stratum, so its own shares are equal."""
    buyers = in_strata("000111", second)
    buyers["level"] = np.where(np.isin(buyers["buyer"] % 6, [0, 5]), "ends", "middle")
    fitted = grid(data=crossed(buyers), buyer_strata="g", subgroups="level")
    _, message = caught(lambda: fitted.effects(by="level"))
    assert "level='ends': There is no answer" in message
    assert (LEAVE_OUT in message) == equal


def test_planning_says_it_of_matched_pairs_too():
    buyers = in_strata(*["01"] * 6)
    with pytest.raises(DesignError, match=LEAVE_OUT):
        power(crossed(buyers), "y", buyer_strata="g")
    with pytest.raises(DesignError, match=LEAVE_OUT):
        assign(buyers.drop(columns="wb"), S[["seller"]], buyer_strata="g", seed=0)


def test_small_blocks_of_both_sides_are_named_at_once():
    buyers = in_strata("0011", "01", "0011", "001", "0011")
    sellers = in_strata("0011", "0011", "011", "0011", "0011")
    sellers = sellers.rename(columns={"buyer": "seller", "wb": "ws"})
    data = buyers.merge(sellers, on="g")
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    with pytest.raises(DesignError, match=r"3 are too small: g=1; g=3; g=2\.") as error:
        grid(data=data, blocks="g")
    assert "leave out" not in str(error.value)
    rest = data[data["g"].isin([0, 4])]
    expected = rest.groupby(["wb", "ws"])["y"].mean()[::-1]
    close(grid(data=rest, blocks="g").cell_means()["estimate"], expected)
    with pytest.raises(DesignError, match=r"2 are too small: g=1; g=3\."):
        assign(buyers.drop(columns="wb"), range(9), buyer_strata="g", seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("likeness", [0.0, 2.0])
def test_matched_pairs_keep_their_coverage_with_the_strata_left_out(likeness):
    """The effects vary by buyer, and the subgroup cuts across the pairs."""
    rng = np.random.default_rng(0)
    draws = 600
    buyers = pd.DataFrame({"buyer": range(120), "level": rng.integers(2, size=120)})
    buyers["base"] = likeness * rng.normal(size=60).repeat(2) + rng.normal(size=120)
    buyers["gain"] = 1 + buyers["level"] + rng.normal(size=120) / 2
    data = crossed(buyers, sellers=20)
    truth = np.array([buyers["gain"].mean(), buyers.query("level == 1")["gain"].mean()])
    covered = []
    for _ in range(draws):
        wb = (rng.integers(2, size=60).repeat(2) + buyers["buyer"].to_numpy()) % 2
        data["wb"] = wb[data["buyer"]]
        data["ws"] = (rng.permutation(20) % 2)[data["seller"]]
        observed = data.assign(y=data["y"] + data["base"] + data["gain"] * data["wb"] * data["ws"])
        fitted = grid(data=observed, subgroups="level")
        rows = pd.DataFrame([fitted.effects().iloc[0], fitted.effects(by="level").loc[1].iloc[0]])
        covered.append((rows["conf_low"] < truth) & (truth < rows["conf_high"]))
    coverage = np.mean(covered, axis=0)
    assert coverage.min() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / draws)
    if likeness:
        assert coverage.min() > 0.96
