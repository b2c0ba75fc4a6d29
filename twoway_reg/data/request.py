"""The request: what to read from which table, worked out before any event is chosen.

A *period* is the experiment, or the history before it. Each has a table of *events*, which are
its rows. A *factor* is one outcome or covariate of the formula, such as ``np.log1p(spend)``. The
columns that a factor reads come from a roster, or else from the events. The latter are the *pair
columns*, because each pair's events are brought to one value before the factor is evaluated. A pair
column is *stored* if the table holds it. Otherwise it is an *event term*, such as ``count()`` or
``sum_of(price*qty)``, which a reader makes from each event and names by its code.

The request also says which counts the rules will need, so that no reader counts in vain.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..errors import DesignError, examples, unknown
from .options import Options
from .tables import Table, no_rows
from .uses import COUNT, FactorUse, TermUse
from .windows import Timing, read_timings


@dataclass(frozen=True, eq=False)
class Period:
    """What to read from the experiment's table, or from the history's."""

    table: Table
    options: Options
    #: In the order asked for. An outcome that was asked for twice is one object.
    outcomes: Sequence[FactorUse]
    #: The history has none.
    covariates: Sequence[FactorUse]
    #: The pair columns that the outcomes read, and those that the covariates read.
    outcome_columns: Sequence[str]
    covariate_columns: Sequence[str]
    #: None unless the table has the column of ``time=``.
    timing: Timing | None
    is_history: bool = False

    @property
    def absent(self) -> str:
        """What a pair with no event means. In the history, it is always that nothing happened."""
        return "zero" if self.is_history else self.options.absent

    @cached_property
    def factors(self) -> list[FactorUse]:
        """The distinct outcomes, and then the covariates."""
        return _distinct([*self.outcomes, *self.covariates])

    @cached_property
    def pair_columns(self) -> list[str]:
        return _distinct([*self.outcome_columns, *self.covariate_columns])

    @cached_property
    def event_terms(self) -> dict[str, TermUse]:
        """The pair columns that are event terms."""
        terms: dict[str, TermUse] = {}
        for outcome in self.outcomes:
            terms |= outcome.event_terms
        return terms

    @cached_property
    def stored_columns(self) -> list[str]:
        """The pair columns that the table holds."""
        return [name for name in self.pair_columns if name not in self.event_terms]

    @cached_property
    def valued_columns(self) -> list[str]:
        """The pair columns in which each event has a value: all but a plain ``count()``."""
        return [name for name in self.pair_columns if name != COUNT or name not in self.event_terms]

    @cached_property
    def term_inputs(self) -> list[str]:
        """The table's columns that the event terms read."""
        return _distinct(name for term in self.event_terms.values() for name in term.columns)

    @property
    def counts_any_row(self) -> bool:
        """Whether a row can count though it is empty in every column that is read."""
        return any(term.is_count or not term.columns for term in self.event_terms.values())

    @property
    def is_log(self) -> bool:
        """Whether the keywords say that the rows are events, and not one for every pair."""
        return self.options.duplicates == "sum" or self.options.absent == "zero"

    @property
    def is_filtered(self) -> bool:
        """Whether a window or an exposure can leave rows out."""
        timing = self.timing
        return timing is not None and (timing.has_exposure or not timing.window.is_open)

    def no_events(self) -> DesignError:
        """The error for a period that has no event."""
        timing = self.timing
        if timing is None or not self.is_filtered:
            return no_rows(self.table.what)
        conditions = []
        if not timing.window.is_open:
            conditions.append(f"is in {timing.window.keyword}, {timing.window}")
        if timing.has_exposure:
            conditions.append("is at or after its units' exposure=")
        return DesignError(
            f"No time in {timing.times.clock.what} {', and '.join(conditions)}. Check those times "
            "against the column's own, with their year, unit and zone."
        )

    def for_each_event(self, name: str) -> str:
        """Say how an outcome can test a column of labels for each event, if one seems to."""
        for outcome in self.outcomes:
            kinds = dict.fromkeys(self.stored_columns_of(outcome), "amount")
            if name in kinds and outcome.for_each_event({name: "label"}):
                return outcome.for_each_event(kinds | {name: "label"})
        return ""

    def stored_columns_of(self, factor: FactorUse) -> list[str]:
        return [name for name in factor.columns if name in self.stored_columns]

    def pair_columns_of(self, factor: FactorUse) -> list[str]:
        return [name for name in factor.columns if name in self.pair_columns]

    @cached_property
    def filled_columns(self) -> set[str]:
        """The columns that may have missing values, since every factor that reads them fills."""
        needing_values = [factor for factor in self.factors if not factor.fills_gaps]
        return set(_columns_of(self.factors)) - set(_columns_of(needing_values))

    @cached_property
    def partly_filled_columns(self) -> set[str]:
        """The history's columns that some outcomes fill and others do not.

        Each outcome has its own history, so such a column is added up without its nulls, and is
        missing only for the outcomes that do not fill it.
        """
        if not self.is_history or self.options.missing != "drop":
            return set()
        filling = [outcome for outcome in self.outcomes if outcome.fills_gaps]
        return (set(_columns_of(filling)) & set(self.stored_columns)) - self.filled_columns

    def skips_nulls_in(self, name: str) -> bool:
        """Whether a pair's sum of a stored column is missing only if all of its events are."""
        return name in self.filled_columns or name in self.partly_filled_columns

    @cached_property
    def tested_columns(self) -> set[str]:
        """The columns of which a rule must know whether they hold flags, codes or amounts."""
        tested: set[str] = set()
        if self.is_history or not self.is_log:
            return tested
        for outcome in self.outcomes:
            names = self.stored_columns_of(outcome)
            for kind in ("flag", "code"):
                if outcome.review.misreading(dict.fromkeys(names, kind)) not in (None, "product"):
                    tested.update(names)
        return tested

    @cached_property
    def label_columns(self) -> set[str]:
        """The covariate columns that are labels even if they hold numbers. They are never added."""
        labels = {name for factor in self.covariates for name in factor.labels}
        return labels - set(self.outcome_columns)

    @cached_property
    def possible_unit_columns(self) -> set[str]:
        """The covariate columns that are not added up if they turn out to describe a unit.

        An age that is copied onto each of a buyer's events is one. Where absent pairs are zeros,
        no pair column can describe a unit.
        """
        if self.absent == "zero":
            return set()
        return set(self.covariate_columns) - set(self.outcome_columns) - self.label_columns

    @cached_property
    def compared_columns(self) -> list[str]:
        """The columns whose values are compared between the events of each pair.

        They are those that might be one value for the pair, copied onto each of its events: the
        covariates, and the columns that an outcome combines, as in ``I(y - baseline)``.
        """
        if self.is_history or self.options.duplicates != "sum":
            return []
        mixing = [outcome for outcome in self.outcomes if outcome.mixes_columns]
        suspects = _columns_of([*self.covariates, *mixing])
        return [name for name in self.stored_columns if name in suspects]

    def possible_baselines(self, outcome: FactorUse) -> list[str]:
        """The columns of an outcome that might be a unit's baseline, which zeros would erase."""
        if self.is_history or self.absent != "zero":
            return []
        if sum(name in self.valued_columns for name in outcome.columns) < 2:
            return []
        names = self.stored_columns_of(outcome)
        return [name for name in names if name not in self.options.declared_pair_covariates]

    @cached_property
    def baseline_columns(self) -> list[str]:
        """The `possible_baselines` of all outcomes."""
        by_outcome = map(self.possible_baselines, self.outcomes)
        return _distinct(name for names in by_outcome for name in names)

    @property
    def possibly_left_joined(self) -> Sequence[str]:
        """The covariate columns that a left join might have set to 0 on the absent pairs."""
        return self.covariate_columns if self.absent == "zero" else ()

    @property
    def may_select_on_outcome(self) -> bool:
        """Whether the keywords suggest a log of events, whose absent pairs are then left out."""
        return self.absent == "exclude" and self.options.duplicates == "sum"

    @property
    def outcomes_may_lose_pairs(self) -> bool:
        """Whether one outcome's missing values could drop pairs from the others."""
        several = len(set(self.outcomes)) > 1
        return several and self.options.missing == "drop" and not self.is_history


