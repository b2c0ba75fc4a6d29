"""Build the main query for some units, and run it: one scan gives all sums and all counts."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..data.groups import choose_subgroups
from ..data.options import Options
from ..data.request import Period
from ..data.units import design_of
from ..data.uses import FactorUse
from ..formula.expansion import Expansion, expand, history_name
from ..formula.parsing import Formula
from ..formula.request import factors_of
from ..pairs.sums import Variable
from .backend import any_of, changed_error
from .counts import READERS_OWN, CounterMaker, Subject
from .events import EngineEvents
from .pairs import events_column, pair_frame
from .query import Query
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
    query: Query
    plan: SumsPlan
    counter_maker: CounterMaker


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


def build_main_query(events: EngineEvents, units: EngineUnits, formula: Formula) -> MainQuery:
    """Translate the formula for these units, and say what to sum and to count."""
    request = events.request
    design = design_of(units.sides, after_exclusion=True)
    maker = EngineVariables(events, design, units.sides)
    expansion = expand(formula, maker)
    where_missing = {period: _where_missing(maker, formula, period) for period in request.periods}

    variables = list(expansion.variables)
    history_of = {}
    if request.history is not None:
        places = dict(zip(formula.outcomes, expansion.outcomes, strict=True))
        for use, outcome in factors_of(formula, request.history).items():
            place = places[outcome]
            history_of[place] = len(variables)
            name = history_name(outcome, formula)
            dropped = _dropped(where_missing[request.history], [use], request.options)
            variables.append(maker.history_variable(outcome, variables[place], name, dropped))

    # Every expression has been made, so the maker now knows all that must be uploaded.
    keys = [
        replace(side_keys, columns={**side_keys.columns, **uploads})
        for side_keys, uploads in zip(units.keys, maker.uploads, strict=True)
    ]
    kept = _kept_amounts(request.experiment, units)
    # A pair with rows only in the history, or before an exposure, is in the frame but is absent.
    listed = None
    if events.marks_events and not maker.zeros:
        listed = events_column(request.experiment)
    dropped = _dropped(
        where_missing[request.experiment], request.experiment.factors, request.options
    )
    pairs = partial(pair_frame, events, kept)
    query = Query(events.engine, pairs, design, keys, listed, dropped, maker.zeros)

    plan = _plan(events, units, maker, variables, expansion)
    counter_maker = CounterMaker(events, units, where_missing, history_of)
    return MainQuery(units, maker, expansion, kept, query, plan, counter_maker)


def run(main: MainQuery) -> Scan:
    """Scan the events once."""
    counters = main.counter_maker.counters()
    flat: dict[tuple[Subject, str], Any] = {}
    for subject, by_field in counters.items():
        flat |= {(subject, field): counter for field, counter in by_field.items()}
    result = add_up(main.query, main.plan, flat, main.counter_maker.probes())
    totals = {}
    for subject, by_field in counters.items():
        totals[subject] = {field: result.counts[subject, field] for field in by_field}
    return Scan(main, result, totals)


def _where_missing(
    maker: EngineVariables, formula: Formula, period: Period
) -> dict[FactorUse, Any]:
    conditions = {}
    for use, factor in factors_of(formula, period).items():
        condition = maker.where_missing(factor, period)
        if condition is not None:
            conditions[use] = condition
    return conditions


def _dropped(
    where_missing: Mapping[FactorUse, Any], factors: Sequence[FactorUse], options: Options
) -> Any:
    """The condition that a pair is dropped for lacking any of some factors, or None if none is."""
    conditions = [condition for factor, condition in where_missing.items() if factor in factors]
    if options.missing != "drop" or not conditions:
        return None
    return any_of(conditions)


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
