"""What the package asks of every engine, and the expressions that all engines read alike.

An *engine* is a library or a database that holds the user's table and runs queries on it. Queries
are written with Narwhals, which translates them for each engine. `dialects` has what differs.

- A *frame* is a Narwhals query that has not been run.
- A *scan* is one run of a query over the user's table. Scans take most of a fit's time.
- A *summand* is a product of some of a frame's columns, to be summed over groups of rows.
- A *layer* is a numbered copy of every row. Each layer can be grouped by different columns, so
  that one scan answers several group-bys.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from operator import and_, mul, or_
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ..errors import DesignError
from ..linalg import Array
from ..progress import waiting_bar
from .failures import changed_error, explaining_errors

#: The names of some columns, to be multiplied and then summed: ("a", "b") is sum(a * b).
Summand = tuple[str, ...]
#: The names of two columns to group by. Both hold whole numbers from 0 to less than `STRIDE`.
GroupBy = tuple[str, str]
#: The engine groups by one key, which is ``first * STRIDE + second``.
STRIDE = 2**31

#: A float holds any 64-bit integer once its remainder by this is taken off.
SPLIT = 2**11

#: A limit on a query's rows that no table reaches.
ALL_ROWS = 2**61

#: A layer has room for at least this many summands.
_LEAST_LAYER_WIDTH = 4


@dataclass(frozen=True, eq=False)
class GroupSums:
    """The answer to one group-by. Every array has an entry for each group that has rows.

    Attributes
    ----------
    first, second : (groups,)
        Each group's values of the two columns of the `GroupBy`, sorted by both.
    sums : mapping of summand to (groups,)
        Each summand's sum over each group's rows.
    """

    first: Array
    second: Array
    sums: Mapping[Summand, Array]

    @classmethod
    def of(cls, keys: Array, summands: Sequence[Summand], sums: Iterable[Array]) -> GroupSums:
        """Sort the groups that an engine returned. `sums` has an array for each summand."""
        order = np.argsort(keys)
        first, second = np.divmod(keys[order], STRIDE)
        sorted_sums = {
            summand: values[order] for summand, values in zip(summands, sums, strict=True)
        }
        return cls(first, second, sorted_sums)

    @classmethod
    def side_by_side(cls, answers: Sequence[GroupSums]) -> GroupSums:
        """Join several answers to one group-by, which must have met the same groups."""
        first = answers[0].first
        second = answers[0].second
        sums: dict[Summand, Array] = {}
        for answer in answers:
            if not (np.array_equal(answer.first, first) and np.array_equal(answer.second, second)):
                raise changed_error()
            sums |= answer.sums
        return cls(first, second, sums)


class Engine:
    """One of the user's tables, and the engine that holds it. `dialects` has the subclasses.

    Columns are selected by position and renamed at once, so the user's names never enter a query
    that the package builds. Ids and covariates are uploaded as data.

    Attributes
    ----------
    native
        The table, as the engine's own kind of object.
    what
        What messages call the table, such as "data".
    names
        The names of the table's columns, in order.
    scans, planned_scans
        How many scans have begun, and how many the progress bar tells the user to expect.
    """

    #: Whether a number of ticks can be cast to a time. If not, a time is sent as ISO text.
    casts_ticks_to_times = False
    #: Whether what the engine calls text is sure to be put in order as Python would.
    orders_text = True
    #: For messages, the code that turns a column of text into times.
    text_to_time = "CAST(column AS TIMESTAMP), or TIMESTAMPTZ if it has offsets from UTC"

    def __init__(self, native: Any, what: str) -> None:
        self.native = native
        self.what = what
        self.scans = 0
        self.planned_scans = 2
        with explaining_errors():
            self.names = self._names()

    def check_can_fit(self) -> None:
        """Refuse to sum a table where that is known to fail. It may still be fetched."""

    def warnings(self) -> list[str]:
        """Return the doubts about any fit on this engine."""
        return []

    def select(self, columns: Mapping[str, str]) -> Any:
        """Return a frame of some columns, given a mapping from each alias to the user's name.

        Text in the frame compares exactly, even if the table was set to ignore case or accents.
        """
        for name in columns.values():
            if self.names.count(name) > 1:
                raise DesignError(f"{self.what} has several columns named {name!r}. Keep one.")
        positions = {alias: self.names.index(name) for alias, name in columns.items()}
        with explaining_errors():
            return nw.from_native(self._select(positions))

    def upload(self, table: pa.Table) -> Any:
        """Return a small table as a frame, which queries can use until the `scan` ends."""
        return nw.from_native(self._upload(table))

    def computed_once(self, frame: Any) -> Any:
        """Return the same rows, in a form whose columns the engine will compute only once.

        An engine may otherwise copy a column's expression into each place that reads the column.
        Most engines need no help with this.
        """
        return frame

    def filter_in_place(self, frame: Any, condition: Any) -> Any:
        """Filter a frame, and keep the engine from moving the filter towards the table.

        It would write out in the filter each column that it passed. None moves it past a limit.
        """
        return frame.head(ALL_ROWS).filter(condition)

    def safe_to_square(self, value: Any) -> Any:
        """Return a value whose square, however near to 0, is no error. On most engines none is."""
        return value

    def time_type(self, dtype: Any) -> Any:
        """Return the type in which to compare a column of timestamps of this type."""
        return dtype

    def time_zone(self, dtype: Any) -> str | None:
        """Return the zone of a column of timestamps of this type, or None if it has none."""
        return dtype.time_zone

    def fetch(self, frame: Any) -> pa.Table:
        """Run a query, and bring its rows into memory."""
        return frame.collect(backend="pyarrow").to_native()

    def group_sums(
        self, frame: Any, wanted: Mapping[GroupBy, Sequence[Summand]], limit: int | None = None
    ) -> dict[GroupBy, GroupSums]:
        """Answer several group-bys from one scan of a frame. `wanted` gives each one's summands.

        `limit` keeps a huge answer out of memory. If any group-by comes back with that many
        groups or more, the answers may be incomplete and must not be used.
        """
        layers = _divide_into_layers(wanted)
        sum_columns = _sum_columns(layers)
        keys = {number: key_of(layer.group_by) for number, layer in enumerate(layers)}

        copies = self.layered(self.computed_once(frame), len(layers))
        copies = copies.select("layer", key=by_layer(keys), **sum_columns)
        query = copies.group_by("layer", "key").agg(nw.col(*sum_columns).sum())
        if limit is not None:
            query = query.head(limit * len(layers))
        return _gather_layers(self.fetch(query), layers, list(sum_columns))

    def layered(self, frame: Any, layers: int) -> Any:
        """Return a frame with `layers` copies of each row, numbered in the column "layer"."""
        layer_numbers = pa.table({"layer": np.arange(layers, dtype=np.int32)})
        return frame.join(self.upload(layer_numbers), how="cross")

    @contextmanager
    def scan(self) -> Iterator[None]:
        """Surround the building and the running of one query.

        This counts the scan, shows its progress, explains any error, and removes the uploads.
        """
        self.scans += 1
        most_scans = max(self.scans, self.planned_scans)
        bar = waiting_bar("Reading the data", "scan", self.scans, most_scans)
        try:
            with explaining_errors(), bar:
                yield
        finally:
            self._clean_up()

    def _names(self) -> list[str]:
        return list(self.native.columns)

    def _select(self, positions: Mapping[str, int]) -> Any:
        """Return a native table of some columns, given each alias's position in the table."""
        raise NotImplementedError

    def _upload(self, table: pa.Table) -> Any:
        """Return an Arrow table as a native table that can be joined to the user's."""
        raise NotImplementedError

    def _clean_up(self) -> None:
        """Remove whatever the uploads left in the engine."""


