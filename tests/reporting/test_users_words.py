"""A name stays text in a spreadsheet and in a plot."""

import csv
import io

import pytest
from helpers import fit, marketplace, quiet

from twoway_reg import effects_table, plot_power, power, scorecard

GRID = marketplace(1, density=1)[0]
FALLING = GRID.assign(y=20 - GRID["y"])
NAMES = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "\t=1", "\r=1", " =1", "-5"]


def cells_of(report):
    cells = []
    for row in csv.reader(io.StringIO(report.as_csv(), newline="")):
        cells += row
    return cells


def test_names_in_a_table_of_effects_are_no_formulas():
    results = fit("y ~ wb*ws", FALLING)
    cells = cells_of(effects_table([results] * len(NAMES), NAMES))
    assert cells[1 : len(NAMES) + 1] == [f"'{name}" for name in NAMES]
    total = float(cells[cells.index("Total") + 1])
    assert total == pytest.approx(results.effects()["estimate"].iloc[0], abs=0.01)
    assert total < 0


def test_names_in_a_summary_are_no_formulas():
    names = ["=a", "+b", "-c", "d\r=1"]
    cells = cells_of(fit("y ~ wb*ws", FALLING).summary(yname="@y", xname=names))
    assert {"'@y", "'=a", "'+b", "'-c", "d\r=1"} <= set(cells)
    assert float(cells[cells.index("total") + 1]) < 0


def test_names_in_a_scorecard_are_no_formulas():
    with quiet():
        cells = cells_of(scorecard(FALLING, {"=1+1": "y"}).summary())
    assert [cell[:5] for cell in cells if cell.startswith(("'", "="))] == ["'=1+1"]
    assert any(cell.startswith("-") and cell.endswith("%") for cell in cells)


@pytest.mark.thorough
def test_dollar_signs_in_every_plot_are_no_mathematics():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    name = r"$ per $_^"  # As mathematics, what lies between two of these cannot be drawn.
    name = f"a{name}{name}"
    arms = GRID["ws"].map({0: "control", 1: name})
    data = GRID.assign(**{name: GRID["y"], f"w{name}": arms})
    treatment = {"seller_treatment": f"w{name}", "control": (0, "control")}
    with quiet():
        results = fit(f"Q({name!r}) ~ wb*Q({f'w{name}'!r})", data, **treatment)
        plan = power(data, name, buyer_fraction=[0.3, 0.5])
        plots = [
            plot_power(plan),
            plot_power(plan, relative=True),
            results.plot_effects(results, labels=[name, "b"]),
            results.plot_cell_means(),
            scorecard(data, {name: "y"}).plot(),
        ]
    for ax in plots:
        ax.figure.canvas.draw()
        pyplot.close(ax.figure)
    assert name.replace("$", r"\$") in plots[0].get_ylabel()
