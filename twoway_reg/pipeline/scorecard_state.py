"""What a scorecard keeps, and the tables that it makes by stacking those of its metrics.

A metric may have no answer while the others stand. Its rows are then NaN, and the reason is given
as a warning.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..design.cells import Design
from ..errors import NoAnswer
from ..inference.checks.verdict import Check
from ..inference.corrections import corrected_p_values
from ..inference.doubts import WarnedTable, as_part_of_a_table
from ..inference.effects import Scale
from .states import ResultState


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
        return [*self.warnings, *_naming_the_metrics(warnings_by_metric)]

    def effects(self, scale: Scale, by: str | None, alpha: float) -> WarnedTable:
        """Tabulate every metric's effects, with p-values that are corrected across the metrics."""
        return self.with_adjusted_p_values(self.effects_by_metric(scale, by, alpha), alpha)

    def effects_by_metric(
        self, scale: Scale, by: str | None, alpha: float
    ) -> dict[str, WarnedTable]:
        """Return a separate table of effects for each metric."""
        return self._tabulate(lambda fit: fit.effects(scale, by, alpha))

    def lifts(self, by: str | None, alpha: float) -> WarnedTable:
        """Tabulate every metric's lifts, with corrected p-values."""
        return self.with_adjusted_p_values(self._tabulate(lambda fit: fit.lifts(by, alpha)), alpha)

    def launch(self, alpha: float) -> WarnedTable:
        """Tabulate every metric's launch effect and one-sided tests, with corrected p-values."""
        return self.with_adjusted_p_values(self._tabulate(lambda fit: fit.launch(alpha)), alpha)

    def with_adjusted_p_values(
        self, tables_by_metric: Mapping[str, WarnedTable], alpha: float
    ) -> WarnedTable:
        """Stack the metrics' tables, and add ``p_adjusted``.

        A family of tests is one row of the metrics' tables: one effect, in one subgroup.
        """
        table, warnings = _stacked(tables_by_metric)
        p_values = table["p_value"].to_numpy().reshape(len(self.metrics), -1)  # (metric, family)
        adjusted = np.column_stack(
            [corrected_p_values(family, self.correction, alpha) for family in p_values.T]
        )
        return WarnedTable(table.assign(p_adjusted=adjusted.ravel()), warnings)

    def cell_means(self, alpha: float) -> WarnedTable:
        """Tabulate every metric's adjusted mean, or its ratio, in each cell."""
        return _stacked(self._tabulate(lambda fit: fit.cell_means(alpha)))

    def subgroup_test(self, by: str, relative: bool) -> WarnedTable:
        """Test, for every metric, that each effect or lift is the same in all levels of `by`."""
        return _stacked(self._tabulate(lambda fit: fit.subgroup_test(by, relative)))

    def _tabulate(self, make_table: Callable[[ResultState], WarnedTable]) -> dict[str, WarnedTable]:
        """Make a table for every metric, in order. One with no answer gets a table of NaN."""
        answered = {name: make_table(fit) for name, fit in self.fits.items()}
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
    return WarnedTable(pd.concat(tables, names=["metric"]), _naming_the_metrics(warnings))


def _naming_the_metrics(warnings_by_metric: Mapping[str, Sequence[str]]) -> list[str]:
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
