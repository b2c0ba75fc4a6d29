"""The simulator: the same answers as a fit, honest counts, and Monte Carlo errors that hold."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from twoway_reg import (
    DesignError,
    InferenceWarning,
    Population,
    TwoSidedOLS,
    gaussian_population,
    marketplace_population,
    simulate,
)
from twoway_reg.planning.simulation.figures import DrawResult, RowResults

JOINT = ["total", "buyer_spillover", "seller_spillover"]


def assignments(population, seed):
    """The treated units are those with the smallest of PCG64's raw numbers."""
    first, stream = population.sample(seed=seed), np.random.PCG64(seed)
    counts = first.groupby("buyer").wb.max().sum(), first.groupby("seller").ws.max().sum()
    while True:
        keys = [stream.random_raw(units) for units in population.shape]
        yield [own.argsort().argsort() < count for own, count in zip(keys, counts, strict=True)]


def fits(population, adjust, cov_type, draws, seed):
    """Fit each of the simulator's assignments as a user would."""
    terms = {"none": "", "fisher": " + {}", "lin": "*({})"}[adjust.removeprefix("decomposed_")]
    formula = "y ~ C(wb)*C(ws)" + terms.format(" + ".join(population.covariates))
    data = population.sample(seed=seed)
    stream = assignments(population, seed)
    for draw, (wb, ws) in enumerate(itertools.islice(stream, draws)):
        if draw:
            data = data.assign(wb=1 * wb[data.buyer], ws=1 * ws[data.seller])
            cells = [(data.wb == p) & (data.ws == q) for p, q in population.outcomes]
            data["y"] = np.select(cells, [y.ravel() for y in population.outcomes.values()])
        model = TwoSidedOLS.from_formula(formula, data, decompose="decomposed" in adjust)
        yield model.fit(cov_type)


@pytest.mark.parametrize("cov_type", ["twoway", "optimized", "refined"])
@pytest.mark.parametrize("adjust", ["none", "fisher", "lin", "decomposed_fisher", "decomposed_lin"])
def test_draws_equal_a_users_fits(adjust, cov_type):
    market = marketplace_population(30, 24, seed=0)
    units = gaussian_population(30, 24, seed=0).covariates
    covariates = {"pair": market.covariates["x1"], "age": units["x1"], "size": units["x3"]}
    population = Population(market.outcomes, covariates, buyer_fraction=0.4)
    # A wide alpha, so that some intervals miss.
    table = simulate(population, draws=4, adjust=adjust, cov_type=cov_type, alpha=0.4, seed=7)
    table, truth = table.loc[adjust, cov_type], population.effects

    results = list(fits(population, adjust, cov_type, 4, seed=7))
    found = pd.concat([fit.effects(alpha=0.4) for fit in results]).join(truth)
    errors = (found.estimate - found.truth).groupby("effect")
    expected = {
        "bias": errors.mean(),
        "sd": errors.std(),
        "rmse": errors.apply(lambda error: np.sqrt((error**2).mean())),
        "length": (found.conf_high - found.conf_low).groupby("effect").mean(),
        "coverage": found.truth.between(found.conf_low, found.conf_high).groupby("effect").mean(),
        "power": (found.p_value < 0.4).groupby("effect").mean(),
    }
    for name, values in expected.items():
        assert_allclose(table.loc[values.index, name], values, rtol=1e-8, err_msg=name)

    for name, null in (("coverage", truth[JOINT]), ("power", 0 * truth[JOINT])):
        hypothesis = ", ".join(f"{effect} = {value:.15f}" for effect, value in null.items())
        rejected = np.mean([fit.wald_test(hypothesis).pvalue < 0.4 for fit in results])
        assert table.loc["joint", name] == (rejected if name == "power" else 1 - rejected)
    assert table.loc["joint", "sd"] == pytest.approx(np.linalg.norm(table.sd[JOINT]))


def test_joint_length_is_the_papers_mean_axis():
    population = gaussian_population(40, 30, seed=0)
    table = simulate(population, draws=3, cov_type="twoway", effects="joint", seed=0)
    # On (intercept, buyer, seller, interaction), the rows of the total and the two spillovers.
    rows = np.array([[0, 1, 1, 1], [0, 1, 0, 0], [0, 0, 1, 0]])
    volumes = [
        np.linalg.det(rows @ fit.cov_params().to_numpy() @ rows.T)
        for fit in fits(population, "none", "twoway", 3, seed=0)
    ]
    expected = 2 * np.sqrt(stats.chi2.ppf(0.95, 3)) * np.array(volumes) ** (1 / 6)
    assert table.length.item() == pytest.approx(expected.mean())


