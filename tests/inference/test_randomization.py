"""Randomization tests, checked over every assignment of tiny designs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import LIN, SATURATED, close, every_assignment, fit, marketplace

from twoway_reg import DesignError, TwoSidedOLS

EFFECTS = ["total", "buyer_spillover", "seller_spillover", "interaction"]


@pytest.mark.parametrize(
    ("effect", "adjusted", "ties"),
    [
        ("total", False, True),
        ("total", True, False),
        ("buyer_spillover", False, False),
        ("buyer_spillover", True, True),
        ("seller_spillover", False, True),
        ("seller_spillover", True, False),
        ("interaction", False, False),
        ("interaction", True, True),
    ],
)
@pytest.mark.slow
def test_each_test_is_exact_under_its_null(effect, adjusted, ties):
    rng = np.random.default_rng(1)
    base, x, *large = rng.normal(size=(4, 5, 4))
    base = 0.1 * (base > 0) if ties else base
    covariates = {"x": x} if adjusted else None
    pvalues, statistics = [], []
    for wb, ws in itertools.product(1 * every_assignment(5, 2), 1 * every_assignment(4, 2)):
        others = {"buyer_spillover": ws, "seller_spillover": wb[:, None]}.get(effect, 0)
        y = base + 50 * (others * large[0] + bool(np.any(others)) * np.outer(wb, ws) * large[1])
        model = TwoSidedOLS.from_matrix(y, wb, ws, covariates, "fisher")
        test = model.fit().randomization_test(effect)
        assert test.enumerated
        pvalues.append(test.pvalue)
        statistics.append(test.statistic)
    pvalues = np.array(pvalues)
    assert len(set(pvalues)) > 1
    for level in set(pvalues):
        assert np.mean(pvalues <= level) <= level + 1e-12
    if "spillover" not in effect:
        close(np.sort(test.draws), np.sort(statistics), atol=1e-9)
        close([np.mean(pvalues <= level) for level in pvalues], pvalues)


@pytest.mark.parametrize("excluded", [0, 150])
@pytest.mark.parametrize("treatment", ["wb", "wb3"])
def test_the_statistic_is_the_optimized_t_statistic(grid, treatment, excluded):
    grid = grid.sample(frac=1, random_state=0)[excluded:]
    results = fit(f"y ~ C({treatment})*C(ws)", grid, buyer_treatment=treatment, absent="exclude")
    for effect, expected in results.effects()["statistic"].items():
        close(results.randomization_test(effect, 5, seed=0).statistic, expected)


def test_covariates_are_taken_out_on_the_pairs_that_the_test_uses(grid):
    used = grid[grid["ws"] == 0]
    slopes = np.linalg.lstsq(used[["x", "age"]].assign(c=1), used["y"], rcond=None)[0][:2]
    rest = fit(SATURATED, grid.assign(y=grid["y"] - grid[["x", "age"]] @ slopes))
    ours, expected = (
        r.randomization_test("buyer_spillover", 99, 0) for r in (fit(LIN, grid), rest)
    )
    close(ours.draws, expected.draws)
    assert ours.pvalue == (1 + np.sum(np.abs(ours.draws) >= abs(ours.statistic))) / 100
    assert "seller has ws=0" in ours.null


@pytest.mark.parametrize("holes", [0, 9])
@pytest.mark.parametrize("effect", EFFECTS)
def test_a_log_and_any_row_order_give_the_same_draws(effect, holes):
    grid, log, rosters = marketplace(0)
    grid.loc[grid["y"].isin(log["y"][:holes]), "y"] = np.nan
    log.loc[: holes - 1, "y"] = np.nan
    formula, keywords = (
        "I(y + 1) ~ wb*ws*x + age + size",
        {"missing": "drop", "decompose": not holes},
    )
    sparse = fit(formula, log, absent="zero", pair_covariates="x", **rosters, **keywords)
    dense = fit(formula, grid.sample(frac=1, random_state=0), **keywords)
    ours, expected = (r.randomization_test(effect, 50, seed=3) for r in (sparse, dense))
    close(ours.draws, expected.draws)
    assert ours.pvalue == expected.pvalue


@pytest.mark.parametrize("outcome", [lambda d: 0.1, lambda d: 0.1 * d["x"]])
def test_an_outcome_with_nothing_left_to_explain_has_p_1(grid, outcome):
    test = fit("y ~ wb*ws + x", grid.assign(y=outcome)).randomization_test("total", 20, 0)
    assert (test.statistic, test.pvalue) == (0, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["totl"], "'total'"), (["total", 0], "draws"), (["total", 9, -1], "seed")],
)
def test_errors(grid, arguments, message):
    with pytest.raises(DesignError, match=message):
        fit(SATURATED, grid).randomization_test(*arguments)


def grouped(treated, strata, size=1):
    """Each unit's stratum and cluster, with every assignment of so many in each stratum."""
    counts = np.bincount(strata)
    flags = itertools.product(*map(every_assignment, counts, treated))
    clusters = np.repeat(np.arange(len(strata)), size)
    every = np.array([np.concatenate(each) for each in flags])
    return np.array(strata)[clusters], clusters, 1 * every[:, clusters]


