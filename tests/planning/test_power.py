"""Planned standard errors and detectable effects, against enumeration and simulation."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import every_assignment
from numpy.testing import assert_allclose
from scipy import sparse

from twoway_reg import (
    DesignError,
    InferenceWarning,
    Population,
    TwoSidedOLS,
    plot_power,
    power,
    simulate,
)
from twoway_reg.design.cells import Design
from twoway_reg.pairs.noise import Anova
from twoway_reg.pairs.surface import Surface
from twoway_reg.planning.randomizers import randomizers, unassigned
from twoway_reg.planning.sizing import placebo

EFFECTS = ["total", "buyer_spillover", "seller_spillover", "interaction"]


def outcomes(kind, shape=(60, 50)):
    generator = np.random.default_rng(0)
    buyer, seller, pair = (generator.normal(size=s) for s in ((shape[0], 1), shape[1], shape))
    if kind == "sparse":
        return (0.3 * buyer + 0.3 * seller + pair > 1.3) * generator.lognormal(size=shape)
    return 5 + pair + (kind == "additive") * 0.6 * (buyer + seller)


def as_grid(y):
    buyer, seller = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"buyer": buyer, "seller": seller, "y": y.ravel()})


def rosters(buyers, sellers):
    frames = {
        f"{side}s": pd.DataFrame({side: range(n)})
        for side, n in zip(("buyer", "seller"), (buyers, sellers), strict=True)
    }
    return {**frames, "absent": "zero"}


@pytest.fixture(params=["placebo", "model"])
def method(request, monkeypatch):
    if request.param == "model":
        monkeypatch.setattr(placebo, "BUDGET", 0)
    return request.param


def test_standard_errors_are_those_over_every_assignment():
    y = outcomes("additive", (6, 5))
    table = power(as_grid(y), "y", buyer_fraction=[1 / 3, 0.5], seller_fraction=0.4)
    for treated, (_, planned) in zip((2, 3), table.groupby("buyer_fraction"), strict=True):
        estimates = []
        for wb, ws in itertools.product(every_assignment(6, treated), every_assignment(5, 2)):
            y11, y10, y01, y00 = (y[b][:, s].mean() for b in (wb, ~wb) for s in (ws, ~ws))
            estimates.append([y11 - y00, y10 - y00, y01 - y00, y11 - y10 - y01 + y00])
        assert_allclose(planned.std_error, np.std(estimates, axis=0))


@pytest.mark.parametrize("cov_type", ["refined", "guarded"])
def test_placebo_draws_equal_fits(cov_type):
    y = outcomes("sparse", (20, 15))
    y[:4], y[:, :2] = 0, 0
    generator = np.random.default_rng(1)
    wb, ws = (np.array([generator.permutation(n) < 6 for _ in range(8)]) for n in y.shape)
    design, _ = unassigned([pd.RangeIndex(n) for n in y.shape], [{}, {}])
    sides = randomizers(design, (0.3, 0.4))
    design = Design(*(side.assigned(side.observed)[0] for side in sides))
    values, squares = (Surface(sparse.csr_matrix(y[4:, 2:] ** k)) for k in (1, 2))
    sums = placebo.cell_sums(values, squares, [wb[:, 4:], ws[:, 2:]], design)
    draws = placebo.analyse(Anova(design), sums, cov_type == "guarded", 0.1)
    for k in range(8):
        fit = TwoSidedOLS.from_matrix(y, wb[k], ws[k]).fit(cov_type).effects(alpha=0.1)
        assert_allclose(draws.errors[:, k], fit.estimate)
        assert_allclose(draws.half_widths[:, k], fit.conf_high - fit.estimate)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "fraction", "direction", "method"),
    [
        ("additive", 0.1, "increase", "placebo"),
        ("sparse", 0.2, "increase", "placebo"),
        ("sparse", 0.2, "decrease", "placebo"),
        ("noise", 0.1, "increase", "model"),
        ("additive", 0.5, "decrease", "model"),
    ],
    indirect=["method"],
)
def test_simulated_power_is_the_requested_power(kind, fraction, direction, method):
    y, split = outcomes(kind), {"buyer_fraction": fraction, "seller_fraction": fraction}
    table = power(as_grid(y), "y", power=0.9, alpha=0.1, direction=direction, **split)
    assert table.attrs["method"] == method
    mde = table.mde * (1 if direction == "increase" else -1)
    for effects, wanted in ((mde[:3].to_dict(), EFFECTS[:3]), ({"total": mde.iloc[3]}, EFFECTS[3])):
        population = Population.from_history(y, **effects)
        found = simulate(
            population, draws=600, cov_type="refined", effects=wanted, alpha=0.1, seed=1, **split
        )
        assert_allclose(found.power, 0.9, atol=0.05)


def test_the_model_follows_the_placebos_on_a_skewed_outcome(monkeypatch):
    history = as_grid(outcomes("sparse", (300, 200)))
    split = {"buyer_fraction": 0.2, "seller_fraction": 0.2}
    up, down = (power(history, "y", direction=d, **split).mde for d in ("increase", "decrease"))
    assert down["total"] > 1.1 * up["total"]
    monkeypatch.setattr(placebo, "BUDGET", 0)
    assert_allclose(power(history, "y", **split).mde, up, rtol=0.05)
    assert_allclose(power(history, "y", direction="decrease", **split).mde, down, rtol=0.05)


@pytest.mark.parametrize("kind", ["sparse", "additive"])
def test_a_log_gives_the_plan_of_its_grid(kind, method):
    y = outcomes(kind)
    y[:5] = 0
    grid = as_grid(y)
    events = pd.concat([grid[grid.y > 0].assign(y=grid.y / 2)] * 2)
    pd.testing.assert_frame_equal(
        power(events, "np.log1p(y)", duplicates="sum", **rosters(60, 50)),
        power(grid.sample(frac=1, random_state=0), "np.log1p(y)"),
    )


def test_a_large_log_is_never_written_out():
    generator = np.random.default_rng(0)
    pairs = generator.integers(0, (200_000, 50_000), (100_000, 2))
    log = pd.DataFrame(pairs, columns=["buyer", "seller"]).assign(y=1.0)
    keywords = rosters(200_000, 50_000)
    tracemalloc.start()
    table = power(log, "y", duplicates="sum", **keywords)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
    # Four Poisson counts, each with mean 25,000.
    assert_allclose(table.relative_se, np.sqrt(np.array([2, 2, 2, 4]) / 25_000), rtol=0.02)
    assert_allclose(table.mde, 2.8 * table.std_error, rtol=0.01)


def test_the_table():
    y = outcomes("additive")
    one = power(as_grid(y), "y", buyer_fraction=0.3)
    assert one.index.tolist() == EFFECTS
    assert "constant effects" in repr(one) and one.attrs["assumes"] == "constant effects"
    assert_allclose(one[["relative_se", "relative_mde"]], one[["std_error", "mde"]] / y.mean())
    several = power(
        as_grid(y), "y", buyer_fraction=np.arange(0.1, 0.35, 0.1), seller_fraction=[0.5, 0.2]
    )
    assert len(several) == 3 * 2 * 4
    pd.testing.assert_frame_equal(several.loc[0.3, 0.5], one)
    moved = power(as_grid(1e6 - 1e-2 * y), "y", buyer_fraction=0.3, direction="decrease")
    assert_allclose(moved[["std_error", "mde"]], 1e-2 * one[["std_error", "mde"]], rtol=1e-5)
    assert power(as_grid(y - y.mean()), "y").relative_mde.isna().all()


def test_an_effect_with_no_noise_is_detected_at_any_size(method):
    y = np.add.outer(np.arange(30.0), np.arange(20.0) % 7)
    table = power(as_grid(y), "y")
    assert table.mde["interaction"] == table.std_error["interaction"] == 0
    assert (table.mde[:3] > 0).all()


def test_doubtful_plans_warn(monkeypatch):
    history = as_grid(outcomes("sparse"))
    with pytest.warns(InferenceWarning, match=r"\(0.1, 0.1\), the smallest cell expects fewer"):
        power(history, "y", buyer_fraction=[0.1, 0.5], seller_fraction=0.1)
    monkeypatch.setattr(placebo, "BUDGET", 0)
    with pytest.warns(InferenceWarning, match="skew"):
        power(history, "y", buyer_fraction=0.2, seller_fraction=0.2)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda grid: grid[1:], {}, "absent='zero'"),
        (lambda grid: grid[1:], {"absent": "exclude"}, "excludes 1 pair"),
        (lambda grid: grid.assign(y=grid.y.where(grid.index > 1)), {"missing": "drop"}, "2 pairs"),
        (lambda grid: grid.assign(y=0.1), {}, "is constant"),
        (lambda grid: grid, {"power": 80}, "power must be a number between 0 and 1"),
        (lambda grid: grid, {"power": 0.05, "alpha": 0.8}, "must exceed alpha"),
        (lambda grid: grid, {"buyer_fraction": [0.5, 0.01]}, "treats 1 of 60 buyers"),
        (lambda grid: grid, {"buyer_fraction": []}, "buyer_fraction must be"),
        (lambda grid: grid, {"direction": "up"}, "'increase', 'decrease'"),
        (lambda grid: grid, {"absnt": "zero"}, "Did you mean 'absent'"),
    ],
)
def test_refusals(change, keywords, message):
    with pytest.raises(DesignError, match=message):
        power(change(as_grid(outcomes("noise"))), "y", **keywords)


@pytest.mark.usefixtures("few_placebos")
def test_plot():
    figure = pytest.importorskip("matplotlib.figure")
    history, fractions = as_grid(outcomes("additive")), [0.1, 0.2, 0.3, 0.4, 0.5]
    table = power(history, "y", buyer_fraction=fractions, seller_fraction=fractions)

    def drawn(rows, **keywords):
        return plot_power(table.query(rows), figure.Figure().subplots(), **keywords)

    ax = drawn("buyer_fraction == 0.5", relative=True)
    assert ax.get_xlabel() == "Share of sellers treated, with 50% of buyers"
    assert "mean y" in ax.get_ylabel() and "constant effects" in ax.get_title()
    *effects, zero = ax.lines
    assert list(zero.get_ydata()) == [0, 0]
    for line, effect in zip(effects, EFFECTS, strict=True):
        assert_allclose(line.get_xdata(), fractions)
        assert_allclose(line.get_ydata(), table.relative_mde[0.5, :, effect])
    assert drawn("buyer_fraction == seller_fraction").get_xlabel() == "Share treated on each side"
    assert len(drawn("seller_fraction < 0.25").get_legend().get_texts()) == 4 + 2
    with pytest.raises(DesignError, match="too many lines"):
        plot_power(table)
    with pytest.raises(DesignError, match="list of fractions"):
        plot_power(table.loc[0.5, 0.5])
