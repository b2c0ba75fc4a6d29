"""Populations: their truths, their covariances, and the paper's results about them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import every_assignment
from numpy.testing import assert_allclose
from scipy import sparse

from twoway_reg import (
    DesignError,
    Population,
    TwoSidedOLS,
    assign,
    gaussian_population,
    marketplace_population,
)

CELLS = [(1, 1), (1, 0), (0, 1), (0, 0)]
EFFECTS = np.array([[1, 0, 0, -1], [0, 1, 0, -1], [0, 0, 1, -1], [1, -1, -1, 1]])
ADJUSTMENTS = ["none", "fisher", "lin", "decomposed_fisher", "decomposed_lin"]


def random_population(seed, shape=(12, 10)):
    """Outcomes and covariates that share buyer, seller and pair parts in random proportions."""
    generator = np.random.default_rng(seed)
    parts = [(shape[0], 1), (1, shape[1]), shape]
    mixed = sum(
        np.tensordot(generator.normal(size=(6, 6)), generator.standard_t(4, (6, *part)), axes=1)
        for part in parts
    )
    covariates = {"a": mixed[4], "b": mixed[5] + 100, "c": generator.normal(size=parts[0])}
    fractions = generator.integers(2, np.array(shape) - 1) / shape
    split = {"buyer_fraction": fractions[0], "seller_fraction": fractions[1]}
    return Population(mixed[:4], covariates), split


def paper_scores(outcomes, e_buyer, e_seller):
    """The paper's A^(1), A^(0), B^(1) and B^(0), each with a row per cell."""
    p, q = np.array(CELLS).T[:, :, None]
    rows, columns = outcomes.mean(axis=2), outcomes.mean(axis=1)
    return (
        (p * rows / e_buyer, (1 - p) * rows / (1 - e_buyer)),
        (q * columns / e_seller, (1 - q) * columns / (1 - e_seller)),
    )


def paper_residuals(population, adjust, e_buyer, e_seller):
    """The potential outcomes less their least-squares fit, on the written-out covariates."""
    y = np.array(list(population.outcomes.values()))
    if adjust == "none":
        return y
    x = np.array([np.broadcast_to(v, population.shape) for v in population.covariates.values()])
    x = x - x.mean(axis=(1, 2), keepdims=True)
    if adjust.startswith("decomposed"):
        rows, columns = x.mean(axis=2, keepdims=True), x.mean(axis=1, keepdims=True)
        x = np.concatenate(np.broadcast_arrays(rows, columns, x - rows - columns))
    x = x.reshape(len(x), -1).T
    slopes = np.linalg.lstsq(x, y.reshape(4, -1).T, rcond=1e-10)[0]
    if adjust.endswith("fisher"):
        shares = np.outer([e_buyer, 1 - e_buyer], [e_seller, 1 - e_seller]).reshape(4, 1)
        slopes = slopes @ shares
    return y - (x @ slopes).T.reshape(-1, *population.shape)


@pytest.mark.parametrize("treated", [(2, 2), (3, 2), (4, 3)])
def test_exact_covariance_is_that_over_every_assignment(treated):
    population, _ = random_population(0, (6, 5))
    means = np.array(
        [
            [y[wb == p][:, ws == q].mean() for (p, q), y in population.outcomes.items()]
            for wb, ws in itertools.product(
                every_assignment(6, treated[0]), every_assignment(5, treated[1])
            )
        ]
    )
    split = {"buyer_fraction": treated[0] / 6, "seller_fraction": treated[1] / 5}
    assert_allclose(population.exact_covariance(**split, of="cell_means"), np.cov(means.T, ddof=0))
    assert_allclose(population.exact_covariance(**split), np.cov(EFFECTS @ means.T, ddof=0))
    assert_allclose(population.effects, EFFECTS @ means.mean(axis=0))


