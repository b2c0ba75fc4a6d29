"""The one way in for tables: open the data and the rosters, and pick the reader."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from ..design import SIDES
from ..errors import DesignError
from .experiment import Experiment, locate_columns, no_rows
from .options import Options
from .rows import read_rows
from .tables import Table, as_table, is_lazy


@dataclass(frozen=True, eq=False)
class Source:
    """The user's tables. On an engine, `data` holds no rows, and `frame` is the engine's own."""

    data: Table
    rosters: Sequence[Table | None]
    options: Options
    frame: Any = None

    @property
    def names(self) -> list[Any]:
        """Every column that a formula may use."""
        tables = [table for table in (self.data, *self.rosters) if table is not None]
        return list(dict.fromkeys(name for table in tables for name in table.names))

    def read(self, outcome: Collection[str], covariates: Collection[str]) -> Experiment:
        """Check the design, and read these columns."""
        wanted = locate_columns(outcome, covariates, self.data.names, self.rosters, self.options)
        if self.frame is not None:
            return _engine().read_engine(self.frame, self.rosters, wanted, self.options)
        return read_rows(self.data, self.rosters, wanted, self.options)


def open_source(data: Any, subset: Any, options: Options) -> Source:
    """Find the id columns, apply `subset`, and leave out blank rows."""
    if subset is not None and options.absent == "zero":
        raise DesignError(
            "subset= cannot be used with absent='zero': the rows that it removes would turn into "
            "zeros. Filter the rosters instead, and keep the rows of data that belong to them."
        )
    rosters = [
        _roster(k, roster, options) for k, roster in enumerate((options.buyers, options.sellers))
    ]
    frame = None
    if is_lazy(data):
        if subset is not None:
            raise DesignError("subset= needs a table in memory. Filter the data in its engine.")
        frame, table = _engine().open_frame(data)
    else:
        table = as_table(data, "data")
    for name, id_column in zip(SIDES, options.ids, strict=True):
        table.require(id_column, f"{name}_id")
    if frame is None:
        table = table if subset is None else table.subset(subset)
        table = table.without_blank_rows(options.buyer_id)
        if not len(table) and options.absent != "zero":
            raise no_rows()
    return Source(table, rosters, options, frame)


def _roster(k: int, roster: Any, options: Options) -> Table | None:
    if roster is None:
        return None
    what = f"the roster {SIDES[k]}s="
    table = as_table(_engine().collect(roster) if is_lazy(roster) else roster, what)
    table.require(options.ids[k], f"{SIDES[k]}_id")
    table = table.without_blank_rows(options.ids[k])
    if not len(table):
        raise no_rows(what)
    return table


def _engine() -> ModuleType:
    try:
        from . import engine
    except ImportError as error:
        raise ImportError(
            "Data in Polars lazy frames, DuckDB or Spark need Narwhals and PyArrow. Install them "
            "with 'pip install narwhals pyarrow'."
        ) from error
    return engine
