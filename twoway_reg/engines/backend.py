"""What the package asks of an engine, done through Narwhals. `engine_kinds` has the specifics."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa
from tqdm import tqdm

from ..errors import DesignError
from ..linalg import Array

#: Some columns, to be multiplied and then summed.
Summand = tuple[str, ...]
#: Two columns of whole numbers from 0, which are grouped by as ``first * STRIDE + second``.
GroupBy = tuple[str, str]
STRIDE = 2**31

#: Seconds before a progress bar appears, and between its updates.
_PATIENCE, _TICK = 2.0, 0.5


@dataclass(frozen=True, eq=False)
class GroupSums:
    """The two numbers of each group that has rows, and each term's sums."""

    first: Array
    second: Array
    sums: Mapping[Summand, Array]

    @classmethod
    def of(cls, key: Array, terms: Sequence[Summand], sums: Any) -> GroupSums:
        order = np.argsort(key)
        first, second = np.divmod(key[order], STRIDE)
        return cls(first, second, {t: s[order] for t, s in zip(terms, sums, strict=True)})


class Engine:
    """One of the user's tables, and the engine that holds it.

    Columns are selected by position and renamed at once, so the user's names never enter a query
    that we build. Ids and covariates travel as data.
    """

    def __init__(self, native: Any, what: str) -> None:
        self.native, self.what = native, what
        self.scans, self.planned_scans = 0, 2
        with explained():
            self.names = self._names()

    def select(self, columns: Mapping[str, str]) -> Any:
        """A Narwhals frame of some columns, given by alias, with text that compares exactly."""
        for name in columns.values():
            if self.names.count(name) > 1:
                raise DesignError(f"{self.what} has several columns named {name!r}. Keep one.")
        places = {alias: self.names.index(name) for alias, name in columns.items()}
        with explained():
            return nw.from_native(self._select(places))

    def upload(self, table: pa.Table) -> Any:
        """Make a small table available to the queries of the current `scan`."""
        return nw.from_native(self._upload(table))

    def computed(self, frame: Any) -> Any:
        """Keep the engine from copying a frame's expressions into each place that reads them."""
        return frame

    def fetch(self, frame: Any) -> pa.Table:
        """Run a query, and bring its rows back."""
        return frame.collect(backend="pyarrow").to_native()

    def group_sums(
        self, frame: Any, wanted: Mapping[GroupBy, Sequence[Summand]], most: int | None = None
    ) -> dict[GroupBy, GroupSums]:
        """Several group-bys from one reading of a frame. At `most` groups of each come back.

        Each row is copied once for each group-by, or more often if that has more terms than the
        first. So every row that comes back is as narrow as the first group-by needs.
        """
        width = max(len(next(iter(wanted.values()))), 4)
        layers = [
            (by, terms[start : start + width])
            for by, terms in wanted.items()
            for start in range(0, len(terms), width)
        ]
        columns = {"key": by_layer({k: key_of(by) for k, (by, _) in enumerate(layers)})}
        for j in range(max(len(terms) for _, terms in layers)):
            chosen = {k: product(terms[j]) for k, (_, terms) in enumerate(layers) if terms[j:]}
            columns[f"sum{j}"] = by_layer(chosen)
        stacked = self.layered(self.computed(frame), len(layers)).select("layer", **columns)
        query = stacked.group_by("layer", "key").agg(nw.col(*list(columns)[1:]).sum())
        table = self.fetch(query if most is None else query.head(most * len(layers)))
        layer, key = (table[name].to_numpy() for name in ("layer", "key"))
        sums, found = (
            [numbers(table[name]) for name in list(columns)[1:]],
            dict[GroupBy, GroupSums](),
        )
        for k, (by, terms) in enumerate(layers):
            rows = layer == k
            group_sums = GroupSums.of(
                key[rows], terms, [values[rows] for values in sums[: len(terms)]]
            )
            earlier = found[by].sums if by in found else {}
            found[by] = GroupSums(
                group_sums.first, group_sums.second, {**earlier, **group_sums.sums}
            )
        return found

    def layered(self, frame: Any, layers: int) -> Any:
        """Copy each row into some layers, which the column "layer" numbers."""
        numbered = pa.table({"layer": np.arange(layers, dtype=np.int32)})
        return frame.join(self.upload(numbered), how="cross")

    @contextmanager
    def scan(self) -> Iterator[None]:
        """Surround the building and the running of one query."""
        self.scans += 1
        try:
            with explained(), _progress(self.scans, max(self.scans, self.planned_scans)):
                yield
        finally:
            self._clean_up()

    def _names(self) -> list[str]:
        return list(self.native.columns)

    def _select(self, places: Mapping[str, int]) -> Any:
        raise NotImplementedError

    def _upload(self, table: pa.Table) -> Any:
        raise NotImplementedError

    def _clean_up(self) -> None:
        """Remove whatever the uploads left in the engine."""


