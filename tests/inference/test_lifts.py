"""Lifts, against reference values, the definition written out, and their scaling property."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import (
    DATA,
    EVERYTHING,
    caught,
    close,
    designed,
    fit,
    in_cities,
    marketplace,
    quiet,
    sales_grid,
)
from literal import EFFECTS, Literal

from twoway_reg import DesignError, Ratio, scorecard

pytestmark = pytest.mark.filterwarnings("ignore::twoway_reg.InferenceWarning")

REFERENCE = pd.read_csv(DATA / "lifts.csv").query("effect != 'launch'")
ENDS = ["estimate", "conf_low", "conf_high"]
SHARED = "sales ~ C(wb)*C(ws) + past"
SALES = sales_grid()


def log_errors(lifts):
    return lifts["std_error"] / (1 + lifts["estimate"])


def cell_of(data):
    return (3 - 2 * data["wb"] - data["ws"]).to_numpy()


def defined_levels(right, data, **design):
    """Return m and (A diag(1 / m))^-1, from one dense regression for each column of A."""
    columns = []
    for cell in range(4):
        literal = Literal(right, data.assign(y=data["y"] * (cell_of(data) == cell)), **design)
        columns.append(literal.at_cells @ literal.params)
    matrix = np.transpose(columns)
    levels = 1 / np.linalg.solve(matrix, np.ones(4))
    return levels, np.linalg.inv(matrix / levels)


@pytest.mark.parametrize(("key", "expected"), list(REFERENCE.groupby(["formula", "decompose"])))
def test_the_reference_values(key, expected):
    formula, decompose = key
    lifts = fit(formula, SALES, "guarded", decompose=decompose).lifts()
    assert list(lifts.index) == list(expected["effect"])
    close(lifts[["estimate", "df"]], expected[["estimate", "df"]])
    # SciPy 1.10's quantiles of t have about eight digits.
    close(1 + lifts[ENDS], 1 + expected[ENDS])


@pytest.mark.parametrize(
    ("right", "strata", "clusters"),
    [
        ("wb*ws*age + x", ("bstratum", "sstratum"), (None, None)),
        pytest.param("wb*ws + x + age", (None, None), (None, None), marks=pytest.mark.slow),
        pytest.param(
            "wb*ws + wb*x", (None, None), ("bcluster", "scluster"), marks=pytest.mark.slow
        ),
    ],
)
def test_the_definition_written_out(right, strata, clusters):
    grid, _ = designed(1)
    design = {"strata": strata, "clusters": clusters}
    levels, sensitivity = defined_levels(right, grid, **design)
    rescaled = Literal(right, grid.assign(y=grid["y"] / levels[cell_of(grid)]), **design)
    close(rescaled.at_cells @ rescaled.params, np.ones(4))
    rows = EFFECTS @ sensitivity @ rescaled.at_cells

    results = fit(f"y ~ {right}", grid, **dict(zip(EVERYTHING, strata + clusters, strict=True)))
    lifts = results.lifts()
    close(np.log1p(lifts["estimate"]), EFFECTS @ np.log(levels))
    close(log_errors(lifts) ** 2, [rescaled.optimized(row) for row in rows])
    refined = results.get_robustcov_results("refined").lifts()
    close(
        np.transpose([log_errors(refined) ** 2, refined["df"]]), list(map(rescaled.refined, rows))
    )

    matrix = rescaled.sandwich("buyer_c") + rescaled.sandwich("seller_c")
    matrix -= rescaled.sandwich("buyer_c", "seller_c")
    twoway = results.get_robustcov_results("twoway").lifts()
    close(log_errors(twoway) ** 2, np.diag(rows @ matrix @ rows.T))


def test_with_no_covariates_they_are_a_poisson_regressions():
    poisson = smf.poisson("sales ~ wb*ws", SALES).fit(disp=0, tol=1e-14)
    matrix = 0
    pairs = SALES["buyer"] * 100 + SALES["seller"]
    for sign, groups in ((1, SALES["buyer"]), (1, SALES["seller"]), (-1, pairs)):
        options = {"groups": groups, "use_correction": False}
        clustered = poisson.model.fit(poisson.params, disp=0, cov_type="cluster", cov_kwds=options)
        matrix += sign * clustered.cov_params().to_numpy()
    rows = np.array([[0, 1, 1, 1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    lifts = fit("sales ~ wb*ws", SALES, "twoway").lifts()
    close(np.log1p(lifts["estimate"]), rows @ poisson.params)
    close(log_errors(lifts)[:3] ** 2, np.diag(rows @ matrix @ rows.T)[:3])


def random_analysis(seed):
    """Return a grid with two positive outcomes, and a scorecard's keywords, chosen by the seed."""
    rng = np.random.default_rng(seed)
    design = ["plain", "nested", "blocks", "three arms", "excluded", "strata"][seed % 6]
    adjustment = ["none", "fisher", "lin", "history", "decomposed"][seed % 5]
    grid, rosters = designed(seed, density=0.8)
    keywords = {"cov_type": ["guarded", "twoway", "refined", "optimized"][seed // 2 % 4]}
    if design == "nested":
        keywords |= EVERYTHING
    elif design == "strata":
        keywords |= {"buyer_strata": "bstratum"}
    elif design == "blocks":
        grid, _ = in_cities(grid, rosters)
        keywords |= {"blocks": "city"}
    elif design == "three arms":
        grid["wb"] = grid["buyer"] % 3
    grid["d"] = rng.poisson(2 + grid["y"])

    if design == "excluded" and adjustment != "decomposed":
        grid = grid[rng.random(len(grid)) < 0.8]
        keywords |= {"absent": "exclude"}
    if adjustment == "history":
        past = grid.filter(["buyer", "seller", "city", "y", "d"])
        noise = rng.exponential(size=(2, len(past)))
        keywords["history"] = past.assign(y=past["y"] + noise[0], d=past["d"] + noise[1])
    elif adjustment != "none":
        keywords["covariates"] = ["x", "size"]
        keywords["adjust"] = "lin" if adjustment == "lin" else "fisher"
        keywords["decompose"] = adjustment == "decomposed"
    return grid, keywords


@pytest.mark.parametrize(
    "seed", [*range(6), *[pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 120)]]
)
def test_multiplying_a_cell_multiplies_the_lift_and_its_interval(seed):
    grid, keywords = random_analysis(seed)
    metrics = {"y": "y", "ratio": Ratio("y", "d")}
    rng = np.random.default_rng(seed)
    factors = {name: rng.lognormal(0, 1, (grid["wb"].max() + 1, 2)) for name in ("y", "d")}
    scaled = grid.copy()
    for name, by_cell in factors.items():
        scaled[name] = grid[name] * by_cell[grid["wb"], grid["ws"]]
    before = scorecard(grid, metrics, **keywords).lifts()
    after = scorecard(scaled, metrics, **keywords).lifts()

    assert before.notna().all(axis=None)
    for metric, by_cell in (("y", factors["y"]), ("ratio", factors["y"] / factors["d"])):
        expected = []
        for arm in range(len(by_cell) - 1, 0, -1):
            cells = [by_cell[arm, 1], by_cell[arm, 0], by_cell[0, 1], by_cell[0, 0]]
            expected.extend(np.exp(EFFECTS @ np.log(cells)))
        close(1 + after.loc[metric, ENDS], (1 + before.loc[metric, ENDS]).mul(expected, axis=0))
    close(after["df"], before["df"])


@pytest.mark.parametrize("formula", ["sales ~ C(wb)*C(ws)", SHARED])
@pytest.mark.parametrize("factor", [1e-5, 1e5])
def test_an_extreme_lift_keeps_its_digits(formula, factor):
    scaled = SALES.assign(sales=SALES["sales"] * np.where(cell_of(SALES) == 0, factor, 1))
    before = fit(formula, SALES, "guarded").lifts()
    after = fit(formula, scaled, "guarded").lifts()
    close(log_errors(after), log_errors(before))


def test_an_outcome_far_from_zero_has_the_tests_of_its_absolute_effects():
    results = fit(SHARED, SALES.assign(sales=SALES["sales"] + 1e9))
    close(results.lifts()["statistic"], results.effects()["statistic"], 1e-5)


def test_weights_that_are_round_off_bring_no_cell_into_the_pool():
    """A seller's covariate has one mean in both cells of the buyer spillover."""
    data = SALES.assign(size=SALES.groupby("seller")["past"].transform("mean"))
    formula = "sales ~ C(wb)*C(ws) + size"
    levels, _ = defined_levels("wb*ws + x", data.assign(y=data["sales"], x=data["size"]))
    rescaled = data.assign(sales=data["sales"] / levels[cell_of(data)])
    expected = fit(formula, rescaled, "guarded").effects().loc["buyer_spillover"]
    lift = fit(formula, data, "guarded").lifts().loc["buyer_spillover"]
    control_mean = rescaled.loc[rescaled["ws"] == 0, "sales"].mean()
    close(log_errors(lift), expected["std_error"] / control_mean)
    close(lift["df"], expected["df"])


def test_the_columns_agree_with_one_another():
    results = fit(SHARED, SALES, "guarded")
    lifts = results.lifts()
    assert list(lifts.columns) == list(results.effects().columns)
    close(lifts["statistic"], np.log1p(lifts["estimate"]) / log_errors(lifts))
    at_its_p_value = results.lifts(alpha=lifts.loc["total", "p_value"])
    close(at_its_p_value.loc["total", "conf_low"], 0, atol=1e-8)


def test_a_ratios_lift_is_its_numerators_over_its_denominators():
    data = SALES.assign(visits=np.ceil(SALES["sales"] + SALES["x"] ** 2), two=2.0)
    metrics = ["sales", "visits", Ratio("sales", "visits"), Ratio("sales", "two")]
    lifts = scorecard(data, metrics, covariates="past").lifts().drop(columns="p_adjusted")
    growth = 1 + lifts["estimate"]
    close(growth["sales / visits"], growth["sales"] / growth["visits"])
    close(lifts.loc["sales / two"], lifts.loc["sales"])


@pytest.mark.slow
def test_a_ratios_variance_is_that_of_the_difference_of_two_logarithms():
    """With a shared slope it omits a product of two errors, and so is close but not exact."""
    data = SALES.assign(visits=np.ceil(SALES["sales"] + SALES["x"] ** 2), x=SALES["past"])
    for right, covariates, tolerance in (("wb*ws", [], 1e-8), ("wb*ws + x", ["x"], 0.03)):
        influence = 0
        for sign, name in ((1, "sales"), (-1, "visits")):
            levels, sensitivity = defined_levels(right, data.assign(y=data[name]))
            part = Literal(right, data.assign(y=data[name] / levels[cell_of(data)]))
            rows = EFFECTS @ sensitivity @ part.at_cells
            influence += sign * pd.DataFrame(part.z @ part.bread @ rows.T * part.u[:, None])
        variance = -(influence**2).sum()
        for side in ("buyer", "seller"):
            variance += (influence.groupby(data[side]).sum() ** 2).sum()
        card = scorecard(data, Ratio("sales", "visits"), covariates=covariates, cov_type="twoway")
        close(log_errors(card.lifts()), np.sqrt(variance), tolerance)


@pytest.mark.parametrize("cov_type", ["guarded", "optimized", "twoway"])
def test_a_scorecard_has_each_metrics_own_lifts_and_launch(cov_type):
    metrics = ["sales", "np.sqrt(sales)"]
    card = scorecard(SALES, metrics, covariates="past", cov_type=cov_type)
    results = fit(SHARED, SALES, cov_type)
    for table, expected in ((card.lifts(), results.lifts()), (card.launch(), results.launch())):
        assert table.index.names == ["metric", "effect"]
        close(table.loc["sales"].drop(columns="p_adjusted"), expected)
        first_rows = table.xs(expected.index[0], level="effect")
        assert first_rows["p_adjusted"].min() == min(2 * first_rows["p_value"].min(), 1)


@pytest.mark.parametrize("cov_type", ["guarded", "twoway"])
def test_a_subgroups_lifts_are_those_of_its_own_fit(cov_type):
    lifts = fit(SHARED, SALES, cov_type, subgroups="bstratum").lifts(by="bstratum")
    for level, rows in SALES.groupby("bstratum"):
        close(lifts.loc[level], fit(SHARED, rows, cov_type).lifts())


def test_the_relative_subgroup_test_ignores_size_and_finds_a_different_lift():
    grid, _, _ = marketplace(1, 120, 60, density=1.0)
    grid["heavy"] = grid["age"] > 40
    treated = grid["wb"] * grid["ws"]

    def test(outcome, **keywords):
        results = fit("y ~ wb*ws + x", grid.assign(y=outcome), "guarded", subgroups="heavy")
        return results.subgroup_test("heavy", **keywords)

    same_lift = np.random.default_rng(0).gamma(4, 1 + grid["x"]) * (1 + 0.3 * treated)
    larger = same_lift * np.where(grid["heavy"], 10, 1)
    close(test(larger, relative=True), test(same_lift, relative=True))
    assert test(larger).loc["total", "p_value"] < 1e-6
    assert test(larger, relative=True).loc["total", "p_value"] > 0.05
    other_lift = larger * (1 + 0.3 * treated * grid["heavy"])
    assert test(other_lift, relative=True).loc["total", "p_value"] < 1e-6


def test_the_relative_subgroup_test_is_the_absolute_one_on_linearized_outcomes():
    data = SALES.assign(cell=cell_of(SALES))
    means = data.groupby(["bstratum", "cell"])["sales"].transform("mean")
    data["linearized"] = np.log(means) + data["sales"] / means
    card = scorecard(data, ["sales", "linearized"], subgroups="bstratum")
    relative = card.subgroup_test("bstratum", relative=True).loc["sales"]
    close(relative, card.subgroup_test("bstratum").loc["linearized"])
    with pytest.raises(DesignError, match="relative="):
        card.subgroup_test("bstratum", relative="yes")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("sales ~ wb + ws", "a mean for every cell"),
        ("I(sales * (cell != 0)) ~ wb*ws + past", r"is zero in the cell \(wb=1, ws=1\)"),
        ("I(sales * (cell < 2)) ~ wb*ws*past", r"is zero in the cell \(wb=0, ws=1\)"),
        ("np.where(cell == 0, -sales, sales) ~ wb*ws", r"is negative in the cell \(wb=1, ws=1\)"),
        ("I(-sales) ~ wb*ws + past", "Change the outcome's sign"),
        ("I(0 * sales) ~ wb*ws", "is zero"),
    ],
)
def test_a_fit_with_no_lifts_refuses(formula, message):
    results = fit(formula, SALES.assign(cell=cell_of(SALES)), subgroups="bstratum")
    for call in (results.lifts, results.launch, lambda: results.lifts(by="bstratum")):
        with pytest.raises(DesignError, match=message):
            call()
    with pytest.raises(DesignError, match=message):
        results.subgroup_test("bstratum", relative=True)


