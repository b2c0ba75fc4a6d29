"""Plans with strata, clusters, blocks, covariates, an earlier period and other variances."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import (
    EVERYTHING,
    SATURATED,
    close,
    designed,
    every_assignment,
    fit,
    in_cities,
    marketplace,
)
from scipy import stats

from twoway_reg import DesignError, InferenceWarning, assign, power
from twoway_reg.planning.sizing import placebo, refits


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr(refits, "DRAWS", 20)


@pytest.fixture
def modelled(monkeypatch):
    monkeypatch.setattr(placebo, "BUDGET", 0)
    monkeypatch.setattr(refits, "BUDGET", 0)


@pytest.fixture(params=["placebo", "model"])
def method(request):
    if request.param == "model":
        request.getfixturevalue("modelled")
    return request.param


def side(counts, size=1):
    """Units' strata and clusters, and every assignment, from each stratum's (clusters, treated)."""
    strata = np.repeat(np.arange(len(counts)), [n for n, _ in counts])
    clusters = np.repeat(np.arange(len(strata)), size)
    flags = itertools.product(*(every_assignment(*each) for each in counts))
    return (
        strata[clusters],
        clusters,
        np.array([np.concatenate(each) for each in flags])[:, clusters],
    )


def enumerated(y, buyers, sellers, blocks):
    """The four estimates under every assignment: the strata's cell means, averaged by size."""
    means, pairs = 0, 0
    for g, h in itertools.product(set(buyers[0]), set(sellers[0])):
        if blocks and g != h:
            continue
        part = y[buyers[0] == g][:, sellers[0] == h]
        wb, ws = buyers[2][:, buyers[0] == g], sellers[2][:, sellers[0] == h]
        rows, columns = ([a / a.sum(axis=1, keepdims=True) for a in (w, ~w)] for w in (wb, ws))
        means += part.size * np.array([b @ part @ s.T for b in rows for s in columns])
        pairs += part.size
    y11, y10, y01, y00 = means.reshape(4, -1) / pairs
    return np.array([y11 - y00, y10 - y00, y01 - y00, y11 - y10 - y01 + y00])


def tiny(buyers, sellers, blocks=False):
    """A skewed matrix whose strata differ, its table, and the keywords of its design."""
    generator = np.random.default_rng(0)
    level = np.outer(1 + buyers[0], 2 + sellers[0])
    y = level * generator.lognormal(size=level.shape)
    i, j = np.nonzero((buyers[0][:, None] == sellers[0]) | (not blocks))
    columns = dict(
        zip(
            EVERYTHING.values(),
            (buyers[0][i], sellers[0][j], buyers[1][i], sellers[1][j]),
            strict=True,
        )
    )
    keywords = dict(EVERYTHING)
    for name, (strata, clusters, every) in (("buyer", buyers), ("seller", sellers)):
        units = pd.DataFrame({"g": strata, "c": clusters, "w": every[0]}).drop_duplicates()
        keywords[f"{name}_fraction"] = units.groupby("g").w.mean().to_dict()
    if blocks:
        keywords |= {"blocks": "bstratum", "buyer_strata": None, "seller_strata": None}
    return y, pd.DataFrame({"buyer": i, "seller": j, "y": y[i, j], **columns}), keywords


@pytest.mark.parametrize(
    ("buyers", "sellers", "blocks"),
    [
        (side([(4, 2), (5, 2)]), side([(5, 3)]), False),
        (side([(4, 2), (5, 2)]), side([(5, 3), (4, 2)]), False),
        (side([(5, 2)], 3), side([(6, 2)], 2), False),
        (side([(4, 2), (5, 2)], [3] * 4 + [2] * 5), side([(5, 3), (4, 2)], 2), False),
        (side([(4, 2), (6, 2)]), side([(5, 3), (4, 2)]), True),
        (side([(4, 2), (5, 3)], 2), side([(5, 2), (4, 2)]), True),
    ],
)
def test_standard_errors_are_those_over_every_assignment(buyers, sellers, blocks, method):
    y, history, keywords = tiny(buyers, sellers, blocks)
    plan = power(history, "y", cov_type="guarded", **keywords)
    assert plan.attrs["method"] == method
    close(plan.std_error, enumerated(y, buyers, sellers, blocks).std(axis=1))