DESIGNS = {
    "strata": (grouped([2, 2], [0] * 4 + [1] * 5), grouped([2], [0] * 4), "optimized"),
    "clusters": (grouped([2], [0] * 5, [1, 3, 2, 1, 2]), grouped([2], [0] * 4, 2), "optimized"),
    "both": (grouped([2], [0] * 4), grouped([2, 2], [0] * 4 + [1] * 4, [1, 2] * 4), "optimized"),
    "blocks": (
        grouped([1, 1, 1], [0, 0, 1, 1, 1, 2, 2], [1, 2, 1, 1, 1, 1, 1]),
        grouped([1, 1, 1], [0, 0, 1, 1, 2, 2]),
        "between_blocks",
    ),
}


def experiment(design, wb, ws, x=""):
    """The fit of one assignment, where nothing has any effect."""
    buyers, sellers, cov_type = DESIGNS[design]
    level = np.outer(1 + buyers[0], 1 + sellers[0])
    y, covariate = level * np.random.default_rng(0).lognormal(size=(2, *level.shape))
    i, j = np.nonzero((buyers[0][:, None] == sellers[0]) | (design != "blocks"))
    keywords = {"buyer_clusters": buyers[1][i], "seller_clusters": sellers[1][j]}
    if design == "blocks":
        keywords["blocks"] = buyers[0][i]
    else:
        keywords |= {"buyer_strata": buyers[0][i], "seller_strata": sellers[0][j]}
    columns = {"buyer": i, "seller": j, "wb": wb[i], "ws": ws[j], "x": covariate[i, j]}
    data = pd.DataFrame(columns | keywords).assign(y=y[i, j])
    return fit(SATURATED + x, data, cov_type, **{name: name for name in keywords})


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "effect", [pytest.param("total", marks=pytest.mark.slow), "buyer_spillover", "seller_spillover"]
)
def test_a_design_is_redrawn_as_it_was_drawn(design, effect):
    """The draws are the fits' own t statistics under every assignment, so the test is exact."""
    buyers, sellers = (side[2] for side in DESIGNS[design][:2])
    buyers = buyers[:1] if effect == "seller_spillover" else buyers
    sellers = sellers[:1] if effect == "buyer_spillover" else sellers
    fits = [experiment(design, *each) for each in itertools.product(buyers, sellers)]
    statistics = np.array([results.effects()["statistic"][effect] for results in fits])
    for k in (0, -1):
        test = fits[k].randomization_test(effect)
        assert test.enumerated
        close(np.sort(test.draws), np.sort(statistics), atol=1e-9)
        close(test.pvalue, np.mean(np.abs(statistics) >= abs(statistics[k]) * (1 - 1e-9)))


@pytest.mark.parametrize("design", DESIGNS)
def test_with_covariates_every_assignment_of_a_design_has_the_same_draws(design):
    buyers, sellers = (side[2] for side in DESIGNS[design][:2])
    first, last = (
        experiment(design, buyers[k], sellers[k], " + x").randomization_test("interaction")
        for k in (0, -2)
    )
    close(np.sort(first.draws), np.sort(last.draws), atol=1e-9)
    assert np.isclose(first.draws, last.statistic).any()


@pytest.mark.parametrize(
    "keywords", [{"buyer_strata": "one"}, {"seller_clusters": "s"}, {"blocks": "one"}]
)
def test_trivial_designs_give_the_plain_test(grid, keywords):
    grid = grid.assign(one=1, s=-grid["seller"])
    ours, plain = (
        fit(LIN, grid, "guarded", **each).randomization_test("total", 30, 0)
        for each in (keywords, {})
    )
    close(ours.draws, plain.draws)


@pytest.mark.parametrize("cov_type", ["optimized", "between_blocks"])
def test_the_statistic_in_blocks_with_three_arms(cov_type):
    least = 2 if cov_type == "optimized" else 1
    blocks = []
    for block, extra in enumerate([(0, 0), (1, 2), (4, 1)]):
        i, j = np.indices((3 * least + extra[0], 2 * least + extra[1])).reshape(2, -1)
        blocks.append(pd.DataFrame({"buyer": i, "seller": j, "wb": i % 3, "ws": j % 2, "k": block}))
    data = pd.concat(blocks, ignore_index=True)
    data["y"] = np.random.default_rng(0).exponential(1 + data["k"])
    results = fit(SATURATED, data, cov_type, blocks="k")
    for effect, expected in results.effects()["statistic"].items():
        close(results.randomization_test(effect, 5, seed=0).statistic, expected)