def by_layer(values: Mapping[int, Any]) -> Any:
    """Each layer's own value, and null in the other layers."""
    cases = [nw.when(nw.col("layer") == k).then(value) for k, value in values.items()]
    return nw.coalesce(*cases) if cases[1:] else cases[0]


def key_of(by: GroupBy) -> Any:
    return nw.col(by[0]).cast(nw.Int64) * nw.lit(STRIDE, nw.Int64) + nw.col(by[1])


def product(term: Summand) -> Any:
    return reduce(mul, (nw.col(name).cast(nw.Float64) for name in term))


def exact(value: float) -> Any:
    """A constant that no engine reads as a decimal."""
    return nw.lit(float(value), nw.Float64)


def flag(condition: Any) -> Any:
    """1 where a condition holds, and 0 where it fails or is null."""
    return nw.when(condition).then(nw.lit(1, nw.Int16)).otherwise(nw.lit(0, nw.Int16))


def is_infinite(value: Any) -> Any:
    """Whether a number is infinite or NaN, which engines take to be larger still."""
    return value.abs() > exact(np.finfo(float).max)


def numbers(column: Any) -> Array:
    """Collected sums as floats, with 0 for a sum of no values."""
    return column.cast(pa.float64(), safe=False).fill_null(0.0).to_numpy()


def changed() -> DesignError:
    return DesignError(
        "The engine gave different rows or values from one pass to the next. If the query samples "
        "or draws random numbers, or its tables are changing, store its result first."
    )


@contextmanager
def explained() -> Iterator[None]:
    """Turn an engine's own error into one that gives its cause."""
    try:
        yield
    except DesignError:
        raise
    except Exception as error:
        raise DesignError(
            "The engine failed while it read the data. Check the query, its files, the columns' "
            f"types and the engine's memory. {type(error).__name__}: {_gist(str(error))}"
        ) from error


def _gist(message: str) -> str:
    """The start of a message and the last cause in it, without Java's stack frames."""
    lines = [line for line in message.splitlines() if line.strip() and not line.startswith("\t")]
    causes = [line for line in lines if line.startswith("Caused by:")]
    text = "\n".join(line for line in lines if line not in causes)
    if len(text) > 1200:
        text = f"{text[:600]} ... {text[-600:]}"
    return "\n".join([text, *(cause[:600] for cause in causes[-1:])])


@contextmanager
def _progress(scan: int, scans: int) -> Iterator[None]:
    """Show a bar while a slow query runs. Engines do not say how far it has come."""
    done = threading.Event()

    def show() -> None:
        if done.wait(_PATIENCE):
            return
        layout = f"Reading the data |{{bar}}| scan {scan} of at most {scans} [{{elapsed}}]"
        with tqdm(total=scans, initial=scan - 1, bar_format=layout, leave=False) as bar:
            while not done.wait(_TICK):
                bar.refresh()

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