def test_a_strip_plot_has_the_power_of_the_t_test_over_every_assignment(monkeypatch):
    monkeypatch.setattr(refits, "DRAWS", 64)
    strips = side([(2, 1)] * 3)
    y, history, keywords = tiny(strips, strips, blocks=True)
    plan = power(history, "y", cov_type="between_blocks", alpha=0.2, lift=1.0, **keywords)
    close(plan.std_error, enumerated(y, strips, strips, True).std(axis=1))
    own = [y[k : k + 2, k : k + 2] for k in (0, 2, 4)]
    totals = itertools.product(*((block - block[::-1, ::-1]).ravel() for block in own))
    tests = stats.ttest_1samp(np.array([*totals]) + history.y.mean(), 0, axis=1)
    assert 0.2 < plan.power["total"] < 0.9
    close(plan.power["total"], np.mean(tests.pvalue < 0.2))
    with pytest.raises(DesignError, match="between_blocks"):
        power(history, "y", **keywords)


def test_uneven_clusters_are_planned_over_every_assignment(monkeypatch):
    monkeypatch.setattr(refits, "DRAWS", 60)
    buyers, sellers = side([(5, 2)], [1, 4, 2, 1, 3]), side([(4, 2)])
    y, history, keywords = tiny(buyers, sellers)
    close(power(history, "y", **keywords).std_error, enumerated(y, buyers, sellers, 0).std(axis=1))


