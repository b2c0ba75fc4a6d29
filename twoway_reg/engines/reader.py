"""Read data that stay in an engine, in as few scans as they allow."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..data.experiment import Experiment
from ..data.gaps import complete_units
from ..data.groups import choose_subgroups
from ..data.history import history_name
from ..data.reading import Source
from ..data.units import design_of
from ..data.uses import Use, Uses
from ..design.cells import Design
from ..errors import DesignError
from ..formula.expansion import Expansion, expand
from ..formula.parsing import Formula
from ..pairs.sums import Variable
from .counts import Audit, CensusNeeded, any_of
from .events import NOW, PAST, Events, open_engine
from .query import Query
from .store import EnginePairs
from .sums import SumsPlan, add_up
from .units import Census, from_rosters, take_census
from .variables import EngineBench


class EngineReading(NamedTuple):
    """The experiment has the notes and the warnings. `histories` are places among the variables."""

    experiment: Experiment
    expansion: Expansion
    pairs: EnginePairs
    histories: Sequence[int]


def read_engine(source: Source, formula: Formula, uses: Uses) -> EngineReading:
    """Trust the rosters first. If the rows disagree with them, a census finds out why."""
    options, what = source.options, source.options.history_keyword
    past = None if options.history is None else open_engine(options.history, what)
    if past is not None and type(past) is not type(source.engine):
        raise DesignError(f"{what} and the data must be in one engine. Load one into the other's.")
    wanted = source.locate(uses.outcome_columns, uses.covariate_columns)
    events = Events(source.engine, source.rosters, wanted, uses, options, past)
    if (census := from_rosters(events)) is not None:
        with contextlib.suppress(CensusNeeded):
            return _read(events, census, formula)
    source.engine.planned_scans += source.engine.scans + 1
    return _read(events, take_census(events), formula)


def _read(events: Events, census: Census, formula: Formula) -> EngineReading:
    everyone = design_of(census.units)
    whole = [complete_units(units, events.options, events.uses) for units in census.units]
    attempt = _Attempt(events, census.keep(whole), formula, everyone)
    pairs = attempt.store(attempt.variables)
    stay = pairs.active() if attempt.plan.marked else []
    if not all(flags.all() for flags in stay):
        attempt = replace(attempt, census=attempt.census.keep(stay))
        pairs = pairs.take(attempt.bench.experiment.design, stay)
        if not attempt.is_answered_by(pairs):
            pairs = attempt.store(attempt.variables)
    if (references := pairs.summed.better_references(pairs.zeros)) is not None:
        pairs = attempt.run(replace(attempt.plan, references=references))

    summed = pairs.summed
    attempt.audit.check_history(summed)
    warnings, outcome_warnings = attempt.audit.warnings(summed)
    experiment = replace(
        attempt.bench.experiment,
        notes=attempt.audit.notes(summed, pairs.design, int(pairs.counts.sum())),
        warnings=warnings,
        outcome_warnings=outcome_warnings,
    )
    # More metrics must not mean more scans.
    query = attempt.query if len({*formula.outcomes}) == 1 else None
    pairs = replace(pairs, variables=attempt.variables, query=query)
    return EngineReading(experiment, attempt.expansion, pairs, attempt.histories)


@dataclass(frozen=True, eq=False)
class _Attempt:
    """The main query for the units of a census, which may be fewer than `everyone`."""

    events: Events
    census: Census
    formula: Formula
    everyone: Design

    def store(self, variables: Sequence[Variable]) -> EnginePairs:
        return self.run(replace(self.plan, variables=variables))

    def run(self, plan: SumsPlan) -> EnginePairs:
        summed = add_up(self.query, plan, self.audit.counts(), self.audit.probes())
        self.audit.check(summed)
        summed.check_values()
        return EnginePairs.of(summed, self.query)

    def is_answered_by(self, pairs: EnginePairs) -> bool:
        """Whether a query for more units, which had no pair that counts, gave the same sums."""
        if pairs.zeros or not pairs.reweighs or self.events.past is not None:
            return False
        if self.plan.subgroups and pairs.design.weighted:
            return False
        ours, theirs = self.variables, pairs.variables
        if [each.name for each in ours] != [each.name for each in theirs]:
            return False
        mixes_levels = any(self.bench.uploads) and any(
            factor.kind == "expression" and factor not in self.bench.terms
            for factor in self.formula.covariates
        )
        same = (np.array_equal(a.values, b.values) for a, b in zip(ours, theirs, strict=True))
        return all(same) and not mixes_levels

    @cached_property
    def bench(self) -> EngineBench:
        units, zeros = self.census.units, self.events.options.absent == "zero"
        experiment = Experiment(design_of(units, after_exclusion=True), units, self.store, zeros)
        return EngineBench(experiment, events=self.events)

    @cached_property
    def expansion(self) -> Expansion:
        return expand(self.formula, self.bench.experiment, self.bench)

    @cached_property
    def variables(self) -> list[Variable]:
        """Those of the formula, and then each distinct outcome's history."""
        variables = list(self.expansion.variables)
        if self.events.past is not None:
            places = dict(zip(self.formula.outcomes, self.expansion.outcomes, strict=True))
            lacking = [*self._lacking[PAST].values()] * (self.events.options.missing == "drop")
            for factor, place in places.items():
                name = history_name(factor.code, len(places))
                lost = any_of(lacking) if lacking else None
                variables.append(self.bench.past(factor, variables[place], name, lost))
        return variables

    @property
    def histories(self) -> list[int]:
        outcomes = self.expansion.outcomes
        return [] if self.events.past is None else [k + len({*outcomes}) for k in outcomes]

    @cached_property
    def plan(self) -> SumsPlan:
        options, experiment = self.events.options, self.bench.experiment
        # A column's name is also its variable's, and then the census knows a typical value.
        typical = {} if experiment.zeros else self.census.typical
        references = {
            k: typical.get(variable.name, variable.fill)
            for k, variable in enumerate(self.variables)
            if variable.level == "pair"
        }
        found = [units.subgroups for units in experiment.units]
        subgroups = [*choose_subgroups(experiment.design, found, options).values()]
        marked = options.absent == "exclude" or options.missing == "drop"
        outcomes = sorted({*self.expansion.outcomes})
        return SumsPlan(experiment.design, self.variables, references, outcomes, subgroups, marked)

    @cached_property
    def audit(self) -> Audit:
        outcomes = self.expansion.outcomes
        return Audit(
            self.events, self.census, self.everyone, self._lacking, outcomes, self.histories
        )

    @cached_property
    def query(self) -> Query:
        events, experiment = self.events, self.bench.experiment
        pairs, lacking = events.pairs(self.audit.fixed), [*self._lacking[NOW].values()]
        self.variables  # noqa: B018  Making them finds the columns to upload.
        keys = [
            replace(own, columns={**own.columns, **uploads})
            for own, uploads in zip(self.census.keys, self.bench.uploads, strict=True)
        ]
        is_listed = None if experiment.zeros or events.past is None else f"{NOW}rows"
        lacks = any_of(lacking) if lacking and events.options.missing == "drop" else None
        return Query(
            events.engine, pairs, experiment.design, keys, is_listed, lacks, experiment.zeros
        )

    @cached_property
    def _lacking(self) -> Mapping[str, Mapping[Use, Any]]:
        self.expansion  # noqa: B018  It finds the pair-level terms.
        formula, uses = self.formula, self.events.uses
        terms = {NOW: zip(uses.all, [*formula.outcomes, *formula.covariates], strict=True)}
        if self.events.past is not None:
            terms[PAST] = zip(uses.outcomes, formula.outcomes, strict=True)
        return {
            period: {u: lacks for u, f in own if (lacks := self.bench.lacks(f, period)) is not None}
            for period, own in terms.items()
        }
