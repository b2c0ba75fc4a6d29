"""The launch effect, against reference values, markets solved exactly, and a slow search."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, caught, close, fit, sales_grid
from scipy import optimize

from twoway_reg import DesignError, Ratio, scorecard
from twoway_reg.inference.extrapolation import distance_to_no_effect, launch_effect, launch_range

pytestmark = pytest.mark.filterwarnings("ignore::twoway_reg.InferenceWarning")

REFERENCE = pd.read_csv(DATA / "lifts.csv").query("effect == 'launch'")
SALES = sales_grid()


@pytest.mark.parametrize("expected", list(REFERENCE.itertuples()))
def test_the_reference_values(expected):
    launch = fit(expected.formula, SALES, "guarded", decompose=expected.decompose).launch()
    assert list(launch.index) == ["launch", "buyer_test", "seller_test"]
    assert list(launch.columns) == ["estimate", "p_value", "conf_low", "conf_high"]
    close(launch.loc["launch", "estimate"], expected.estimate)
    ends = launch.loc["launch", ["conf_low", "conf_high"]]
    close(ends, [expected.conf_low, expected.conf_high], atol=1e-4)


@pytest.mark.parametrize(
    "keywords", [{}, {"buyer_strata": "bstratum", "seller_strata": "sstratum"}]
)
def test_the_one_sided_tests_are_contrasts_with_unweighted_shares(keywords):
    results = fit("sales ~ C(wb)*C(ws)", SALES, "refined", **keywords)
    totals = SALES.groupby(["wb", "ws"])["sales"].sum()
    e_s = totals[0, 1] / (totals[0, 1] + totals[0, 0])
    e_b = totals[1, 0] / (totals[1, 0] + totals[0, 0])
    direct = np.array([1, -1, -1, 1])
    weights = direct + np.array([[0, 1, 0, -1], [0, 0, 1, -1]]) / [[e_s], [e_b]]

    means = results.cell_means()["estimate"].to_numpy()
    linearized = results.contrast(weights / means)
    half_lengths = linearized["conf_high"] - linearized["estimate"]
    tests = results.launch().iloc[1:]
    close(np.log1p(tests["estimate"]), weights @ np.log(means))
    close(np.log1p(tests["conf_high"]), weights @ np.log(means) + half_lengths)


def market_in_balance(appeal, c, o):
    """Return each pair's appeal times two factors, which fall as a unit's volume rises."""
    buyer_factor = np.ones((len(appeal), 1))
    seller_factor = np.ones(appeal.shape[1])
    for _ in range(200):
        buyer_factor = (appeal * seller_factor).mean(axis=1, keepdims=True) ** -c
        seller_factor = (appeal * buyer_factor).mean(axis=0) ** -o
    return appeal * buyer_factor * seller_factor


@pytest.mark.parametrize(("c", "o"), [(0, 0), (0.7, 0), (0, 0.4), (0.6, 0.7), (-0.2, 0)])
@pytest.mark.parametrize("effect", [0.001, -0.001])
def test_it_is_right_to_first_order_where_sides_are_limited(c, o, effect):
    wb = (np.arange(12) < 6).astype(int)
    ws = (np.arange(12) < 4).astype(int)
    grid = pd.MultiIndex.from_product([range(12)] * 2, names=["buyer", "seller"]).to_frame(False)
    grid["wb"] = wb[grid["buyer"]]
    grid["ws"] = ws[grid["seller"]]

    def run(buyers, sellers):
        return market_in_balance(1 + effect * np.outer(buyers, sellers), c, o)

    everyone = np.ones(12)
    buyer_test = run(wb, everyone)
    seller_test = run(everyone, ws)
    truths = [
        run(everyone, everyone).mean() - 1,
        buyer_test[0].mean() / buyer_test[-1].mean() - 1,
        seller_test[:, 0].mean() / seller_test[:, -1].mean() - 1,
    ]
    launch = fit("y ~ wb*ws", grid.assign(y=run(wb, ws).ravel())).launch()
    close(launch["estimate"], truths, rtol=0.005)
    close(launch["conf_low"], launch["estimate"])  # There is no noise.
    assert (launch["p_value"] == 0).all()


@pytest.mark.parametrize(
    ("point", "expected"),
    [([0, 0.2, -0.1], 0.1), ([1, -1, -1], 0), ([1, -2, -3], -3), ([1, 0.5, -0.5], 1), ([0] * 3, 0)],
)
def test_the_corners_of_the_formula(point, expected):
    close(launch_effect(np.array(point, float)), expected)


def random_ellipsoid(seed):
    """A point among the kinks, and a matrix whose axes differ as those of an experiment do."""
    rng = np.random.default_rng(seed)
    point = rng.normal() * np.r_[1, -rng.uniform(-0.3, 1.3, 2)]
    root = rng.normal(size=(3, 3)) * rng.lognormal(-1.5, 1, 3)
    return point, root


@pytest.mark.parametrize(
    "seed", [0, 1, *[pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 60)]]
)
def test_the_range_is_that_of_a_slower_search(seed):
    point, root = random_ellipsoid(seed)
    directions = np.random.default_rng(seed).normal(size=(100_000, 3))

    def on_ellipsoid(direction):
        unit = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
        return launch_effect(point + unit @ root.T)

    ends = []
    for sign in (1, -1):
        start = directions[(sign * on_ellipsoid(directions)).argmin()]
        options = {"xatol": 1e-7, "fatol": 1e-9}
        polished = optimize.minimize(
            lambda u, sign=sign: sign * on_ellipsoid(u),
            start,
            method="Nelder-Mead",
            options=options,
        )
        ends.append(sign * polished.fun)
    close(launch_range(point, root @ root.T, 1.0), ends, atol=1e-4 * (ends[1] - ends[0]))


@pytest.mark.parametrize(
    "seed", [*range(8), *[pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 200)]]
)
def test_the_range_reaches_zero_at_the_distance_of_the_test(seed):
    point, root = random_ellipsoid(seed)
    distance = distance_to_no_effect(point, root @ root.T)
    assert np.prod(launch_range(point, root @ root.T, 0.99 * distance)) > 0
    assert np.prod(launch_range(point, root @ root.T, 1.01 * distance)) < 0


def test_the_p_value_is_the_alpha_at_which_an_interval_ends_at_zero():
    results = fit("sales ~ C(wb)*C(ws) + past", SALES, "guarded")
    for name, p_value in results.launch()["p_value"].items():
        ends = results.launch(p_value).loc[name, ["conf_low", "conf_high"]]
        assert ends.abs().min() < 1e-6


@pytest.mark.parametrize(
    ("factor", "warns"), [(1.45, False), (1.55, True), (0.7, False), (0.6, True)]
)
def test_a_large_direct_effect_is_doubted(factor, warns):
    means = SALES.groupby(["wb", "ws"])["sales"].transform("mean")
    data = SALES.assign(y=SALES["sales"] / means * factor ** (SALES["wb"] * SALES["ws"]))
    _, warnings = caught(fit("y ~ wb*ws", data, "guarded").launch)
    assert (f"the direct effect on a treated pair is {factor - 1:+.0%}" in warnings) == warns


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (SALES.assign(wb=SALES["buyer"] % 3), {}, "two arms on each side"),
        (SALES[1:], {"absent": "exclude"}, "every buyer-seller pair"),
    ],
)
def test_a_fit_refuses_and_a_scorecard_says_why(data, keywords, message):
    with pytest.raises(DesignError, match=message):
        fit("sales ~ C(wb)*C(ws)", data, **keywords).launch()
    launch, warnings = caught(scorecard(data, ["sales", "past"], **keywords).launch)
    assert launch.shape == (6, 5)
    assert launch.isna().all(axis=None)
    assert "Metrics 'sales', 'past'. There is no answer." in warnings
    assert message in warnings


def with_levels(levels, noise):
    """Return an experiment with these four cell means, and this share of the reference's noise."""
    means = SALES.groupby(["wb", "ws"])["sales"].transform("mean")
    cell = 3 - 2 * SALES["wb"] - SALES["ws"]
    return SALES.assign(y=np.array(levels)[cell] * (1 + noise * (SALES["sales"] / means - 1)))


