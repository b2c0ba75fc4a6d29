"""Build the main query for some units, and run it: one scan gives all sums and all counts.

A wide scorecard's main query takes a scan for each of its `batches`.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from ..data.groups import choose_subgroups
from ..data.request import Period, Request
from ..data.units import design_of
from ..data.uses import FactorUse
from ..formula.expansion import Expansion, expand, history_name
from ..formula.parsing import Formula
from ..formula.request import factors_of
from ..limits import check_memory, check_outcomes_in_one_scan
from ..pairs.sums import Variable
from .batches import Batch, Together, divide
from .counts import READERS_OWN, CounterMaker, Subject
from .events import EngineEvents, gap_columns
from .failures import changed_error
from .incomplete import list_incomplete_pairs
from .intermediates import Intermediates
from .pairs import events_column, gap_column, pair_frame
from .query import Keys, Query
from .sums import QueryResult, SumsPlan, add_up
from .units import EngineUnits
from .variables import EngineVariables


@dataclass(frozen=True, eq=False)
class MainQuery:
    """Everything that is worked out before the main query runs."""

    units: EngineUnits
    maker: EngineVariables
    expansion: Expansion
    #: The amounts that are not added up: labels, and covariates that describe a unit.
    kept: Collection[str]
    #: Each side's keys, with all that the expressions read of its units.
    keys: Sequence[Keys]
    plan: SumsPlan
    counter_maker: CounterMaker
    batches: Sequence[Batch]
    #: The places among the variables of each outcome, and then of any past of it.
    places: Mapping[FactorUse, Sequence[int]]
    #: What the expressions of each outcome and covariate read.
    intermediates: Mapping[FactorUse, Sequence[Intermediates]]
    #: Of several batches' outcomes, those that fill some gaps and are known to leave others.
    unfilled: Sequence[FactorUse] = ()
    #: The pairs that several batches must all drop, once they are listed. See `incomplete`.
    incomplete: pa.Table | None = None

    def as_run(self, batch: Batch) -> Batch:
        """Return a batch that reads all that it needs, to know which pairs are dropped."""
        if self.incomplete is not None:
            return batch
        return replace(batch, also_read=[*batch.also_read, *self.unfilled])

    def query(self, batch: Batch) -> Query:
        """Return the query of the pairs, with the columns that a batch reads."""
        events = self.counter_maker.events
        experiment = events.request.experiment
        # A pair with rows only in the history, or before an exposure, is in the frame but absent.
        listed = None
        if events.marks_events and not self.maker.zeros:
            listed = events_column(experiment)
        intermediates: list[Intermediates] = []
        for factor in batch.read_factors(experiment):
            intermediates += self.intermediates[factor]
        needs_gaps = batch.is_partial and experiment.options.missing == "drop"
        pairs = partial(
            pair_frame,
            events,
            batch.amounts(experiment),
            self.kept,
            batch.tested(experiment),
            marks_gaps=needs_gaps and self.incomplete is None,
            counts_infinite_events=self.counter_maker.counts_infinite_events,
        )
        return Query(
            engine=events.engine,
            pairs=pairs,
            design=self.plan.design,
            keys=self.keys,
            listed=listed,
            lacks=self.counter_maker.is_dropped(experiment, batch),
            zeros=self.maker.zeros,
            batches=len(self.batches),
            intermediates=intermediates,
            by_pair=self.incomplete,
        )


@dataclass(frozen=True, eq=False)
class Scan:
    """A main query, and what the engine answered."""

    main: MainQuery
    result: QueryResult
    #: The sum of each counter.
    totals: Mapping[Subject, Mapping[str, int]]

    @property
    def experiment_totals(self) -> Mapping[str, int]:
        """The experiment's counts of events and pairs."""
        experiment = self.main.counter_maker.events.request.experiment
        return self.totals[Subject("period", experiment)]

    def fields(self, subject: Subject) -> dict[str, Any]:
        """The totals that are fields of a subject's record in `data.counts`."""
        return {
            name: total for name, total in self.totals[subject].items() if name not in READERS_OWN
        }

    def check_unchanged(self, events_before: int | None) -> None:
        """Refuse a scan that met other units, or another number of events, than the one before."""
        totals = self.experiment_totals
        if totals["unconfirmed"] or totals["events"] != events_before:
            raise changed_error()


