"""A scorecard's summary."""

import html
import re

import pytest
from helpers import close

from twoway_reg import Ratio, scorecard


@pytest.fixture
def data(grid):
    control = (grid["wb"] == 0) & (grid["ws"] == 0)
    return grid.assign(y=grid["y"] + 20, n=1 + grid["buyer"] % 3, new=grid["x"].abs() * ~control)


def sections(card):
    """The text under each metric's heading, and before the first."""
    table = card.summary().tables[1].as_text()
    return [" ".join(part.split()) for part in re.split("-{40,}", table)[1:]]


def test_the_page_gives_control_levels_lifts_and_adjusted_p_values(data):
    card = scorecard(data, {"sales": "y", "price": Ratio("y", "n")})
    rows = [row for row in card.summary().tables[1].data if row[0].startswith("  ")]
    shown = [[float(n) for n in re.findall(r"([-+.\d]+)%", " ".join(row))] for row in rows]
    lifts = card.effects(relative=True)
    close(shown, 100 * lifts[["estimate", "conf_low", "conf_high"]], atol=0.5)
    close([float(row[4].lstrip("<")) for row in rows], lifts["p_adjusted"], atol=1e-3)
    assert [row[5] == "*" for row in rows] == list(lifts["p_adjusted"] < 0.05)
    control = data.query("wb == 0 and ws == 0")
    levels = re.findall(r"control: ([.\d]+)", str(card))
    close(levels, [control["y"].mean(), control["y"].sum() / control["n"].sum()], rtol=0.01)
    close(re.findall(r"([.\d]+) per buyer", str(card)), 24 * control["y"].mean(), rtol=0.01)
    assert "12 with wb=1" in str(card)


def test_a_warning_stands_beside_its_metric(data):
    sales, new, ratio = sections(
        scorecard(data, {"sales": "y", "b": "new", "c": Ratio("y", "new")})
    )
    assert "Warning" not in sales
    assert "too near zero" in new
    assert "denominator is zero" in ratio
    assert "control: none" in ratio
    assert "nan" not in new + ratio


def test_a_warning_for_every_metric_is_said_once(data):
    card = scorecard(
        data, ["y", "I(2*y)"], covariates=["x", "age"], adjust="lin", cov_type="twoway"
    )
    assert sections(card)[0].startswith("Warning for every metric: The arm")
    assert " ".join(sections(card)).count("per fitted parameter") == 1


def test_metrics_names_stay_text(data):
    name = "<i>net</i> & 5%_$"
    card = scorecard(data, {name: "y"}, correction=None)
    assert html.escape(name) in card._repr_html_()
    assert name in str(card)
    assert "not corrected for the number" in " ".join(str(card).split())