@pytest.mark.parametrize("adjust", ADJUSTMENTS)
@pytest.mark.parametrize("seed", range(3))
def test_first_order_covariance_and_targets_follow_the_paper(seed, adjust):
    population, split = random_population(seed)
    fractions = list(split.values())
    scores = paper_scores(paper_residuals(population, adjust, *fractions), *fractions)
    sigma, gap, optimized = 0, 0, 0
    for (one, zero), e, units in zip(scores, fractions, population.shape, strict=True):
        sigma += e * (1 - e) / units * np.cov(one - zero)
        gap += np.cov(e * one + (1 - e) * zero) / units
        deviations = sum((EFFECTS @ arm).std(axis=1, ddof=1) for arm in (one, zero))
        optimized += e * (1 - e) / units * deviations**2
    assert_allclose(population.first_order_covariance(adjust, **split, of="cell_means"), sigma)

    targets = population.variance_targets(adjust, **split)
    assert_allclose(targets.first_order, np.diag(EFFECTS @ sigma @ EFFECTS.T))
    assert_allclose(targets.twoway, np.diag(EFFECTS @ (sigma + gap) @ EFFECTS.T))
    assert_allclose(targets.optimized, optimized)
    assert_allclose(targets.sudijono, (np.abs(EFFECTS) @ np.diag(sigma) ** 0.5) ** 2)
    assert_allclose(
        targets.masoero, np.abs(EFFECTS).sum(axis=1) * (np.abs(EFFECTS) @ np.diag(sigma))
    )

    audit = population.audit(**split).loc[adjust]
    assert audit["rank"] == 4
    assert audit.min_eigenvalue == pytest.approx(np.linalg.eigvalsh(sigma)[0] / (1 / 12 + 1 / 10))


@pytest.mark.parametrize("seed", range(20))
def test_orderings_of_the_targets(seed):
    population, split = random_population(seed)
    t_buyer, t_seller = np.random.default_rng(seed).lognormal(size=2)
    for adjust in ADJUSTMENTS:
        targets = population.variance_targets(adjust, **split, t_buyer=t_buyer, t_seller=t_seller)
        assert targets.liu.notna().tolist() == [False, True, True, False]
        for low, high in [
            ("first_order", "optimized"),
            ("optimized", "twoway"),
            ("optimized", "family"),
            ("optimized", "liu"),
            ("optimized", "sudijono"),
            ("sudijono", "masoero"),
        ]:
            assert (targets[low] / targets[high]).max() <= 1 + 1e-12


def least_gain(population, split, before, after):
    """The smallest eigenvalue of the fall in Sigma, relative to Sigma's size."""
    old, new = (
        population.first_order_covariance(adjust, **split, of="cell_means").to_numpy()
        for adjust in (before, after)
    )
    return np.linalg.eigvalsh(old - new)[0] / old.trace()


@pytest.mark.parametrize("seed", range(20))
def test_decomposed_lin_does_no_harm(seed):
    population, split = random_population(seed)
    for other in ADJUSTMENTS[:-1]:
        assert least_gain(population, split, other, "decomposed_lin") > -1e-12


@pytest.mark.parametrize("adjust", ["fisher", "lin", "decomposed_fisher"])
def test_the_other_adjustments_can_do_harm(adjust):
    assert min(least_gain(*random_population(seed), "none", adjust) for seed in range(5)) < -1e-3


def test_audit_finds_the_degeneracy_of_constant_effects():
    y = np.random.default_rng(0).normal(size=(9, 8))
    audit = Population.from_history(y, total=1.0).audit()
    assert audit.index.tolist() == ["none"]
    assert audit.loc["none", ["rank", "min_eigenvalue"]].tolist() == [2, 0]
    assert audit.second_moment.item() == pytest.approx(y.var())
    assert audit.fourth_moment.item() == pytest.approx(((y - y.mean()) ** 4).mean())


def test_the_papers_populations():
    gaussian, marketplace = gaussian_population(seed=0), marketplace_population(seed=0)
    assert_allclose(gaussian.effects, [4, 1, 1, 2])
    for population in (gaussian, marketplace):
        assert population.shape == (200, 150)
        assert (population.audit()["rank"] == 4).all()
    x = [np.broadcast_to(v, (200, 150)).ravel() for v in gaussian.covariates.values()]
    smallest = np.linalg.eigvalsh(np.cov(x, ddof=0))[0]
    assert_allclose(gaussian.audit().covariate_eigenvalue, smallest)


def test_marketplace_spillovers_follow_the_other_sides_fraction():
    population = marketplace_population(400, 300, buyer_fraction=0.1, seller_fraction=0.5, seed=0)
    # The subsidy 5, the other side's share, the mean rate 0.1 and that side's share of all units.
    expected = [5 * 0.5 * 0.1 * 300 / 700, 5 * 0.1 * 0.1 * 400 / 700]
    assert_allclose(population.effects[["buyer_spillover", "seller_spillover"]], expected, rtol=0.1)
    assert population.sample(seed=0).wb.mean() == pytest.approx(0.1)
    with pytest.raises(DesignError, match=r"only at buyer_fraction=0\.1, not 0\.5"):
        population.sample(buyer_fraction=0.5)


