"""A scorecard's forest plot, and its course over time."""

import io

import numpy as np
import pytest
from helpers import caught, close
from readouts import LOOKS, card_of

from twoway_reg import DesignError, scorecard

INTERVAL = ["conf_low", "conf_high"]


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


@pytest.fixture(scope="module")
def card():
    return card_of(primary="spend", looks=LOOKS, subgroups="region", buyer_fraction=0.3)


def drawn(container):
    """The ends of each interval that is drawn, and the height of each."""
    segments = [segment for segment in container.lines[2][0].get_segments() if len(segment)]
    points = np.array([segment for segment in segments if np.isfinite(segment).all()])
    return points[:, :, 0], points[:, 0, 1]


def test_the_forest_draws_the_lifts_with_the_launch_under_the_total(card, ax):
    _, warnings = caught(lambda: card.plot(ax=ax))
    alpha = 0.05 / len(LOOKS)
    totals, total_heights = drawn(ax.containers[0])
    launches, launch_heights = drawn(ax.containers[1])
    close(totals, card.lifts(alpha).xs("total", level="effect")[INTERVAL].dropna())
    close(launches, card.launch(alpha).xs("launch", level="effect")[INTERVAL].dropna())
    assert ax.yaxis_inverted() and (launch_heights > total_heights[:2]).all()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == ["spend", "orders", "value", "margin", "new"]

    change = card.effects(alpha).loc["margin", "total"]
    written = "{estimate:.3f} ({conf_low:.3f} to {conf_high:.3f})".format(**change)
    assert ax.texts[0].get_text().startswith(f"No lift. Change:\ntotal {written}")
    assert "sample ratio" in ax.get_title()
    assert "against the intended 30.00%" in warnings


def test_the_forest_by_subgroup_and_of_changes(card, ax):
    card.plot("interaction", by="region", relative=False, ax=ax).figure.savefig(io.BytesIO())
    expected = card.effects(0.05 / len(LOOKS), by="region").xs("interaction", level="effect")
    close(drawn(ax.containers[0])[0], expected[INTERVAL])
    assert ax.get_yticklabels()[1].get_text() == "spend, region=north"


def test_with_no_lift_at_all_the_changes_are_drawn(ax):
    card = card_of(["margin"])
    card.plot("total", ax=ax)
    close(drawn(ax.containers[0])[0], card.effects().iloc[:1][INTERVAL])
    assert "no lift" in ax.get_xlabel()


def test_an_effects_name_plots_every_arms(grid, ax):
    scorecard(grid, ["y"], buyer_treatment="wb3").plot("total", relative=False, ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts] == ["total [2,1]", "total [1,1]"]


@pytest.mark.parametrize(("metric", "effect"), [(None, "total"), ("value", "interaction")])
def test_the_course_is_drawn_with_its_band(card, ax, metric, effect):
    assert card.plot_over_time(metric, effect, ax=ax) is ax
    expected = card.over_time().loc[metric or "spend"].xs(effect, level="effect")
    close(ax.lines[-1].get_ydata(), expected["estimate"])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    close(np.unique(band), np.sort(expected[INTERVAL].to_numpy().ravel()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda card, ax: card.plot("totl", ax=ax), "Did you mean 'total'"),
        (lambda card, ax: card.plot("launch", by="region", ax=ax), "no launch effect to draw"),
        (lambda card, ax: card.plot_over_time("spent", ax=ax), "Did you mean 'spend'"),
        (lambda card, ax: card.plot_over_time("new", ax=ax), "no lift at any look"),
        (lambda _, ax: card_of(["spend"]).plot_over_time(ax=ax), "looks="),
    ],
)
def test_what_cannot_be_drawn_is_refused(card, ax, call, message):
    with pytest.raises(DesignError, match=message):
        call(card, ax)