@pytest.mark.parametrize(
    ("levels", "side"),
    [([1.1, 1.1, 1, 1], "buyer"), ([0.9, 1, 0.9, 1], "seller"), ([1.2, 0.95, 1.02, 1], None)],
)
def test_a_treatment_that_acts_through_one_side_alone_is_doubted(levels, side):
    results = fit("y ~ wb*ws", with_levels(levels, 0.05), "guarded")
    _, warnings = caught(results.launch)
    assert ("spillover is too large" in warnings) == (side is not None)
    if side is not None:
        assert f"For launch, buyer_test, seller_test: the {side} spillover" in warnings


def test_a_very_short_interval_is_told_how_much_more_to_allow():
    """With half treated and limited buyers, the true launch effect is 0."""
    data = SALES.assign(wb=SALES["buyer"] % 2, ws=SALES["seller"] % 2)
    level = (1 + 0.25 * data["wb"] * data["ws"]) / (1 + 0.125 * data["wb"])
    noise = np.random.default_rng(0).normal(size=len(data))
    launch, warnings = caught(fit("y ~ wb*ws", data.assign(y=level + noise / 100)).launch)
    assert launch.loc["launch", "conf_high"] < 0 < launch.loc["launch", "conf_high"] + 0.011
    assert "Allow about 1.1 percentage points more" in warnings
    assert "Allow" not in caught(fit("y ~ wb*ws", data.assign(y=level + noise / 2)).launch)[1]


def test_between_blocks_it_needs_four_blocks():
    def strip_plot(blocks):
        data = SALES[(SALES["buyer"] // 2 == SALES["seller"] // 2) & (SALES["buyer"] < 2 * blocks)]
        data = data.assign(wb=data["buyer"] % 2, ws=data["seller"] % 2, block=data["buyer"] // 2)
        return fit("sales ~ wb*ws", data, "between_blocks", blocks="block")

    assert strip_plot(4).launch().notna().all(axis=None)
    assert strip_plot(3).lifts().notna().all(axis=None)
    with pytest.raises(DesignError, match="at least four"):
        strip_plot(3).launch()


def test_a_spillover_with_no_variance_casts_no_doubt_on_the_launch_effect():
    data = SALES.assign(y=SALES.groupby("buyer")["sales"].transform("mean"))
    launch, warnings = caught(fit("y ~ wb*ws", data, "guarded").launch)
    assert launch.loc["launch", "conf_low"] < launch.loc["launch", "conf_high"]
    assert warnings.startswith("For seller_test: the estimated variance is zero")


def test_a_ratio_has_no_launch_effect_and_the_other_metrics_stand():
    card = scorecard(SALES, {"growth": Ratio("sales", "past"), "sales": "sales"})
    launch, warnings = caught(card.launch)
    assert launch.loc["growth"].isna().all(axis=None)
    close(launch.loc["sales", "p_adjusted"], launch.loc["sales", "p_value"])
    assert "Metric 'growth'. There is no answer. The launch effect needs a sum" in warnings
    with pytest.raises(DesignError, match="alpha"):
        card.launch(alpha=95)
