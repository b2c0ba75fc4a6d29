"""Many metrics from one reading of the data. This package's extension."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..covariance.base import Estimator
from ..design.cells import Design
from ..errors import DesignError
from ..formula.parsing import one_term
from ..inference.corrections import corrected_p_values
from ..inference.doubts import WarnedTable, doubt_messages
from ..inference.effects import Scale, cell_means
from ..inference.estimates import Inference
from ..inference.subgroups import find, subgroup_test
from ..regression.fitting import fit_regression
from ..threads import in_parallel
from .analysis import Analysis, Fitted, fit_levels
from .reading import Dataset

#: A fit works on about so many numbers for each unit. To bound memory, so many run at a time.
_PER_UNIT, _AT_ONCE = 8, 2


@dataclass(frozen=True)
class Ratio:
    """A metric that is, in each cell, one total over another: order value, say, or a click rate.

    Parameters
    ----------
    numerator, denominator : str
        Each is a formula's left side.

    Examples
    --------
    >>> from twoway_reg import Ratio
    >>> Ratio("spend", "count()")
    Ratio(numerator='spend', denominator='count()')
    """

    numerator: str
    denominator: str

    def __post_init__(self) -> None:
        if not (isinstance(self.numerator, str) and isinstance(self.denominator, str)):
            raise DesignError(
                f"A Ratio takes two left sides as text, as in Ratio('spend', 'count()'): {self}."
            )


@dataclass(frozen=True, eq=False)
class Card:
    """Each metric's fit. In place of one, a string says why there is none."""

    metrics: Mapping[str, Fitted | str]
    correction: str | None
    notes: tuple[str, ...]
    #: Doubts about the data that concern every metric. Each fit has its own.
    warnings: tuple[str, ...]

    @property
    def example(self) -> Fitted:
        """The first fit. All share their design and their estimator."""
        return next(fitted for fitted in self.metrics.values() if isinstance(fitted, Fitted))

    @property
    def design(self) -> Design:
        return self.example.analysis.regression.design

    def warnings_of(self, metric: str) -> list[str]:
        fitted = self.metrics[metric]
        return [f"There is no answer. {fitted}"] if isinstance(fitted, str) else fitted.warnings()

    def all_warnings(self) -> list[str]:
        return [
            *self.warnings,
            *_by_metric({name: self.warnings_of(name) for name in self.metrics}),
        ]

    def effects(self, scale: Scale, by: str | None, alpha: float) -> WarnedTable:
        return self.corrected(self.each(lambda fitted: fitted.effects(scale, by, alpha)), alpha)

    def corrected(self, effects: Mapping[str, WarnedTable], alpha: float) -> WarnedTable:
        """Each metric's effects in one table, with ``p_adjusted`` across the metrics by row."""
        table, warnings = _stacked(effects)
        p_values = table["p_value"].to_numpy().reshape(len(self.metrics), -1)
        adjusted = np.transpose(
            [corrected_p_values(own, self.correction, alpha) for own in p_values.T]
        )
        return WarnedTable(table.assign(p_adjusted=adjusted.ravel()), warnings)

    def cell_means(self, alpha: float) -> WarnedTable:
        def means(fitted: Fitted) -> WarnedTable:
            found = cell_means(fitted.inference)
            return WarnedTable(
                found.frame(self.design.cell_index, alpha), doubt_messages(found.doubts)
            )

        return _stacked(self.each(means))

    def subgroup_test(self, by: str) -> WarnedTable:
        return _stacked(
            self.each(lambda fit: subgroup_test(find(fit.analysis.splits, by), fit.inference))
        )

    def each(self, tabulate: Callable[[Fitted], WarnedTable]) -> dict[str, WarnedTable]:
        """A table for every metric. One with no fit gets NaN, and the reason as its warning."""
        found = {k: tabulate(fit) for k, fit in self.metrics.items() if isinstance(fit, Fitted)}
        blank = next(iter(found.values())).table * np.nan
        return {k: found.get(k) or WarnedTable(blank, self.warnings_of(k)) for k in self.metrics}


