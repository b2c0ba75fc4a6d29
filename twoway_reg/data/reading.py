"""The one way in for tables: open the data and the rosters, and pick the reader."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from ..design.sides import SIDES
from ..errors import DesignError
from .experiment import Experiment, Wanted, locate_columns, no_rows
from .groups import check_named_columns
from .history import same_table
from .options import Options
from .rows import read_rows
from .tables import Table, as_table, is_lazy
from .uses import Uses


@dataclass(frozen=True, eq=False)
class Source:
    """The user's tables. On an engine, `data` holds no rows, and `engine` has them."""

    data: Table
    rosters: Sequence[Table | None]
    options: Options
    engine: Any = None

    @property
    def names(self) -> list[Any]:
        """Every column that a formula may use."""
        tables = [table for table in (self.data, *self.rosters) if table is not None]
        return list(dict.fromkeys(name for table in tables for name in table.names))

    def locate(self, outcome: Collection[str], covariates: Collection[str]) -> Wanted:
        return locate_columns(outcome, covariates, self.data.names, self.rosters, self.options)

    def read(
        self, outcome: Collection[str], covariates: Collection[str], uses: Uses | None = None
    ) -> Experiment:
        """Check the design, and read the columns that a formula uses from a table in memory."""
        wanted = self.locate(outcome, covariates)
        return read_rows(self.data, self.rosters, wanted, uses or Uses(), self.options)


def open_source(data: Any, subset: Any, options: Options) -> Source:
    """Find the id columns, apply `subset`, and leave out blank rows."""
    if subset is not None and options.absent == "zero":
        raise DesignError(
            "subset= cannot be used with absent='zero': the rows that it removes would turn into "
            "zeros. Filter the rosters instead, and keep the rows of data that belong to them."
        )
    if options.history is not None and is_lazy(options.history) != is_lazy(data):
        raise DesignError(
            f"{options.history_keyword} and the data must be in the same place: both in memory, or "
            "both in one engine. Collect the one that is in an engine, or load the other into it."
        )
    if options.history is not None and options.history is data:
        raise same_table(options.history_keyword)
    rosters = [
        _roster(k, roster, options) for k, roster in enumerate((options.buyers, options.sellers))
    ]
    engine = None
    if is_lazy(data):
        if subset is not None:
            raise DesignError("subset= needs a table in memory. Filter the data in its engine.")
        engine = _engine().open_engine(data, "data")
        table = _engine().header(engine)
    else:
        table = as_table(data, "data")
    for name, id_column in zip(SIDES, options.ids, strict=True):
        table.require(id_column, f"{name}_id")
    if engine is None:
        table = table if subset is None else table.subset(subset)
        table = table.without_blank_rows(options.buyer_id)
        if not len(table) and options.absent != "zero":
            raise no_rows()
    source = Source(table, rosters, options, engine)
    check_named_columns(source.names, options)
    return source


def _roster(k: int, roster: Any, options: Options) -> Table | None:
    if roster is None:
        return None
    what = f"the roster {SIDES[k]}s="
    table = _engine().collect(roster, what) if is_lazy(roster) else as_table(roster, what)
    table.require(options.ids[k], f"{SIDES[k]}_id")
    table = table.without_blank_rows(options.ids[k])
    if not len(table):
        raise no_rows(what)
    return table


def _engine() -> ModuleType:
    try:
        from ..engines import events as engine
    except ImportError as error:
        raise ImportError(
            "Data in Polars lazy frames, DuckDB, Spark or Ibis need PyArrow. Install it with "
            "'pip install pyarrow'."
        ) from error
    return engine