def build_main_query(
    events: EngineEvents, units: EngineUnits, formula: Formula, regressions: Sequence[Together]
) -> MainQuery:
    """Translate the formula for these units, and say what to sum and to count."""
    request = events.request
    design = design_of(units.sides, after_exclusion=True)
    maker = EngineVariables(events, design, units.sides)
    expansion = expand(formula, maker)
    where_missing = {period: _where_missing(maker, formula, period) for period in request.periods}

    variables = list(expansion.variables)
    outcome_places = dict(zip(request.experiment.outcomes, expansion.outcomes, strict=True))
    places = {use: [place] for use, place in outcome_places.items()}
    history_of = {}
    if request.history is not None:
        for use, outcome in factors_of(formula, request.history).items():
            place = outcome_places[use]
            history_of[place] = len(variables)
            places[use].append(len(variables))
            name = history_name(outcome, formula)
            dropped = None
            if request.options.missing == "drop":
                dropped = where_missing[request.history].get(use)
            variables.append(maker.history_variable(outcome, variables[place], name, dropped))

    # Every expression has been made, so the maker now knows all that must be uploaded.
    keys = [
        replace(side_keys, columns={**side_keys.columns, **uploads})
        for side_keys, uploads in zip(units.keys, maker.uploads, strict=True)
    ]
    kept = _kept_amounts(request.experiment, units)
    plan = _plan(events, units, maker, variables, expansion)
    counter_maker = CounterMaker(events, units, where_missing, history_of)
    batches = divide(regressions)
    intermediates = {
        use: maker.intermediates.get(factor, [])
        for use, factor in factors_of(formula, request.experiment).items()
    }
    return MainQuery(
        units, maker, expansion, kept, keys, plan, counter_maker, batches, places, intermediates
    )


def run(main: MainQuery) -> Scan:
    """Scan the events once for each batch, and join the answers."""
    if len(main.batches) == 1:
        return _run_batch(main, main.batches[0])

    _check_room(main.plan)
    events = main.counter_maker.events
    events.engine.planned_scans += len(main.batches) - 1
    if events.request.options.missing == "drop" and main.incomplete is None:
        main = replace(main, incomplete=_incomplete_pairs(main))
        if main.incomplete is None:
            check_outcomes_in_one_scan(len(main.unfilled))
    scans = []
    for batch in main.batches:
        scan = _run_batch(main, main.as_run(batch))
        if scan.experiment_totals["unconfirmed"]:  # The caller will use nothing else of it.
            return scan
        scans.append(scan)
        scan.check_unchanged(scans[0].experiment_totals["events"])
    totals = _joined_totals(scans)

    # Every batch must leave out the pairs that any outcome lacks.
    unfilled = _outcomes_left_with_gaps(events.request, totals)
    if not set(unfilled) <= set(main.unfilled):
        return run(replace(main, unfilled=unfilled, incomplete=None))
    result = QueryResult.of_batches(main.plan, [scan.result for scan in scans])
    return Scan(main, result, totals)


def _incomplete_pairs(main: MainQuery) -> pa.Table | None:
    """List the pairs that every batch must drop, or return None if they are too many.

    One scan looks for nulls in the columns, and further scans evaluate the `unfilled` outcomes.
    """
    events = main.counter_maker.events
    periods = events.request.periods
    batches = []
    if any(gap_columns(period) for period in periods):
        batches.append(Batch([], is_partial=True))
    if main.unfilled:
        for batch in divide([(outcome,) for outcome in main.unfilled]):
            batches.append(Batch([], also_read=batch.outcomes))
    events.engine.planned_scans += len(batches)

    searches = []
    for batch in batches:
        conditions = {
            gap_column(period): main.counter_maker.is_dropped(period, batch) for period in periods
        }
        searches.append((main.query(batch), conditions))
    return list_incomplete_pairs(searches, [gap_column(period) for period in periods])