class _Layer(NamedTuple):
    """What one copy of the rows is grouped by, and what is summed in it."""

    group_by: GroupBy
    summands: Sequence[Summand]


def _divide_into_layers(wanted: Mapping[GroupBy, Sequence[Summand]]) -> list[_Layer]:
    """Give each group-by one layer, or several if it has more summands than the first group-by.

    The rows of all layers come back with the same number of columns. Callers put a group-by with
    many groups first, and its rows are then no wider than it needs.
    """
    first_summands = next(iter(wanted.values()))
    width = max(len(first_summands), _LEAST_LAYER_WIDTH)
    layers = []
    for group_by, summands in wanted.items():
        for start in range(0, len(summands), width):
            layers.append(_Layer(group_by, summands[start : start + width]))
    return layers


def _sum_columns(layers: Sequence[_Layer]) -> dict[str, Any]:
    """Return the columns to sum. In each layer, ``sum{j}`` is that layer's j-th summand."""
    width = max(len(layer.summands) for layer in layers)
    columns = {}
    for j in range(width):
        products = {}
        for number, layer in enumerate(layers):
            if j < len(layer.summands):
                products[number] = product(layer.summands[j])
        columns[f"sum{j}"] = by_layer(products)
    return columns


def _gather_layers(
    table: pa.Table, layers: Sequence[_Layer], sum_names: Sequence[str]
) -> dict[GroupBy, GroupSums]:
    """Split the fetched rows by layer, and put the layers of each group-by side by side."""
    layer_of_row = table["layer"].to_numpy()
    keys = table["key"].to_numpy()
    sum_columns = [sums_as_floats(table[name]) for name in sum_names]

    answers: dict[GroupBy, GroupSums] = {}
    for number, (group_by, summands) in enumerate(layers):
        rows = layer_of_row == number
        sums = [column[rows] for column in sum_columns[: len(summands)]]
        answer = GroupSums.of(keys[rows], summands, sums)
        if group_by in answers:
            answer = GroupSums.side_by_side([answers[group_by], answer])
        answers[group_by] = answer
    return answers


