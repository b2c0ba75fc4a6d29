"""What a scorecard shows. Its summary, its forest plot and its report all read this.

An effect has two *figures*. Its *change* is in the metric's own units, and its *lift* is a share.
The lift is shown if there is one, and the change otherwise. Each figure has the ``p_adjusted`` of
the scorecard's own table of it, and an interval that allows for any planned looks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import NoAnswer
from ..inference import subgroups
from ..inference.doubts import RefusedTable, WarnedTable, any_outcome_cancels, doubt_messages
from ..inference.effects import Scale
from ..inference.launch import ROWS
from ..pipeline.scorecard_state import ScorecardState
from ..pipeline.states import ResultState
from . import formatting

LAUNCH = ROWS[0]
_BOTH_SIGNS = "It has both signs, and in one cell its total is too near zero for a share."


class Figure(NamedTuple):
    """An estimate, with its interval and its adjusted p-value."""

    estimate: float
    low: float
    high: float
    p_value: float


class Line(NamedTuple):
    """One effect of one metric, in the whole experiment or in a subgroup."""

    #: Such as "total", "total[2,1]" or "launch", and the same without any arms.
    name: str
    kind: str
    lift: Figure | None
    change: Figure | None

    @property
    def shown(self) -> Figure | None:
        """The figure whose interval and p-value are shown, or None if the effect has no answer."""
        return self.change if self.lift is None else self.lift


class Level(NamedTuple):
    """One metric's effects within one subgroup."""

    label: Any
    lines: Sequence[Line]


@dataclass(frozen=True, eq=False)
class MetricReadout:
    """One metric in the whole experiment."""

    name: str
    is_primary: bool
    #: None if the metric has no answer. It then has no lines, and the reason is its one warning.
    fit: ResultState | None
    #: The effects, with any launch effect after the total.
    lines: Sequence[Line]
    #: What a test of the buyers alone, and one of the sellers alone, would show.
    one_sided_tests: Sequence[Line]
    #: Why it has no lift or, if it has, why it has no launch effect.
    no_lift: str | None
    no_launch: str | None
    #: The doubts about what is shown, and those about the changes that do not touch the lifts.
    warnings: Sequence[str]
    change_warnings: Sequence[str]

    def of_kind(self, *kinds: str) -> list[Line]:
        return [line for line in self.lines if line.kind in kinds]


class SubgroupReadout(NamedTuple):
    """One metric within each level of one column."""

    levels: Sequence[Level]
    warnings: Sequence[str]