@dataclass(frozen=True, eq=False)
class Request:
    """Everything that one call reads. Pairs of things are (buyers, sellers)."""

    options: Options
    rosters: Sequence[Table | None]
    #: The columns that the formula reads of each side's roster. A side's id counts as one.
    roster_columns: Sequence[Sequence[str]]
    experiment: Period
    history: Period | None

    @property
    def periods(self) -> list[Period]:
        if self.history is None:
            return [self.experiment]
        return [self.experiment, self.history]

    def in_roster(self, axis: int, name: str) -> bool:
        roster = self.rosters[axis]
        return roster is not None and name in roster

    def unit_columns(self, axis: int) -> list[str]:
        """The experiment's columns that describe one side's units, with the id first."""
        options = self.options
        names = [options.ids[axis]]
        if options.assigned:
            names.append(options.treatments[axis])
        for columns in options.groupings(axis).values():
            names += columns
        names += self.roster_columns[axis]
        for name in options.subgroup_columns:
            if self.in_roster(axis, name) or not self.in_roster(1 - axis, name):
                names.append(name)
        return [name for name in _distinct(names) if name in self.experiment.table]

    def blank_if_empty(self, period: Period) -> list[str]:
        """The columns that are all empty in a blank row, which is skipped and is no event.

        They are the columns that are read. But ``count`` would count a row that has something in
        any column, so with it they are all the columns that have a name of their own.
        """
        if period.counts_any_row:
            return [name for name, copies in Counter(period.table.names).items() if copies == 1]
        if period.is_history:
            describing = [*self.options.ids, *self.options.block_columns]
        else:
            describing = [*self.unit_columns(0), *self.unit_columns(1)]
        if period.timing is not None:
            describing.append(period.timing.column)
        read = _distinct([*describing, *period.stored_columns, *period.term_inputs])
        return [name for name in read if name in period.table]