@pytest.mark.parametrize("cov_type", ["guarded", pytest.param("optimized", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_an_adjusted_plan_is_that_of_the_fits_under_every_assignment(monkeypatch, cov_type):
    monkeypatch.setattr(refits, "DRAWS", 90)
    generator = np.random.default_rng(0)
    buyer, seller = np.indices((6, 4)).reshape(2, -1)
    past, x, noise = generator.exponential(size=(3, 24))
    earlier = pd.DataFrame({"buyer": buyer, "seller": seller, "y": past})
    history = earlier.assign(y=2 * past + x + noise, x=x)
    options = {"covariates": "x", "earlier": earlier, "cov_type": cov_type, "lift": -0.3}
    plan = power(history, "y", buyer_fraction=1 / 3, alpha=0.4, **options)
    tables = []
    for wb, ws in itertools.product(every_assignment(6, 2), every_assignment(4, 2)):
        data = history.assign(wb=wb[buyer], ws=ws[seller])
        data["y"] -= 0.3 * history.y.mean() * (data.wb & data.ws)
        tables.append(fit(f"{SATURATED} + x", data, cov_type, history=earlier).effects())
    close(plan.std_error, np.std([table.estimate for table in tables], axis=0))
    found = np.mean([table.p_value < 0.4 for table in tables], axis=0)
    assert 0.1 < found[0] < 1
    close(plan.power[["total", "interaction"]], found[[0, 3]])


@pytest.mark.parametrize("covariates", [(), ["age"]])
@pytest.mark.parametrize(
    "keywords",
    [
        {"buyer_strata": "one", "seller_strata": "one"},
        {"buyer_clusters": "b", "seller_clusters": "s"},
        {"blocks": "one"},
    ],
)
@pytest.mark.slow
def test_trivial_designs_give_the_plain_plan(grid, keywords, covariates, method):
    grid = grid.assign(one="all", b=grid.buyer + 7, s=grid.seller)
    options = {"cov_type": "guarded", "covariates": covariates, "lift": 0.1, "buyer_fraction": 0.3}
    close(power(grid, "y", **options, **keywords), power(grid, "y", **options))


@pytest.mark.thorough
@pytest.mark.parametrize("design", ["plain", "strata and clusters", "blocks"])
def test_a_log_gives_the_plan_of_its_grid(design, method):
    grid, rosters = designed(1)
    keywords, ids = {} if design == "plain" else dict(EVERYTHING), ["buyer", "seller"]
    if design == "blocks":
        grid, rosters = in_cities(grid, rosters)
        keywords["blocks"] = "city"
    earlier = grid.assign(y=np.where(np.arange(len(grid)) % 3, grid.x, grid.buyer % 2))
    logs = [each.loc[each.y != 0, [*ids, "y"]] for each in (grid, earlier)]
    keywords |= {"covariates": ["age", "region"], "cov_type": "guarded", "lift": 0.2}
    close(
        power(logs[0], "y", earlier=logs[1], absent="zero", **rosters, **keywords),
        power(grid.sample(frac=1, random_state=0), "y", earlier=earlier, **keywords),
    )


def test_a_large_log_is_never_written_out():
    generator = np.random.default_rng(0)
    buyers = (
        pd.DataFrame({"buyer": range(200_000)})
        .eval("tier = buyer % 50")
        .eval("home = buyer % 100000")
    )
    sellers = pd.DataFrame({"seller": range(50_000)}).eval("kind = seller % 20")
    earlier, history = (
        pd.DataFrame(
            generator.integers(0, (200_000, 50_000), (100_000, 2)), columns=["buyer", "seller"]
        )
        for _ in range(2)
    )
    design = {"buyer_strata": "tier", "buyer_clusters": "home", "seller_strata": "kind"}
    reading = {"buyers": buyers, "sellers": sellers, "absent": "zero", "duplicates": "sum"}
    tracemalloc.start()
    plan = power(history, "count()", earlier=earlier, cov_type="guarded", **design, **reading)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e8
    # Four Poisson counts, each with mean 25,000.
    close(plan.relative_se, np.sqrt(np.array([2, 2, 2, 4]) / 25_000), rtol=0.02)
    close(plan.mde, 2.8 * plan.std_error, rtol=0.02)


def test_the_model_plans_on_the_residuals_of_least_squares(modelled):
    grid = marketplace(0)[0]
    earlier = marketplace(1)[0]
    past = grid[["buyer", "seller"]].merge(earlier)[["buyer", "seller", "y"]]
    means = [past.groupby(name).y.transform("mean") for name in ("buyer", "seller")]
    columns = np.column_stack([np.ones(len(grid)), grid.x, past.y, *means])
    rest = grid.assign(y=grid.y - columns @ np.linalg.lstsq(columns, grid.y, rcond=None)[0])
    with pytest.warns(InferenceWarning, match="as if the slopes were known"):
        plan = power(grid, "y", covariates="x", earlier=earlier)
    close(plan[["std_error", "mde"]], power(rest, "y")[["std_error", "mde"]])


@pytest.mark.parametrize("direction", ["increase", "decrease"])
def test_the_smallest_detectable_lift_has_the_power_asked_for(grid, direction, method):
    options = {"cov_type": "guarded", "power": 0.7, "direction": direction, "buyer_fraction": 0.2}
    lift = power(grid, "y", **options).relative_mde["total"]
    plan = power(grid, "y", lift=lift, **options)
    close(plan.power["total"], 0.7, atol=1e-3)
    if direction == "decrease":
        close(power(grid, "y", lift=-lift, **options | {"direction": "increase"}).power, plan.power)


def test_guarded_never_has_more_power_than_refined(grid, method):
    guarded, refined = (
        power(grid, "y", cov_type=name, buyer_fraction=0.2, lift=0.3)
        for name in ("guarded", "refined")
    )
    close(guarded.std_error, refined.std_error)
    assert (guarded.power <= refined.power).all() and (guarded.power < refined.power).any()


def test_a_plan_treats_the_numbers_that_assign_treats():
    grid, rosters = designed(0)
    design = {"buyer_strata": "bcity", "buyer_fraction": {"Oslo": 0.25, "Lima": 0.6}}
    plan = power(grid, "y", seller_fraction=[0.5], **design)
    rosters = [each.drop(columns=["wb", "ws"], errors="ignore") for each in rosters.values()]
    close(plan.index[0][0], assign(*rosters, seed=0, **design)[0].wb.mean())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cov_type": "gaurded"}, "Did you mean 'guarded'"),
        ({"cov_type": "liu", "buyer_strata": "bstratum"}, "'liu' is not defined with strata"),
        ({"cov_type": "between_blocks"}, "blocks="),
        ({"covariates": ["agee"]}, "Did you mean 'age'"),
        ({"covariates": {"age": 1}}, "list of the names"),
        ({"covariates": ["copy"]}, "predict the outcome y exactly"),
        ({"lift": "5%"}, "lift must be one number"),
        ({"buyer_strata": "bcluster"}, "each arm needs at least two"),
        ({"buyer_fraction": {0: 0.5}}, "have no strata"),
        ({"buyer_strata": "bstratum", "buyer_fraction": [{0: 0.5}]}, "one mapping at a time"),
        ({"subgroups": "region"}, "Unknown keyword 'subgroups'"),
    ],
)
def test_refusals(keywords, message):
    grid, _ = designed(0)
    with pytest.raises(DesignError, match=message):
        power(grid.assign(copy=2 * grid.y), "y", **keywords)


def test_refusals_that_depend_on_the_history(grid, modelled):
    with pytest.raises(DesignError, match="earlier= holds the same outcomes"):
        power(grid, "y", earlier=grid.copy())
    with pytest.raises(DesignError, match="no lift is a share of it"):
        power(grid.assign(y=grid.y - grid.y.mean()), "y", lift=0.1)
    with pytest.raises(DesignError, match="works at any size"):
        power(grid, "y", cov_type="twoway")