@pytest.mark.slow
def test_simulation_agrees_with_the_exact_covariance():
    population = gaussian_population(60, 50, seed=0)
    table = simulate(population, draws=600, buyer_fraction=0.3, seed=0).loc["none", "optimized"]
    exact = population.exact_covariance(buyer_fraction=0.3).to_numpy()
    sd = np.sqrt([*exact.diagonal(), exact[:3, :3].trace()])
    assert (np.abs(table.sd - sd) < 4 * table.sd_mcse).all()
    assert (table.bias.abs() < 4 * table.bias_mcse).all()
    assert (table.coverage > 0.95 - 4 * table.coverage_mcse).all()
    volume = np.sqrt(stats.chi2.ppf(0.95, 3)) * np.linalg.det(exact[:3, :3]) ** (1 / 6)
    assert_allclose(table.ideal_length, 2 * np.array([*1.96 * sd[:4], volume]), rtol=0.12)


def test_monte_carlo_errors_match_the_spread_between_runs():
    generator = np.random.default_rng(0)
    runs = pd.DataFrame(
        RowResults(
            [
                DrawResult((error + 0.5,), abs(error) < 1.5, 2 + error, error > 0, False)
                for error in run
            ]
        ).figures(0.05)
        for run in generator.laplace(size=(400, 200))
    )
    for name in ("bias", "sd", "rmse", "coverage", "length", "power"):
        assert runs[f"{name}_mcse"].mean() == pytest.approx(runs[name].std(), rel=0.15)


def test_the_seed_fixes_the_draws_for_every_estimator():
    population = gaussian_population(40, 30, seed=0)
    labelled = {"plain": "twoway", "additive": ("twoway", {"intersection": False})}
    table = simulate(population, draws=5, adjust=["lin", "none"], cov_type=labelled, seed=3)
    alone = simulate(population, draws=5, cov_type="twoway", seed=3)
    pd.testing.assert_frame_equal(table.loc["none", "plain"], alone.loc["none", "twoway"])
    assert (table.length["none", "additive"] > table.length["none", "plain"]).all()
    assert not alone.equals(simulate(population, draws=5, cov_type="twoway", seed=4))


def test_draws_with_no_answer_are_counted_and_reported():
    rare = (np.arange(40) < 4)[:, None]
    population = Population(gaussian_population(40, 30, seed=0).outcomes, {"rare": rare})
    with pytest.warns(InferenceWarning, match=r"of 40 draws have no answer .* rare") as caught:
        table = simulate(population, draws=40, adjust="lin", cov_type=["twoway", "refined"], seed=0)
    assert len(caught) == 2
    # An arm with none of the four has no slope, and with one of them that buyer determines it.
    stream = assignments(population, 0)
    treated = np.array([wb[:4].sum() for wb, _ in itertools.islice(stream, 40)])
    assert (table.failed["lin", "twoway"] == np.isin(treated, [0, 4]).sum()).all()
    assert (table.failed["lin", "refined"] == (treated != 2).sum()).all()
    assert table.coverage.notna().all()


def test_an_estimator_that_covers_only_some_effects():
    with pytest.warns(InferenceWarning, match="no answer for total, interaction"):
        table = simulate(gaussian_population(40, 30, seed=0), draws=3, cov_type="liu", seed=0)
    assert table.failed.tolist() == [3, 0, 0, 3, 0]
    assert table.coverage.isna().tolist() == [True, False, False, True, False]


def test_warnings_are_counted_and_not_raised():
    y = np.random.default_rng(0).normal(size=(3, 80, 60))
    population = Population.from_history(y[0, :, :1] + y[1, :1] + 0.5 * y[2])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = simulate(population, draws=20, cov_type=["twoway", "refined"], seed=0)
    assert table.warned["none", "twoway", "interaction"] > 0.5
    assert (table.warned["none", "refined"] == 0).all()


@pytest.mark.parametrize("fraction", [0.2, 0.5])
def test_the_papers_designs_draw_no_warning(fraction):
    split = {"buyer_fraction": fraction, "seller_fraction": fraction}
    for population in (gaussian_population(seed=0), marketplace_population(seed=0, **split)):
        adjust = ["none", "fisher", "lin"]
        table = simulate(population, draws=15, adjust=adjust, cov_type="twoway", seed=0, **split)
        assert (table.warned == 0).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"draws": 1}, "draws must be a whole number of at least 2"),
        ({"alpha": 5}, "alpha"),
        ({"adjust": None}, "use 'none'"),
        ({"adjust": "ols"}, "Unknown adjustment"),
        ({"cov_type": "HC1"}, "Unknown cov_type"),
        ({"cov_type": []}, "empty"),
        ({"cov_type": ["twoway", "twoway"]}, "one name"),
        ({"effects": "totl"}, "Did you mean 'total'"),
        ({"seller_fraction": 0.25}, "only at seller_fraction=0.5"),
        ({"population": pd.DataFrame()}, "from_history"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(DesignError, match=message):
        simulate(**{"population": marketplace_population(20, 16, seed=0), **keywords})