def _run_batch(main: MainQuery, batch: Batch) -> Scan:
    """Scan the events once."""
    regressions = _pair_variables(batch.regressions, main.plan, main.expansion, main.places)
    plan = main.plan.only_for(regressions)
    counters = main.counter_maker.counters(batch, plan.references)
    flat: dict[tuple[Subject, str], Any] = {}
    for subject, by_field in counters.items():
        flat |= {(subject, field): counter for field, counter in by_field.items()}
    result = add_up(main.query(batch), plan, flat, main.counter_maker.probes(batch))
    totals = {}
    for subject, by_field in counters.items():
        totals[subject] = {field: result.counts[subject, field] for field in by_field}
    return Scan(main, result, totals)


def _joined_totals(scans: Sequence[Scan]) -> dict[Subject, dict[str, int]]:
    totals: dict[Subject, dict[str, int]] = {}
    for scan in scans:
        for subject, by_field in scan.totals.items():
            totals.setdefault(subject, {}).update(by_field)
    return totals


def _outcomes_left_with_gaps(
    request: Request, totals: Mapping[Subject, Mapping[str, int]]
) -> list[FactorUse]:
    """The outcomes that fill some gaps, and yet are missing on a pair that is to be dropped.

    Only evaluating such an outcome shows where that is. The others are missing wherever one of
    their columns is, which every batch sees.
    """
    if request.options.missing != "drop":
        return []
    outcomes = []
    for outcome in dict.fromkeys(request.experiment.outcomes):
        counts = [totals[Subject("factor", period, outcome)] for period in request.periods]
        if outcome.fills_gaps and any(count.get("missing") for count in counts):
            outcomes.append(outcome)
    return outcomes


def _check_room(plan: SumsPlan) -> None:
    """Refuse sums by unit that would not fit in memory. Each is fetched, and copied once."""
    buyer_arms, seller_arms = plan.design.shape
    groups = len(plan.design.buyers) * seller_arms + len(plan.design.sellers) * buyer_arms
    check_memory(
        2.0 * groups * len(plan.basis) * (1 + len(plan.subgroups)),
        f"The sums by unit of {len(plan.outcomes):,} outcomes",
        "Divide the metrics among several scorecards.",
    )


def _pair_variables(
    regressions: Sequence[Together],
    plan: SumsPlan,
    expansion: Expansion,
    places: Mapping[FactorUse, Sequence[int]],
) -> list[list[int]]:
    """The places of each regression's pair variables: covariates, outcomes and their pasts."""
    covariates = [place for place in expansion.covariates if place in plan.references]
    by_regression = []
    for outcomes in regressions:
        variables = list(covariates)
        for outcome in outcomes:
            variables += places[outcome]
        by_regression.append(variables)
    return by_regression


def _where_missing(
    maker: EngineVariables, formula: Formula, period: Period
) -> dict[FactorUse, Any]:
    conditions = {}
    for use, factor in factors_of(formula, period).items():
        condition = maker.where_missing(factor, period)
        if condition is not None:
            conditions[use] = condition
    return conditions


def _kept_amounts(experiment: Period, units: EngineUnits) -> set[str]:
    if experiment.options.duplicates == "raise":
        return set()
    return experiment.label_columns | (experiment.possible_unit_columns & set(units.unit_amounts))


def _plan(
    events: EngineEvents,
    units: EngineUnits,
    maker: EngineVariables,
    variables: Sequence[Variable],
    expansion: Expansion,
) -> SumsPlan:
    """Say what the main query must sum, and from which reference value for each variable."""
    options = events.request.options
    references = {}
    for place, variable in enumerate(variables):
        if variable.level != "pair":
            continue
        references[place] = variable.fill
        # A plain column's variable has the column's name.
        if not maker.zeros and variable.name in units.typical_amounts:
            references[place] = units.typical_amounts[variable.name]
    by_side = [side.subgroups for side in units.sides]
    subgroups = list(choose_subgroups(maker.design, by_side, options).values())
    may_exclude = options.absent == "exclude" or options.missing == "drop"
    outcomes = sorted(set(expansion.outcomes))
    return SumsPlan(maker.design, variables, references, outcomes, subgroups, may_exclude)
