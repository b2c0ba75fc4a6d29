"""The one flow by which all data are read: request, events, pairs, dataset.

A reader does the work on the rows, and counts what it meets. `data.rules` decides from those counts
what to refuse, to note and to warn of. The history is a second period through the same steps.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Protocol

from ..data.counts import PeriodComparison, PeriodCounts
from ..data.groups import choose_subgroups
from ..data.options import Options
from ..data.request import Period, Request, make_request
from ..data.rules.errors import check_period, check_periods_differ
from ..data.rules.notes import period_notes
from ..data.rules.times import check_periods_in_order, history_warnings, look_warnings, period_dates
from ..data.rules.totals import misread_numerator
from ..data.rules.unit_outcomes import outcome_of_units
from ..data.rules.warnings import outcome_warnings, overlapping_history, shared_warnings
from ..data.steps import Steps
from ..data.units import Units
from ..design.cells import Subgroups, UnitCategory
from ..errors import DesignError, KeywordError, check_keywords
from ..formula.bars import bar_advice
from ..formula.covariates import planned_terms
from ..formula.expansion import Expansion
from ..formula.parsing import Formula, one_term, parse
from ..formula.request import factor_uses
from ..formula.row_by_row import is_row_by_row
from ..inference.checks import CheckInputs
from ..limits import refusing_deep_terms
from ..memory.reader import MemoryReader
from ..memory.running import RunningPairs, can_add_up
from ..memory.store import Rows
from ..pairs.sums import Pairs
from .dataset import Dataset
from .inputs import Inputs, open_inputs
from .metrics import Ratio, read_metrics

#: The fields of `Options` that are no keywords of a plan.
_NOT_IN_PLANS = ("assigned", "history", "subgroups", "looks")
#: Two more, each with what a user who passes it should know.
_NOT_FOR_PLANS = {
    "history_window": "In power, the window of the period before is earlier_window=.",
    "exposure": "Past data come from before any exposure. Use window= to choose their period.",
}
_IF_CONSTANT = "Name the outcome's column, or 'count()' to count rows."


class Reader(Protocol):
    """What `read` asks of a source of data, in the order in which it asks."""

    def count(self, period: Period) -> PeriodCounts:
        """Read a period's events, bring them to pairs, and count. The experiment comes first."""

    def exclude(self, period: Period) -> None:
        """Leave out what lacks a value, once the rules have accepted the period's counts."""

    def store(self) -> tuple[Expansion, Pairs]:
        """Evaluate the formula. The pairs hold its variables, and then each outcome's past."""

    def compare_periods(self, outcome: int, history: int) -> PeriodComparison:
        """Compare a stored outcome with its past, given their places among the variables."""

    def steps(self) -> Mapping[Period, Steps] | None:
        """Give each period's steps, or None if they are too many. No unit has been left out."""

    @property
    def units(self) -> Sequence[Units]:
        """The buyers and the sellers that remain."""

    @property
    def rows(self) -> Rows | None:
        """The stored pairs as the user's rows, if they are in memory."""


@refusing_deep_terms()
def read(
    formula: str,
    inputs: Inputs,
    scope: Mapping[str, Any],
    more_outcomes: Sequence[str] = (),
    ratios: Sequence[tuple[int, int]] = (),
    covariates: Sequence[str] | None = None,
) -> Dataset:
    """Read and check the data once, for the formula's outcome and for any more left sides.

    `scope` holds the caller's names, in which the formula finds its functions. `ratios` has the
    places among the outcomes of each numerator and denominator that will be fitted together. If the
    formula was made from ``covariates=``, then `covariates` holds those as the user wrote them.
    """
    bar_warnings = _bar_warnings([formula] if covariates is None else covariates, inputs)
    try:
        dataset = _read(formula, inputs, scope, more_outcomes, ratios)
    except DesignError as error:
        if bar_warnings:  # A bar can fail at any step, with an error that would not name it.
            raise DesignError(bar_warnings[0]) from error
        raise
    return replace(dataset, warnings=[*bar_warnings, *dataset.warnings])