def test_a_metric_or_a_subgroup_with_no_lifts_gets_nan_and_a_reason():
    first_level = SALES["bstratum"].min()
    data = SALES.assign(patchy=SALES["sales"].mask(SALES.eval("bstratum == @first_level & wb"), 0))
    metrics = {"sales": "sales", "cost": "I(-sales)", "patchy": "patchy"}
    card = scorecard(data, metrics, subgroups="bstratum")
    lifts, warnings = caught(card.lifts)
    assert lifts.loc["cost"].isna().all(axis=None)
    assert lifts.drop(index="cost").notna().all(axis=None)
    assert "Metric 'cost'. There is no answer. A lift needs a positive level" in warnings

    lifts, warnings = caught(lambda: card.lifts(by="bstratum"))
    has_answer = lifts.loc["patchy", "estimate"].notna().groupby("bstratum").all()
    assert list(has_answer) == [level != first_level for level in has_answer.index]
    assert f"'patchy'. In the subgroup bstratum={first_level!r}: There is no answer" in warnings
    with pytest.raises(DesignError, match="alpha"):
        card.lifts(alpha=5)


def test_an_outcome_of_both_signs_near_zero_is_doubted():
    means = SALES.groupby(["wb", "ws"])["sales"].transform("mean")
    results = fit("y ~ wb*ws", SALES.assign(y=SALES["sales"] - 0.9 * means), "guarded")
    assert "has both signs" in caught(results.lifts)[1]
    assert caught(fit("sales ~ wb*ws", SALES, "guarded").lifts)[1] == ""
    card = scorecard(SALES.assign(y=SALES["sales"] - 0.9 * means), Ratio("sales", "y"))
    assert "has both signs" in caught(card.lifts)[1]


def test_an_exact_lift_has_no_error_and_says_so():
    data = SALES.assign(sales=SALES["past"] * (1 + 0.2 * SALES["wb"] * SALES["ws"]))
    lifts, warnings = caught(fit(SHARED, data, "guarded").lifts)
    close(lifts[ENDS], np.outer([0.2, 0, 0, 0.2], np.ones(3)))
    assert list(lifts["p_value"]) == [0, 1, 1, 0]
    assert "variance is zero" in warnings


def test_an_estimator_with_no_variance_for_a_lift_says_so():
    results = fit("sales ~ wb*ws", SALES, "liu")
    lifts, warnings = caught(results.lifts)
    assert list(lifts["std_error"].notna()) == [False, True, True, False]
    assert "For total, interaction: cov_type='liu' has no variance" in warnings
    with quiet(), pytest.raises(DesignError, match="guarded"):
        results.launch()