def by_layer(values: Mapping[int, Any]) -> Any:
    """Return an expression that is ``values[k]`` in layer k, and null in layers not given."""
    cases = [nw.when(nw.col("layer") == number).then(value) for number, value in values.items()]
    if len(cases) == 1:
        return cases[0]
    return nw.coalesce(*cases)


def key_of(group_by: GroupBy) -> Any:
    """Return an expression that packs a group-by's two columns into one integer."""
    first, second = group_by
    return nw.col(first).cast(nw.Int64) * nw.lit(STRIDE, nw.Int64) + nw.col(second)


def product(summand: Summand) -> Any:
    """Return an expression that multiplies a summand's columns, as floats."""
    factors = [nw.col(name).cast(nw.Float64) for name in summand]
    return reduce(mul, factors)


def float_constant(value: float) -> Any:
    """Return a constant that the engine takes for a float.

    SQL reads a bare 0.1 as a decimal, and Ibis writes any finite float bare, even if it is cast.
    So the float is cast from its text, which gives it back exactly.
    """
    number = float(value)
    if not math.isfinite(number):
        return nw.lit(number, nw.Float64)
    return nw.lit(repr(number), nw.String).cast(nw.Float64)


def as_floats(column: Any, dtype: Any) -> Any:
    """Return a column of numbers or Booleans as floats, with null for NaN."""
    if dtype == nw.Boolean:
        column = column.cast(nw.Int32)
    column = column.cast(nw.Float64)
    return column.fill_nan(None) if dtype.is_float() else column


def is_long_integer(dtype: Any) -> bool:
    """Whether a type holds integers that a float cannot."""
    return dtype in (nw.Int64, nw.UInt64, nw.Int128)


def integer_parts(column: Any) -> tuple[Any, Any]:
    """Return a high and a low float that add up to a long integer exactly."""
    low = column % SPLIT
    return (column - low).cast(nw.Float64), low.cast(nw.Float64)


def flag(condition: Any) -> Any:
    """Return an expression that is 1 where a condition holds, and 0 where it fails or is null."""
    return nw.when(condition).then(nw.lit(1, nw.Int16)).otherwise(nw.lit(0, nw.Int16))


def any_of(conditions: Sequence[Any]) -> Any:
    """Return the condition that at least one of some conditions holds."""
    return _in_halves(or_, conditions)


def all_of(conditions: Sequence[Any]) -> Any:
    """Return the condition that all of some conditions hold."""
    return _in_halves(and_, conditions)


def _in_halves(combine: Callable[[Any, Any], Any], values: Sequence[Any]) -> Any:
    """Combine some values as a balanced tree, since engines refuse a deeply nested expression."""
    if len(values) == 1:
        return values[0]
    middle = len(values) // 2
    return combine(_in_halves(combine, values[:middle]), _in_halves(combine, values[middle:]))


def is_infinite(value: Any) -> Any:
    """Return the condition that a number is infinite or NaN. Engines sort NaN above infinity."""
    return value.abs() > float_constant(np.finfo(float).max)


def sums_as_floats(column: Any) -> Array:
    """Convert a fetched column of sums to floats. A sum of no values is null, and becomes 0."""
    return column.cast(pa.float64(), safe=False).fill_null(0.0).to_numpy()


def unused_name() -> str:
    """Return a name for a view, which nothing of the user's has."""
    return f"twoway_reg_{uuid.uuid4().hex}"
