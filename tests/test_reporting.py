"""Summaries and plots."""

import html
import re

import numpy as np
import pytest
from helpers import FISHER, LIN, SATURATED, close, fit
from statsmodels.iolib.summary import Summary

from twoway_reg import DesignError


def test_the_summary_shows_the_design(grid):
    summary = fit("y ~ C(wb)*C(ws)*x + age", grid, "twoway", {"use_correction": True}).summary()
    assert isinstance(summary, Summary)
    for form in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        for part in (
            "12 with wb=1",
            "10 with ws=0",
            "Lin in x; Fisher in age",
            "normal",
            "chi2(3)",
        ):
            assert part in form
        assert not re.search("Durbin|Omnibus|AIC|Likelihood|nan", form)
    assert "twoway, use_correction=True" in str(summary)


@pytest.mark.parametrize("scale", [1e-12, 1e-4, 1, 1e6, 1e15])
def test_numbers_keep_their_digits_at_any_scale(grid, scale):
    results = fit(FISHER, grid.assign(y=grid["y"] * scale))
    printed = [
        [float(c.replace(",", "")) for c in row[1:3]]
        for row in results.summary().tables[1].data[1:]
    ]
    close(printed, results.effects().iloc[:, :2], rtol=5e-3)
    assert max(map(len, str(results.summary()).splitlines())) <= 100


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_labels_stay_text(grid, kind):
    label = "<b>&_%$\\x"
    grid = grid.assign(wb=grid["wb"].map({0: "control", 1: label}), z=1.0).rename(
        columns={"z": label}
    )
    summary = getattr(fit(f"{SATURATED} + Q({label!r})", grid), kind)(title=label, yname=label)
    assert "<b>" not in summary.as_html()
    assert f"with wb={label!r}" in html.unescape(summary.as_html())
    latex = summary.as_latex()
    assert r"\textless{}b\textgreater{}\&\_\%\$\textbackslash{}x" in latex
    assert not re.search(r"[<>]|(?<!\\)[%_$]", latex)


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
