"""What a scorecard keeps, and the tables that it makes by stacking those of its metrics.

A metric may have no answer while the others stand. Its rows are then NaN, and the reason is given
as a warning.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.times import written
from ..design.cells import Design
from ..errors import DesignError, NoAnswer, check_fraction
from ..inference.checks.verdict import Check
from ..inference.corrections import corrected_p_values
from ..inference.course import course_table
from ..inference.doubts import WarnedTable, as_part_of_a_table
from ..inference.effects import Scale
from ..inference.sample_ratio import compare_shares, intended_shares
from ..linalg import Array
from .looks import Looks
from .states import ResultState


class _DefaultFraction(float):
    """A number that can be told from the same number when the user writes it."""


#: The fraction that `scorecard` was given, or else a half.
AS_INTENDED = _DefaultFraction(0.5)


@dataclass(frozen=True, eq=False)
class ScorecardState:
    """All that a scorecard keeps and saves. At least one of its metrics has a fit."""

    metrics: Mapping[str, ResultState | NoAnswer]
    #: The method that corrects p-values across the metrics, if any.
    correction: str | None
    #: Remarks on how the data were read, for the summary.
    notes: tuple[str, ...]
    #: Doubts about the data that concern every metric. Each fit holds those that concern it alone.
    warnings: tuple[str, ...]
    #: The checks of the design, which hold for every metric.
    checks: tuple[Check, ...]
    #: The name of the metric that decides, if there is one. It is the first of `metrics`.
    primary: str | None
    #: For each side, the arms' `intended_shares`, if the user gave them.
    intended_shares: tuple[Array | None, ...]
    looks: Looks | None
    #: The experiment's number of events, and the dates of each period. Older files have neither.
    events: int | None
    dates: tuple[str | None, ...]

    @property
    def planned_looks(self) -> int:
        """How many times the team planned to look at the results."""
        return 1 if self.looks is None else self.looks.planned

    @property
    def adjusts_p_values(self) -> bool:
        """Whether ``p_adjusted`` is meant to differ from ``p_value``."""
        return self.correction is not None or self.planned_looks > 1

    def alpha_of_a_look(self, alpha: float) -> float:
        """Return the alpha of each look's intervals that makes `alpha` hold for all of them."""
        check_fraction("alpha", alpha)
        return alpha / self.planned_looks

    @property
    def fits(self) -> dict[str, ResultState]:
        """The metrics that have an answer, by name."""
        return {name: fit for name, fit in self.metrics.items() if isinstance(fit, ResultState)}

    @property
    def first_fit(self) -> ResultState:
        """A fit to stand for all of them, since they share their design and their estimator."""
        return next(iter(self.fits.values()))

    @property
    def design(self) -> Design:
        return self.first_fit.design

    def warnings_of(self, metric: str) -> list[str]:
        """Return the warnings of one metric's fit, or the reason why it has none."""
        fit = self.metrics[metric]
        if isinstance(fit, NoAnswer):
            return [f"There is no answer. {fit.reason}"]
        return fit.warnings()

    def all_warnings(self) -> list[str]:
        """Return the warnings about the data, and then those of the metrics."""
        warnings_by_metric = {name: self.warnings_of(name) for name in self.metrics}
        return [*self.warnings, *naming_the_metrics(warnings_by_metric)]

    def effects(self, scale: Scale, by: str | None, alpha: float) -> WarnedTable:
        """Tabulate every metric's effects, with p-values that are corrected across the metrics."""
        tables = self._tabulate(lambda fit: fit.effects(scale, by, alpha))
        return self.with_adjusted_p_values(tables, alpha)

    def lifts(self, by: str | None, alpha: float) -> WarnedTable:
        """Tabulate every metric's lifts, with corrected p-values."""
        return self.with_adjusted_p_values(self._tabulate(lambda fit: fit.lifts(by, alpha)), alpha)

    def over_time(self, alpha: float) -> WarnedTable:
        """Tabulate every metric's lifts at each look, with intervals that allow for all looks."""
        stacked = self.with_adjusted_p_values(self.over_time_by_metric(alpha), alpha)
        assert self.looks is not None
        return WarnedTable(stacked.table, [*self.looks.warnings, *stacked.warnings])

    def over_time_by_metric(self, alpha: float) -> dict[str, WarnedTable]:
        """Return a separate table of the lifts at each look for each metric."""
        if self.looks is None:
            raise DesignError(
                "The course over time needs the times at which you planned to look. Pass time= "
                "and looks= to scorecard, as in looks=pandas.date_range('2025-03-02', "
                "'2025-03-29') for a look each day."
            )
        index = pd.Index(self.looks.times)
        names = [written(time) for time in self.looks.times]
        effects = self.design.effect_index
        tables = {}
        for name, fit in self.metrics.items():
            by_look = self.looks.lifts[name]
            table = course_table(by_look, index, names, effects, self.alpha_of_a_look(alpha))
            if isinstance(fit, ResultState):
                table = WarnedTable(table.table, [*fit.share_warnings(), *table.warnings])
            tables[name] = table
        return tables

    def launch(self, alpha: float) -> WarnedTable:
        """Tabulate every metric's launch effect and one-sided tests, with corrected p-values."""
        return self.with_adjusted_p_values(self._tabulate(lambda fit: fit.launch(alpha)), alpha)

    def with_adjusted_p_values(
        self, tables_by_metric: Mapping[str, WarnedTable], alpha: float
    ) -> WarnedTable:
        """Stack the metrics' tables, and add ``p_adjusted``.

        A family of tests is one row of the metrics' tables: one effect, in one subgroup or at one
        look. The primary metric is in no family. Every p-value is then multiplied by the number of
        planned looks.
        """
        table, warnings = _stacked(tables_by_metric)
        rows = len(table) // len(self.metrics)
        adjusted = table["p_value"].to_numpy(copy=True).reshape(len(self.metrics), rows)
        secondary = adjusted if self.primary is None else adjusted[1:]
        for family in secondary.T:
            family[:] = corrected_p_values(family, self.correction, alpha)
        adjusted = np.minimum(adjusted * self.planned_looks, 1.0)
        return WarnedTable(table.assign(p_adjusted=adjusted.ravel()), warnings)

    def cell_means(self, alpha: float) -> WarnedTable:
        """Tabulate every metric's adjusted mean, or its ratio, in each cell."""
        return _stacked(self._tabulate(lambda fit: fit.cell_means(alpha)))

    def subgroup_test(self, by: str, relative: bool) -> WarnedTable:
        """Test, for every metric, that each effect or lift is the same in all levels of `by`."""
        return _stacked(self._tabulate(lambda fit: fit.subgroup_test(by, relative)))

    def sample_ratio(self, fractions: Sequence[Any]) -> WarnedTable:
        """Compare the arms' sizes with each side's fraction. `AS_INTENDED` may stand for one."""
        shares = []
        for side, given, kept in zip(
            self.design.sides, fractions, self.intended_shares, strict=True
        ):
            if given is AS_INTENDED and kept is not None:
                shares.append(kept)
            else:
                shares.append(intended_shares(side, given))
        return compare_shares(self.design, shares)

    def _tabulate(self, make_table: Callable[[ResultState], WarnedTable]) -> dict[str, WarnedTable]:
        return self.with_blanks({name: make_table(fit) for name, fit in self.fits.items()})

    def with_blanks(self, answered: Mapping[str, WarnedTable]) -> dict[str, WarnedTable]:
        """Give every metric a table, in order. One with no answer gets a table of NaN."""
        blank = next(iter(answered.values())).table * np.nan
        tables = {}
        for name in self.metrics:
            if name in answered:
                tables[name] = as_part_of_a_table(answered[name])
            else:
                tables[name] = WarnedTable(blank, self.warnings_of(name))
        return tables


def _stacked(tables_by_metric: Mapping[str, WarnedTable]) -> WarnedTable:
    """Put the metrics' tables one under another, with the metric as the index's first level."""
    tables = {name: warned.table for name, warned in tables_by_metric.items()}
    warnings = {name: warned.warnings for name, warned in tables_by_metric.items()}
    return WarnedTable(pd.concat(tables, names=["metric"]), naming_the_metrics(warnings))


def naming_the_metrics(warnings_by_metric: Mapping[str, Sequence[str]]) -> list[str]:
    """Return each distinct warning once, after the names of the metrics that it concerns."""
    metrics_by_warning: dict[str, list[str]] = {}
    for name, warnings in warnings_by_metric.items():
        for warning in warnings:
            metrics_by_warning.setdefault(warning, []).append(repr(name))

    messages = []
    for warning, names in metrics_by_warning.items():
        noun = "Metrics" if len(names) > 1 else "Metric"
        messages.append(f"{noun} {', '.join(names)}. {warning}")
    return messages