def test_a_sample_reveals_the_assigned_outcomes():
    population = gaussian_population(12, 10, seed=0)
    data = population.sample(buyer_fraction=0.25, seed=1)
    assert list(data) == ["buyer", "seller", "wb", "ws", "y", "x1", "x2", "x3", "x4"]
    buyers, sellers = assign(range(12), range(10), buyer_fraction=0.25, seed=1)
    pd.testing.assert_frame_equal(
        data[["buyer", "wb", "seller", "ws"]], buyers.merge(sellers, how="cross")
    )
    for row in data.itertuples():
        assert row.y == population.outcomes[row.wb, row.ws][row.buyer, row.seller]
        assert row.x3 == population.covariates["x3"][0, row.seller]
    assert not data.equals(population.sample(buyer_fraction=0.25, seed=2))


def test_inputs_are_copied_and_read_only():
    y, x = np.ones((4, 5, 4)), np.ones((5, 1))
    population = Population(dict(zip(CELLS[::-1], y, strict=True)), {"x": x})
    y[0], x[0] = 9, 9
    assert (population.effects == 0).all() and (population.covariates["x"] == 1).all()
    with pytest.raises(ValueError, match="read-only"):
        population.outcomes[1, 1][0, 0] = 2


def test_from_history_reads_matrices_grids_and_logs():
    generator = np.random.default_rng(0)
    y = generator.poisson(0.4, (30, 20)).astype(float)
    y[3] = 0
    buyers = pd.DataFrame({"buyer": range(30), "age": generator.normal(size=30)})
    sellers = pd.DataFrame({"seller": range(20)})
    grid = buyers.merge(sellers, how="cross").assign(y=y.ravel()).sample(frac=1, random_state=0)
    log = grid.loc[grid.y > 0, ["buyer", "seller", "y"]]
    effects = {"total": 1.0, "buyer_spillover": 0.25, "seller_spillover": -0.5}
    age = {"age": buyers[["age"]]}
    rosters = {"buyers": buyers, "sellers": sellers, "absent": "zero"}
    for population in [
        Population.from_history(y, covariates=age, **effects),
        Population.from_history(sparse.csr_matrix(y), covariates=age, **effects),
        Population.from_history(grid, "y", covariates=["age"], **effects),
        Population.from_history(log, "y", covariates="age", **rosters, **effects),
    ]:
        assert_allclose(population.effects, [1, 0.25, -0.5, 1.25])
        assert_allclose(population.outcomes[0, 0], y)
        assert_allclose(population.covariates["age"], age["age"])
        fit = TwoSidedOLS.from_formula("y ~ wb*ws + age", population.sample(seed=0)).fit()
        assert_allclose(fit.effects().estimate, population.effects, atol=0.4)
    with pytest.raises(DesignError, match="depend on the outcome"):
        Population.from_history(log.assign(price=1.0), "y", covariates=["price"], **rosters)


Y = np.zeros((4, 6, 5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Population(Y[0]), "from_history"),
        (lambda: Population({"treated": Y[0], "control": Y[1]}), "four matrices"),
        (lambda: Population([*Y[:3], Y[0].T]), "one shape"),
        (lambda: Population(Y[:, :3]), "at least two"),
        (lambda: Population(np.where(np.eye(6, 5), np.nan, Y)), r"5 missing .* at \(0, 0\)"),
        (lambda: Population(np.full(Y.shape, "a")), "real numbers"),
        (lambda: Population(Y, {"x": np.zeros(6)}), r"x\[:, None\]"),
        (lambda: Population(Y, {"x": np.zeros((5, 1))}), r"one of \(6, 5\), \(6, 1\), \(1, 5\)"),
        (lambda: Population(Y, {"y": Y[0]}), "Rename the covariate 'y'"),
        (lambda: Population(Y, [Y[0]]), "dict"),
        (lambda: Population(Y).variance_targets("lin"), "needs covariates"),
        (lambda: Population(Y).first_order_covariance("Lin"), "Did you mean 'lin'"),
        (lambda: Population(Y).exact_covariance(of="cells"), "cell_means"),
        (lambda: Population(Y).sample(seed=-1), "seed"),
        (lambda: Population.from_history(Y[0], total=np.nan), "total must be a finite number"),
        (lambda: Population.from_history(Y[0], absent="zero"), "matrix"),
        (lambda: Population.from_history(pd.DataFrame({"buyer": ["a"], "y": [1]})), "outcome="),
        (lambda: gaussian_population(10**6, 10**5), "memory"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(DesignError, match=message):
        call()
