"""Plots of fits and scorecards."""

import io

import numpy as np
import pytest
from helpers import LIN, SATURATED, close, fit

from twoway_reg import DesignError


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_plot_effects_draws_each_fits_intervals(grid, ax):
    fits = [fit(SATURATED, grid), fit(LIN, grid, "refined")]
    assert fits[0].plot_effects(fits[1], alpha=0.1, ax=ax) is ax
    for results, container in zip(fits, ax.containers, strict=True):
        ends = np.array(container.lines[2][0].get_segments())[:, :, 0]
        close(ends, results.effects(0.1)[["conf_low", "conf_high"]])
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "unadjusted, optimized",
        "Lin, refined",
    ]
    assert ax.get_xlabel() == "Effect on y (90% interval)"
    with pytest.raises(DesignError, match="each of the 2 fits"):
        fits[0].plot_effects(fits[1], labels=["one"])


def test_plot_cell_means_draws_a_line_for_each_seller_arm(grid, ax):
    fit("y ~ C(wb3)*C(ws)", grid, buyer_treatment="wb3").plot_cell_means(ax=ax)
    drawn = [container.lines[0].get_ydata() for container in ax.containers]
    close(drawn, grid.groupby(["ws", "wb3"])["y"].mean().unstack())


def test_plot_cell_means_is_scaled_to_the_data(grid, ax):
    results = fit(SATURATED, grid.assign(y=grid["y"] + 1000))
    low, high = results.plot_cell_means(ax=ax).get_ylim()
    means = results.cell_means()
    assert high - low < 1.2 * (means["conf_high"].max() - means["conf_low"].min())


def test_names_stay_text_in_plots(grid, ax):
    names = [r"_cost $\bad{$", "$5 to $10"]
    results = fit(SATURATED, grid)
    results.plot_effects(results, labels=names, ax=ax).figure.savefig(io.BytesIO())
    assert [text.get_text().replace(r"\$", "$") for text in ax.get_legend().texts] == names
