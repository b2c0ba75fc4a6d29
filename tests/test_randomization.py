"""Randomization tests, checked over every assignment of tiny designs."""

import itertools

import numpy as np
import pytest
from helpers import LIN, SATURATED, close, every_assignment, fit, marketplace

from twoway_reg import DesignError, TwoSidedOLS

EFFECTS = ["total", "buyer_spillover", "seller_spillover", "interaction"]


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize("effect", EFFECTS)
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