class Readout:
    """A scorecard's figures at one `alpha`, with changes `per` pair, buyer, seller or market."""

    def __init__(self, card: ScorecardState, alpha: float, per: str = "pair") -> None:
        self.card = card
        #: An adjusted p-value is judged by `alpha`, and an interval is made at `look_alpha`.
        self.alpha = alpha
        self.look_alpha = card.alpha_of_a_look(alpha)
        self.scale = Scale(per=per)

        lift_tables = {}
        launch_tables = {}
        for name, fit in card.fits.items():
            lift_tables[name], launch_tables[name] = fit.lifts_and_launch(self.look_alpha)
        lifts = self._adjusted(lift_tables)
        launches = self._adjusted(launch_tables)
        changes = self._by_metric(lambda fit: fit.effects(self.scale, None, self.look_alpha))
        self.metrics = [self._metric(name, lifts, launches, changes) for name in card.metrics]

    @property
    def interval_name(self) -> str:
        return formatting.interval_name(self.look_alpha)

    @property
    def shared_warnings(self) -> list[str]:
        """The warnings that every metric has, if there are two or more metrics."""
        first, *others = self.metrics
        if not others:
            return []
        return [text for text in first.warnings if all(text in other.warnings for other in others)]

    @property
    def data_warnings(self) -> list[str]:
        """The warnings about the data, other than those of the checks that failed."""
        of_checks = {check.warning for check in self.card.checks}
        return [warning for warning in self.card.warnings if warning not in of_checks]

    def is_clear(self, figure: Figure) -> bool:
        """Whether chance does not explain a figure, given the other metrics and the looks."""
        return bool(figure.p_value < self.alpha)

    def by(self, column: str) -> dict[str, SubgroupReadout]:
        """Return the effects within each level of a column, for the metrics that have an answer."""
        fits = subgroups.find(self.card.first_fit.model.subgroup_fits, column)
        lifts = self._by_metric(lambda fit: fit.lifts(column, self.look_alpha))
        changes = self._by_metric(lambda fit: fit.effects(self.scale, column, self.look_alpha))
        effect_count = len(self.card.design.effect_names)

        by_metric = {}
        for metric in self.metrics:
            if metric.fit is None:
                continue
            lift_figures = None if metric.no_lift else lifts[metric.name].figures
            change_figures = changes[metric.name].figures
            levels = []
            for k, label in enumerate(fits.subgroups.grouping.labels.tolist()):
                rows = slice(k * effect_count, (k + 1) * effect_count)
                level_lifts = None if lift_figures is None else lift_figures[rows]
                levels.append(Level(label, self._lines(level_lifts, change_figures[rows])))

            warnings = [] if metric.no_lift else list(lifts[metric.name].warnings)
            if any(line.lift is None for level in levels for line in level.lines):
                warnings += changes[metric.name].warnings
            by_metric[metric.name] = SubgroupReadout(levels, list(dict.fromkeys(warnings)))
        return by_metric

    def _by_metric(self, make_table: Callable[[ResultState], WarnedTable]) -> dict[str, _Figures]:
        """Make a table for each metric that has a fit, and adjust the p-values across them."""
        return self._adjusted({name: make_table(fit) for name, fit in self.card.fits.items()})

    def _adjusted(self, tables: Mapping[str, WarnedTable]) -> dict[str, _Figures]:
        """Adjust the p-values across the tables of the metrics that have a fit."""
        adjusted = self.card.with_adjusted_p_values(self.card.with_blanks(tables), self.alpha).table
        values = adjusted[["estimate", "conf_low", "conf_high", "p_adjusted"]].to_numpy()
        by_metric = np.split(values, len(self.card.metrics))
        return {
            name: _Figures.of(rows, tables[name])
            for name, rows in zip(self.card.metrics, by_metric, strict=True)
            if name in tables
        }

    def _metric(
        self,
        name: str,
        lifts: Mapping[str, _Figures],
        launches: Mapping[str, _Figures],
        changes: Mapping[str, _Figures],
    ) -> MetricReadout:
        fit = self.card.metrics[name]
        is_primary = name == self.card.primary
        warnings = self.card.warnings_of(name)
        if isinstance(fit, NoAnswer):
            return MetricReadout(name, is_primary, None, [], [], None, None, warnings, [])

        no_lift = lifts[name].refusal or _why_shares_mislead(fit)
        if no_lift:
            lines = self._lines(None, changes[name].figures)
            return MetricReadout(name, is_primary, fit, lines, [], no_lift, None, warnings, [])

        lines = self._lines(lifts[name].figures, changes[name].figures)
        of_changes = doubt_messages(fit.inference.effects.doubts)
        change_warnings = [text for text in of_changes if text not in lifts[name].warnings]
        warnings = [text for text in warnings if text not in change_warnings]
        warnings += lifts[name].warnings
        no_launch = launches[name].refusal
        tests = []
        if not no_launch:
            by_row = zip(ROWS, launches[name].figures, strict=True)
            launch, *tests = [Line(row, row, figure, None) for row, figure in by_row]
            lines.insert(1, launch)
            warnings += launches[name].warnings
        warnings = list(dict.fromkeys(warnings))
        return MetricReadout(
            name, is_primary, fit, lines, tests, None, no_launch, warnings, change_warnings
        )

    def _lines(
        self, lifts: Sequence[Figure | None] | None, changes: Sequence[Figure | None]
    ) -> list[Line]:
        """Make a line for each of the design's effects."""
        design = self.card.design
        lines = []
        for k, (*_arms, kind) in enumerate(design.effect_keys):
            lift = None if lifts is None else lifts[k]
            lines.append(Line(design.effect_names[k], kind, lift, changes[k]))
        return lines


class _Figures(NamedTuple):
    """One metric's table: a figure for each row that has an answer, and what goes with it."""

    figures: Sequence[Figure | None]
    warnings: Sequence[str]
    refusal: str | None

    @classmethod
    def of(cls, rows: np.ndarray, table: WarnedTable) -> _Figures:
        figures = [None if pd.isna(row[0]) else Figure(*row) for row in rows.tolist()]
        refusal = table.warnings[0] if isinstance(table, RefusedTable) else None
        return cls(figures, table.warnings, refusal)


def _why_shares_mislead(fit: ResultState) -> str | None:
    """Return the reason not to show lifts that can be computed, if there is one."""
    if fit.share_warnings():
        return fit.share_warnings()[0]
    if any_outcome_cancels(fit.regression.solution):
        return _BOTH_SIGNS
    return None


@dataclass(frozen=True)
class Rounding:
    """Writes one metric's figures, all to the digits that the most precise of them supports."""

    lift_scale: float
    change_scale: float

    @classmethod
    def of(cls, lines: Sequence[Line]) -> Rounding:
        return cls(_scale([line.lift for line in lines]), _scale([line.change for line in lines]))

    def lift(self, share: float) -> str:
        return formatting.percent(share, self.lift_scale)

    def change(self, value: float) -> str:
        return formatting.number(value, self.change_scale, digits=2)

    def estimate(self, line: Line) -> str:
        """Write the estimate of the figure that a line shows."""
        return "" if line.shown is None else self._as_shown(line, line.shown.estimate)

    def interval(self, line: Line) -> str:
        """Write the interval of the figure that a line shows."""
        figure = line.shown
        if figure is None or np.isnan(figure.low):
            return ""
        return f"{self._as_shown(line, figure.low)} to {self._as_shown(line, figure.high)}"

    def _as_shown(self, line: Line, value: float) -> str:
        return self.change(value) if line.lift is None else self.lift(value)


def _scale(figures: Sequence[Figure | None]) -> float:
    """Return the scale of some figures, which is about the least of their standard errors."""
    known = [figure for figure in figures if figure is not None]
    estimates = np.array([figure.estimate for figure in known])
    lows = np.array([figure.low for figure in known])
    return formatting.smallest_scale(estimates, (estimates - lows) / 2)