def _bar_warnings(written: Sequence[Any], inputs: Inputs) -> list[str]:
    """Return the advice for each formula or covariate that is written as for fixest."""
    names = inputs.names
    texts = [text for text in written if isinstance(text, str) and text not in names]
    advice = [bar_advice(text, names, inputs.options) for text in texts]
    return [text for text in advice if text]


def _read(
    formula: str,
    inputs: Inputs,
    scope: Mapping[str, Any],
    more_outcomes: Sequence[str],
    ratios: Sequence[tuple[int, int]],
) -> Dataset:
    """Take the steps from the request to the dataset."""
    options = inputs.options
    treatments = options.treatments if options.assigned else ()
    parsed = parse(formula, inputs.names, treatments, scope, more_outcomes)
    outcomes, covariates = factor_uses(parsed)
    request = make_request(
        inputs.data, inputs.history, inputs.rosters, outcomes, covariates, options
    )

    reader = _choose_reader(inputs, request, parsed, ratios)
    counts = {}
    for period in request.periods:
        counts[period] = reader.count(period)
        check_period(period, counts[period])
        if period.is_history:
            check_periods_in_order(request, counts[request.experiment], counts[period])
        reader.exclude(period)
    return _make_dataset(request, parsed, reader, counts)


def read_unassigned(
    data: Any,
    outcome: str | Ratio,
    covariates: Sequence[str] = (),
    earlier: Any = None,
    earlier_window: Any = None,
    scope: Mapping[str, Any] | None = None,
    /,
    **keywords: Any,
) -> Dataset:
    """Read a plan's data, which have no assignments, as an experiment with one arm on each side.

    `outcome` and each of `covariates` is a column's name or a formula's term. A `Ratio` gives the
    dataset two outcomes. `earlier` plays the part of ``history=``, and `earlier_window` that of
    ``history_window=``.
    """
    left_out = (*_NOT_IN_PLANS, *_NOT_FOR_PLANS)
    known = [field.name for field in fields(Options) if field.name not in left_out]
    for keyword, reason in _NOT_FOR_PLANS.items():
        if keyword in keywords:
            raise KeywordError(f"A plan takes no {keyword}=. {reason}")
    check_keywords("keyword", keywords, ["subset", *known])
    subset = keywords.pop("subset", None)
    options = Options(**keywords, assigned=False, history=earlier, history_window=earlier_window)
    if not isinstance(outcome, str | Ratio):
        raise DesignError(
            f"outcome must be a column's name or an expression as text, not {outcome!r}. For one "
            "total over another, give power a Ratio, as in Ratio('spend', 'count()')."
        )
    if not all(isinstance(term, str) for term in covariates):
        raise DesignError("covariates must be a list of column names, or of a formula's terms.")

    inputs = open_inputs(data, subset, options)
    if isinstance(outcome, Ratio):
        [metric] = read_metrics(outcome, inputs.names)
        left, *denominator = metric.left_sides
    else:
        left = one_term(outcome, inputs.names, _IF_CONSTANT)
        denominator = []
    ratios = [(0, 1)] if denominator else []
    terms, warnings = planned_terms(covariates, inputs.names)
    right = " + ".join(["1", *terms])
    dataset = read(f"{left} ~ {right}", inputs, scope or {}, denominator, ratios, covariates)
    return replace(dataset, warnings=[*warnings, *dataset.warnings])


def _choose_reader(
    inputs: Inputs, request: Request, formula: Formula, ratios: Sequence[tuple[int, int]]
) -> Reader:
    if not inputs.on_engine:
        return MemoryReader(request, formula)
    from ..engines.reader import EngineReader  # It needs PyArrow, which is an extra.

    return EngineReader(request, formula, ratios)


