"""What the main query counts besides its sums, and the errors and warnings that follow.

The rules are those that `rows` applies to a table in memory.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import Any

import narwhals.stable.v2 as nw

from ..data import doubts
from ..data.duplicates import labels_differ
from ..data.experiment import describe, no_rows
from ..data.groups import across_blocks
from ..data.history import history_notes, nothing_matches, same_table
from ..data.uses import Use
from ..data.values import check_finite
from ..design.cells import Design
from ..design.sides import SIDES
from .backend import changed, flag, is_infinite
from .events import NOW, PAST, Events
from .query import matched
from .sums import QueryResult
from .units import Census

Key = tuple[Any, ...]


class CensusNeeded(Exception):
    """The rows say something of the units that the rosters do not."""


def any_of(conditions: Collection[Any]) -> Any:
    return reduce(or_, conditions)


@dataclass(frozen=True, eq=False)
class Audit:
    """The checks of a main query. `design` has all the units, before any were left out."""

    events: Events
    census: Census
    design: Design
    #: For each period, where each term that can lack a value does so.
    lacking: Mapping[str, Mapping[Use, Any]]
    #: The variable of each outcome, and of its past.
    outcomes: Sequence[int]
    histories: Sequence[int]

    def counts(self) -> dict[Key, Any]:
        """What to add up over all listed pairs."""
        return dict([*self._of_keys(), *self._of_amounts(), *self._of_terms(), *self._of_history()])

    def probes(self) -> dict[str, Any]:
        """The amounts in outcomes that might be a unit's own value."""
        aliases = {name: NOW + self.events.amounts[name] for name in self._baselines}
        return {name: nw.col(f"{alias}_min") for name, alias in aliases.items()}

    def check(self, summed: QueryResult) -> None:
        """Refuse bad data."""
        events, options, found = self.events, self.events.options, summed.counts
        scanned = self.census.rows is not None
        if found["strays",] or (scanned and found["rows", NOW] != self.census.rows):
            raise changed() if scanned else CensusNeeded()
        if not found["rows", NOW] and options.absent != "zero":
            raise no_rows()
        if across := found.get(("across",)):
            raise across_blocks(across)
        self._check_period(NOW, found, "data")
        for name in self._compared:
            if name in events.uses.labels and found["varies", name]:
                raise labels_differ(name)
            may_stay = name in events.may_stay and found["copied", name]
            if may_stay and not (scanned or found["varies", name]):
                raise CensusNeeded
        if options.absent != "zero":
            options.check_absent(self.design, found["listed",])
        if events.past is not None:
            if not found["rows", PAST]:
                stray = found["left out",]
                raise nothing_matches(events.past.what) if stray else no_rows(events.past.what)
            self._check_period(PAST, found, events.past.what)

    def check_history(self, summed: QueryResult) -> None:
        """Refuse a history that is the experiment's own table."""
        if self.events.past is None or any(summed.counts["differs", k] for k in self.outcomes):
            return
        if any(summed.total(f"nonzero{k}") for k in self.outcomes):
            raise same_table(self.events.past.what)

    def notes(self, summed: QueryResult, design: Design, remaining: int) -> list[str]:
        """Say how the rows became the `remaining` pairs of a design."""
        found, options, past = summed.counts, self.events.options, self.events.past
        rows, listed = found["rows", NOW], found["listed",]
        dropped = (self.design.pairs if options.absent == "zero" else listed) - remaining
        notes = describe(self.design, design, options, rows, listed, dropped, self._added(found))
        if past is not None:
            notes += history_notes(found["left out",], found.get(("lost",), 0), past.what)
        return notes

    def warnings(self, summed: QueryResult) -> tuple[list[str], dict[int, list[str]]]:
        """Those that concern every outcome, and those of each one."""
        uses, pairs = self.events.uses, summed.plan.design.pairs
        found = {use: self._doubts(use, summed) for use in uses.all}
        shared, own = doubts.gathered(self.design, uses, found)
        for k, place in enumerate(self.outcomes if self.histories else ()):
            above, active, equal = (summed.counts[n, place] for n in ("above", "active", "equal"))
            if not above:
                own[k] += doubts.overlapping_history(uses.outcomes[k].code, active, equal, pairs)
        return shared, own

    @cached_property
    def fixed(self) -> set[str]:
        """The amounts that are not added up: labels, and covariates that describe a unit."""
        if self.events.options.duplicates == "raise":
            return set()
        return self.events.uses.labels | (self.events.may_stay & {*self.census.constant})

    @cached_property
    def _compared(self) -> list[str]:
        """The amounts whose rows are compared within each pair."""
        is_summed, names = self.events.options.duplicates == "sum", self.events.uses.compared
        return [name for name in self.events.amounts if is_summed and name in names]

    @cached_property
    def _baselines(self) -> list[str]:
        events = self.events
        groups = [self._amounts_of(use) for use in events.uses.outcomes]
        names = [name for own in groups if len(own) > 1 for name in own]
        is_zero = events.options.absent == "zero"
        return [
            name
            for name in names
            if is_zero and name not in events.options.declared_pair_covariates
        ]

    def _amounts_of(self, use: Use) -> list[str]:
        return [name for name in use.columns if name in self.events.amounts]

    def _of_keys(self) -> Iterator[tuple[Key, Any]]:
        rows, strays = nw.col(f"{NOW}rows"), []
        for k, (side, keys) in enumerate(zip(SIDES, self.census.keys, strict=True)):
            strays.append(nw.col(f"{side}_kept").is_null())
            for name in self.events.described[k]:
                alias = self.events.labels[name]
                if f"{side}_{alias}" in keys.columns:
                    expected, known = nw.col(f"{side}_{alias}"), nw.col(f"{alias}_known")
                    low, high = nw.col(f"{alias}_min"), nw.col(f"{alias}_max")
                    agrees = (low == expected) & (high == expected) & (known == rows)
                    agrees = agrees.fill_null(False) | (expected.is_null() & (known == 0))
                    strays.append(nw.col(f"{side}_kept") & ~agrees)
        yield ("strays",), flag((rows > 0) & any_of(strays))
        yield ("listed",), flag(rows > 0)
        if self.design.buyers.blocks is not None:
            kept = nw.col("buyer_kept") & nw.col("seller_kept")
            yield ("across",), rows * flag(kept & ~matched(blocks=True))

    def _of_amounts(self) -> Iterator[tuple[Key, Any]]:
        events = self.events
        for period, amounts in events.periods().items():
            counts: dict[Key, Any] = {("rows", period): nw.col(f"{period}rows")}
            if events.options.duplicates == "raise":
                counts["repeated", period] = flag(nw.col(f"{period}rows") > 1)
            for name, alias in amounts.items():
                own = period + alias
                counts["infinite", period, name] = flag(is_infinite(nw.col(f"{own}_sum")))
                if events.options.missing == "raise" and name not in events.uses.filled:
                    counts["gaps", period, name] = nw.col(f"{period}rows") - nw.col(f"{own}_known")
            for use, lacks in self.lacking[period].items():
                if use.undefined or events.options.missing == "drop":
                    counts["lacking", period, use] = flag(lacks & (nw.col(f"{period}rows") > 0))
            for key, count in counts.items():
                yield key, count if period == NOW else count * flag(self._matched)
        for name in self._compared:
            low, high = (nw.col(f"{NOW}{events.amounts[name]}_{end}") for end in ("min", "max"))
            copied = (nw.col(f"{NOW}rows") > 1) & (low == high) & (high != 0)
            yield ("varies", name), flag(low < high)
            yield ("copied", name), flag(copied)
            if name in events.wanted.outcome:
                yield ("copied, not 1", name), flag(copied & (high != 1))

    def _of_terms(self) -> Iterator[tuple[Key, Any]]:
        events, options, lacking = self.events, self.events.options, self.lacking[NOW]
        listed = nw.col(f"{NOW}rows") > 0

        def nonzero(names: Sequence[str]) -> Any:
            aliases = [
                events.amounts.get(name, "rows") for name in names if name in events.wanted.pairs
            ]
            flags = [(nw.col(NOW + alias) != 0).fill_null(False) for alias in aliases]
            return any_of(flags) if flags else ~listed

        for name in events.wanted.covariates if options.absent == "zero" else ():
            yield ("nonzero", name), flag(nonzero([name]))
            yield ("alone", name), flag(nonzero([name]) & ~nonzero(events.wanted.outcome))
        for use in events.uses.outcomes:
            if (options.absent, options.duplicates) == ("exclude", "sum"):
                yield ("zero", use), flag(listed & ~nonzero(use.columns))
            others = [lacking[each] for each in events.uses.outcomes if each in lacking]
            if options.missing == "drop" and others and len(events.uses.outcomes) > 1:
                own = [lacking[each] for each in (use, *events.uses.covariates) if each in lacking]
                yield ("lost", use), flag(any_of(others) & ~any_of([~listed, *own]))

    def _of_history(self) -> Iterator[tuple[Key, Any]]:
        if self.events.past is None:
            return
        yield ("left out",), nw.col(f"{PAST}rows") * (1 - flag(self._matched))
        if self.events.options.missing == "drop" and self.lacking[PAST]:
            lost = any_of([*self.lacking[PAST].values()]) & (nw.col(f"{PAST}rows") > 0)
            yield ("lost",), flag(self._matched & lost)
        for place, past in zip(self.outcomes, self.histories, strict=True):
            now, then, usable = (
                nw.col(f"value{place}"),
                nw.col(f"value{past}"),
                nw.col("usable") == 1,
            )
            yield ("differs", place), flag(usable & (now != then))
            yield ("above", place), flag(usable & (now > then))
            yield ("active", place), flag(usable & (now > 0))
            yield ("equal", place), flag(usable & (now > 0) & (now == then))

    @property
    def _matched(self) -> Any:
        return matched(blocks=self.design.buyers.blocks is not None)

    def _check_period(self, period: str, found: Mapping[Key, int], where: str) -> None:
        options, amounts = self.events.options, self.events.periods()[period]
        for name in amounts:
            check_finite(name, found["infinite", period, name])
        options.check_missing({n: found.get(("gaps", period, n), 0) for n in amounts}, where)
        place = "" if period == NOW else f" in {where}"
        options.check_duplicates(found.get(("repeated", period), 0), place)
        lacking = {use.code: found.get(("lacking", period, use), 0) for use in self.lacking[period]}
        options.check_missing(lacking, where)

    def _added(self, found: Mapping[Key, int]) -> list[str]:
        """The amounts of which several rows were added up."""
        merged = found["rows", NOW] > found["listed",]
        return [name for name in self.events.wanted.pairs if merged and name not in self.fixed]

    def _doubts(self, use: Use, summed: QueryResult) -> list[str]:
        found, uses = summed.counts, self.events.uses
        added, names, warnings = self._added(found), self._amounts_of(use), list[str]()
        is_outcome, some_absent = use in uses.outcomes, found["listed",] < self.design.pairs
        if is_outcome and len(names) > 1 and (some_absent or added):
            baselines = [n for n in names if n in summed.of_units and not found.get(("varies", n))]
            warnings += map(doubts.zeroed_baseline, baselines)
        if not is_outcome or use.mixes_columns:
            # In an outcome, a column of ones is a count of events.
            suspects = [n for n in names if n in added and found.get(("copied, not 1", n), 1)]
            copies = {name: (found["copied", name], found["varies", name]) for name in suspects}
            warnings += doubts.copied_columns(copies)
        warnings += doubts.product_of_sums(use, added)
        for name in names if some_absent and not is_outcome else ():
            if ("nonzero", name) in found:
                warnings += doubts.left_join(name, found["nonzero", name], found["alone", name])
        if some_absent and found.get(("zero", use)) == 0:
            warnings.append(doubts.selected_pairs(use.code))
        if lost := found.get(("lost", use)):
            others = [each for each in uses.outcomes if found.get(("lacking", NOW, each))]
            codes = dict.fromkeys(each.code for each in others if each.code != use.code)
            warnings.append(doubts.dropped_for_others(use.code, lost, codes))
        return warnings
