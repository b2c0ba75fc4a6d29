"""Group a table's events by pair, and add up a column within each pair.

Most pairs of a sparse log have one event, so arithmetic is done only on the *repeated* pairs,
which have several.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..data.round_off import DIGITS, MOST_DECIMALS
from ..linalg import Array
from .placement import Listed

_POWERS_OF_TEN = 10.0 ** np.arange(MOST_DECIMALS + 1)


def without_round_off(sums: Array, gross: Array, sizes: Array, dtype: np.dtype) -> Array:
    """Apply the rule of `data.round_off` to the sums of `sizes` floats that had this `dtype`."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        decimals = DIGITS - np.ceil(np.log10(gross))
        can_round = (decimals >= 0) & (decimals <= MOST_DECIMALS)
        scale = _POWERS_OF_TEN[np.where(can_round, decimals, 0).astype(np.intp)]
        rounded = np.where(can_round, np.rint(sums * scale) / scale, sums)
    round_off = gross * (np.finfo(dtype).eps / 2 + sizes * np.finfo(float).eps / 2)
    rounded[(np.abs(sums) <= round_off) & np.isfinite(gross)] = 0.0
    return rounded


@dataclass(frozen=True, eq=False)
class EventsByPair:
    """The events in `order` run pair by pair, and a new pair begins at each of `starts`."""

    order: Array
    starts: Array

    @classmethod
    def of(cls, placement: Listed) -> EventsByPair | None:
        """Group the events, or return None if no pair has several."""
        key, order = placement.by_cell
        begins_a_pair = np.ones(len(key), dtype=bool)
        np.not_equal(key[1:], key[:-1], out=begins_a_pair[1:])
        if begins_a_pair.all():
            return None
        return cls(order, np.flatnonzero(begins_a_pair))

    @cached_property
    def sizes(self) -> Array:
        """Each pair's number of events."""
        sizes = np.empty_like(self.starts)  # np.diff would first copy the starts, to add the end.
        np.subtract(self.starts[1:], self.starts[:-1], out=sizes[:-1])
        sizes[-1] = len(self.order) - self.starts[-1]
        return sizes

    @cached_property
    def repeated(self) -> Array:
        """The numbers of the pairs with several events."""
        return np.flatnonzero(self.sizes > 1)

    @cached_property
    def first_event(self) -> Array:
        """Each pair's first event."""
        return self.order.take(self.starts, mode="clip")

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """Each repeated pair's least and greatest value; NaN if any of its values is."""
        of_repeated = self._of_repeated(values)
        return self._reduce(np.minimum, of_repeated), self._reduce(np.maximum, of_repeated)

    def total(self, column: pd.Series, skip_missing: bool) -> pd.Series:
        """Each pair's sum, which is missing if any event is or, with `skip_missing`, if all are."""
        values = column.to_numpy()
        totals = np.empty(len(self.starts), values.dtype)
        totals[self._pair_of_event] = values  # Writing at random is twice as fast as reading so.

        of_repeated = self._of_repeated(values)
        gaps = pd.isna(of_repeated) if skip_missing else None
        if gaps is not None:
            of_repeated[gaps] = 0
        if values.dtype.kind == "m":
            sums = self._reduce(np.add, of_repeated)
        elif values.dtype.kind == "f":
            totals = totals.astype(float, copy=False)
            sums = self._decimal_sums(of_repeated)
        elif self._fits_int64(of_repeated, totals):
            totals = totals.astype(np.int64)
            sums = self._reduce(np.add, of_repeated.astype(np.int64))
        else:
            totals = totals.astype(float)
            sums = self._reduce(np.add, of_repeated.astype(object))
        if gaps is not None and gaps.any():
            sums[self._reduce(np.logical_and, gaps)] = None
        totals[self.repeated] = sums
        return pd.Series(totals, copy=False)

    def _fits_int64(self, of_repeated: Array, one_of_each_pair: Array) -> bool:
        """Whether int64 holds every value and every sum."""
        largest_sum = self._reduce(np.add, np.abs(of_repeated.astype(float))).max()
        return max(largest_sum, float(one_of_each_pair.max())) < 2.0**63

    def _decimal_sums(self, of_repeated: Array) -> Array:
        """The repeated pairs' sums, with their round-off removed as `data.round_off` defines."""
        values = of_repeated.astype(float, copy=False)
        # Infinite values are added up too, since the rules refuse them only afterwards.
        with np.errstate(invalid="ignore", over="ignore"):
            sums = self._reduce(np.add, values)
            gross = sums if values.min() >= 0 else self._reduce(np.add, np.abs(values))
        return without_round_off(sums, gross, self.sizes[self.repeated], of_repeated.dtype)

    def _of_repeated(self, values: Array) -> Array:
        """A copy of the values of the repeated pairs' events, pair by pair."""
        return values.take(self._repeated_events, mode="clip")

    def _reduce(self, function: np.ufunc, of_repeated: Array) -> Array:
        """Reduce what `_of_repeated` gave to one value for each repeated pair."""
        return function.reduceat(of_repeated, self._repeated_starts)

    @cached_property
    def _pair_of_event(self) -> Array:
        pair = np.empty(len(self.order), dtype=np.intp)
        pair[self.order] = np.repeat(np.arange(len(self.starts)), self.sizes)
        return pair

    @cached_property
    def _repeated_starts(self) -> Array:
        """Where each repeated pair begins among `_repeated_events`."""
        sizes = self.sizes[self.repeated]
        return np.cumsum(sizes) - sizes

    @cached_property
    def _repeated_events(self) -> Array:
        """The events of the repeated pairs, pair by pair."""
        skipped = self.starts[self.repeated] - self._repeated_starts
        places_in_order = np.repeat(skipped, self.sizes[self.repeated])
        places_in_order += np.arange(len(places_in_order))
        return self.order[places_in_order]