def named_metrics(metrics: Any, columns: Sequence[Any]) -> dict[str, Sequence[str]]:
    """Each metric's one or two left sides, by its name."""
    if isinstance(metrics, str | Ratio):
        metrics = [metrics]
    if isinstance(metrics, list | tuple):
        metrics = {
            f"{each.numerator} / {each.denominator}" if isinstance(each, Ratio) else str(each): each
            for each in metrics
        }
    usable = isinstance(metrics, Mapping) and len(metrics) > 0
    if not usable or not all(isinstance(each, str | Ratio) for each in metrics.values()):
        raise DesignError(
            "metrics must map each name to a formula's left side or a Ratio, as in "
            f"{{'spend': 'spend', 'order value': Ratio('spend', 'count()')}}, not {metrics!r}."
        )
    if not all(isinstance(name, str) for name in metrics):
        raise DesignError(f"Each metric's name must be text, and they are {list(metrics)!r}.")
    if_constant = (
        "A plain metric is already a mean per pair. For a mean per row, divide by 'count()', as in "
        "Ratio('spend', 'count()')."
    )
    sides = {
        name: [each] if isinstance(each, str) else [each.numerator, each.denominator]
        for name, each in metrics.items()
    }
    return {
        name: [one_term(code, columns, if_constant) for code in own] for name, own in sides.items()
    }


def fit_card(
    reading: Dataset,
    metrics: Mapping[str, Sequence[str]],
    left_sides: Sequence[str],
    right_side: str,
    decompose: bool,
    estimator: Estimator,
    correction: str | None,
) -> Card:
    """Fit every metric. `left_sides` are those of the reading's outcomes, in order."""
    places = {name: [left_sides.index(code) for code in own] for name, own in metrics.items()}
    specifications = [
        reading.specification(own[0], own[1] if len(own) > 1 else None, decompose)
        for own in places.values()
    ]
    # A scorecard tests no slopes, so only some estimators need a second pass.
    second_pass = estimator.needs_second_pass
    splits = {
        column: fit_levels(reading.pairs, subgroups, specifications, second_pass)
        for column, subgroups in reading.subgroups.items()
    }

    def fit_metric(k: int) -> Fitted | str:
        name, own = list(places.items())[k]
        warnings = (warning for place in own for warning in reading.outcome_warnings.get(place, ()))
        try:
            regression = fit_regression(reading.pairs, specifications[k])
            regression.release_pairs(second_pass)
            inference = Inference(regression, estimator)
            inference.warnings()
        except DesignError as error:
            return str(error)
        regression.forget()
        analysis = Analysis(
            f"{' / '.join(metrics[name])} ~ {right_side}",
            decompose,
            regression,
            reading.recipe,
            (),
            tuple(dict.fromkeys(warnings)),
            {column: each[k] for column, each in splits.items()},
        )
        return Fitted(analysis, inference)

    # Neither an engine's connection nor a user's estimator need be safe to share between threads.
    alone = reading.rows is None or not estimator.thread_safe
    units = 0 if alone else sum(map(len, reading.pairs.design.sides))
    found = in_parallel(fit_metric, range(len(places)), _PER_UNIT * units, most=_AT_ONCE)
    fits = dict(zip(places, found, strict=True))
    if all(isinstance(fitted, str) for fitted in fits.values()):
        raise DesignError(next(iter(fits.values())))
    return Card(fits, correction, tuple(reading.notes), tuple(reading.warnings))


def _stacked(each: Mapping[str, WarnedTable]) -> WarnedTable:
    table = pd.concat({name: own.table for name, own in each.items()}, names=["metric"])
    return WarnedTable(table, _by_metric({name: own.warnings for name, own in each.items()}))


def _by_metric(warnings: Mapping[str, Sequence[str]]) -> list[str]:
    """One message for each warning, naming the metrics that it concerns."""
    names: dict[str, list[str]] = {}
    for name, own in warnings.items():
        for warning in own:
            names.setdefault(warning, []).append(repr(name))
    return [
        f"Metric{'s' if len(of) > 1 else ''} {', '.join(of)}. {warning}"
        for warning, of in names.items()
    ]