def _make_dataset(
    request: Request, formula: Formula, reader: Reader, counts: Mapping[Period, PeriodCounts]
) -> Dataset:
    """Store the pairs of a reader that has counted every period, and add the rules' messages."""
    expansion, pairs = reader.store()
    subgroups_by_side = [units.subgroups for units in reader.units]
    subgroups = choose_subgroups(pairs.design, subgroups_by_side, request.options)

    notes = []
    for period in request.periods:
        notes += period_notes(period, counts[period], pairs)
    experiment = request.experiment
    shared = shared_warnings(experiment, counts[experiment]) + look_warnings(experiment)
    by_outcome = {}
    as_numerator = {}
    for place, outcome in enumerate(experiment.outcomes):
        when_absent = pairs.variables[expansion.outcomes[place]].fill
        warnings = outcome_warnings(outcome, experiment, counts[experiment], when_absent)
        warnings += outcome_of_units(outcome, request)
        by_outcome[place] = [warning for warning in warnings if warning not in shared]
        as_numerator[place] = misread_numerator(
            outcome, experiment, counts[experiment], when_absent
        )

    histories = []
    if request.history is not None:
        histories = expansion.histories
        comparisons = list(map(reader.compare_periods, expansion.outcomes, histories))
        check_periods_differ(comparisons, request.options)
        shared += history_warnings(request, counts[request.history])
        for place, outcome in enumerate(experiment.outcomes):
            by_outcome[place] += overlapping_history(outcome, comparisons[place], pairs.design)

    return Dataset(
        pairs=pairs,
        layout=expansion.layout,
        recipe=expansion.recipe,
        covariates=expansion.covariates,
        outcomes=expansion.outcomes,
        histories=histories,
        subgroups=subgroups,
        rows=reader.rows,
        notes=notes,
        warnings=[*shared, *expansion.warnings],
        outcome_warnings=by_outcome,
        numerator_warnings=as_numerator,
        is_total=[outcome.review.is_total for outcome in experiment.outcomes],
        check_inputs=_check_inputs(counts[experiment], reader.units, expansion, subgroups),
        timing=experiment.timing,
        events=counts[experiment].events,
        dates=[period_dates(period, counts[period]) for period in request.periods],
        running=_running_pairs(request, formula, reader, counts, expansion, pairs),
    )


def _running_pairs(
    request: Request,
    formula: Formula,
    reader: Reader,
    counts: Mapping[Period, PeriodCounts],
    expansion: Expansion,
    pairs: Pairs,
) -> RunningPairs | None:
    """Prepare the earlier looks, if only the pairs' totals can differ from the whole window's."""
    experiment = request.experiment
    if experiment.timing is None or not experiment.timing.earlier_looks:
        return None
    loses_pairs = pairs.counts.sum() < counts[experiment].design.pairs
    history_has_gaps = request.history is not None and counts[request.history].incomplete > 0
    levels = {pairs.variables[place].level for place in expansion.covariates}
    if loses_pairs or history_has_gaps or experiment.covariate_columns or "pair" in levels:
        return None
    if not all(map(is_row_by_row, formula.event_terms.values())):
        return None
    steps = reader.steps()
    if steps is None or not all(map(can_add_up, steps.values())):
        return None

    outcomes = dict(zip(expansion.outcomes, formula.outcomes, strict=True))
    histories = dict(zip(expansion.histories, formula.outcomes, strict=True))
    past = None if request.history is None else steps[request.history]
    running = RunningPairs(
        experiment, reader.units, pairs.variables, outcomes, histories, steps[experiment], past
    )
    if experiment.absent == "zero" or running.lists_every_pair_at_once:
        return running
    return None


def _check_inputs(
    counts: PeriodCounts,
    units: Sequence[Units],
    expansion: Expansion,
    subgroups: Mapping[str, Subgroups],
) -> CheckInputs:
    """Gather what the checks of the design need. `counts` are from before any exclusion."""
    categories = list(expansion.categories)
    for name, column in subgroups.items():
        grouping = column.grouping
        categories.append(UnitCategory(name, column.side, grouping.codes, grouping.labels))
    remaining = [side.first_numbers for side in units]
    return CheckInputs(counts.design, remaining, expansion.covariates, categories)