def make_request(
    data: Table,
    history: Table | None,
    rosters: Sequence[Table | None],
    outcomes: Sequence[FactorUse],
    covariates: Sequence[FactorUse],
    options: Options,
) -> Request:
    """Decide which table each of the formula's columns comes from."""
    roster_columns = _roster_columns(_columns_of([*outcomes, *covariates]), rosters, options)
    in_a_roster = {*roster_columns[0], *roster_columns[1]}
    outcome_columns = [name for name in _columns_of(outcomes) if name not in in_a_roster]
    covariate_columns = [name for name in _columns_of(covariates) if name not in in_a_roster]
    _check_pair_covariates(covariate_columns, data, options)
    timing, past_timing = read_timings(data, history, rosters, options)
    experiment = Period(
        data, options, outcomes, covariates, outcome_columns, covariate_columns, timing
    )
    _check_term_inputs(experiment)
    if history is None:
        return Request(options, rosters, roster_columns, experiment, None)

    past = Period(history, options, outcomes, (), outcome_columns, (), past_timing, is_history=True)
    for name in [*options.ids, *past.stored_columns, *past.term_inputs]:
        history.check_has(name, " It needs the ids and the outcome's columns, named as in data.")
    return Request(options, rosters, roster_columns, experiment, past)


def _check_term_inputs(experiment: Period) -> None:
    """Refuse an event term that reads a column which only a roster has."""
    for code, term in experiment.event_terms.items():
        for name in term.columns:
            if name not in experiment.table:
                raise DesignError(
                    f"{code} reads each event, but {name!r} is in a roster and not in data. Join "
                    "that column onto the events first. For the effects within a group of buyers "
                    "or of sellers, use subgroups= instead."
                )


def _roster_columns(
    names: Sequence[str], rosters: Sequence[Table | None], options: Options
) -> list[list[str]]:
    """For each side, those of the `names` that are its id or are in its roster."""
    by_side = []
    for roster, id_column in zip(rosters, options.ids, strict=True):
        available = {id_column}
        if roster is not None:
            available |= {name for name in names if name in roster and name not in options.ids}
        by_side.append([name for name in names if name in available])
    in_both = set(by_side[0]) & set(by_side[1])
    if in_both:
        name = min(in_both)
        raise DesignError(
            f"The column {name!r} is in both rosters, so the formula is ambiguous. Rename them, "
            f"as in 'buyer_{name}' and 'seller_{name}'."
        )
    return by_side


def _check_pair_covariates(names: Sequence[str], data: Table, options: Options) -> None:
    """Refuse a covariate on the events that zeros would stand for, unless the user declared it."""
    declared = options.declared_pair_covariates
    for name in declared:
        if name not in data:
            raise DesignError(unknown("column of data in pair_covariates=:", name, data.names))
    undeclared = [name for name in names if name not in declared]
    if options.absent == "zero" and undeclared:
        raise DesignError(
            f"With absent='zero', {examples(undeclared, 10)} would be 0 wherever nothing happened, "
            "so it would depend on the outcome and bias the effects. Put a buyer's or a seller's "
            "covariate in the rosters, buyers= or sellers=. If it was fixed before assignment "
            "and is truly 0 for every absent pair, name it in pair_covariates=."
        )


def _columns_of(factors: Sequence[FactorUse]) -> list[str]:
    return _distinct(name for factor in factors for name in factor.columns)


def _distinct(items: Iterable[Any]) -> list[Any]:
    """Each item once, in order of first appearance."""
    return list(dict.fromkeys(items))
