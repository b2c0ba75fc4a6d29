"""Open the user's tables, wherever they are, without reading their events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

from ..data.groups import check_named_columns
from ..data.options import Options
from ..data.rules.errors import same_table
from ..data.tables import Table, as_table, is_lazy, no_rows
from ..design.sides import SIDES
from ..errors import DesignError

_BY_TIME = "To choose a period, pass time= and window=(start, end)."


@dataclass(frozen=True, eq=False)
class Inputs:
    """The user's tables and keywords. With a formula, they make a `Request`."""

    data: Table
    history: Table | None
    #: The buyers' and the sellers'. A roster is always in memory.
    rosters: Sequence[Table | None]
    options: Options
    #: Whether the data and the history stay in an engine, so that their tables show no rows.
    on_engine: bool

    @property
    def names(self) -> list[Any]:
        """Every column that a formula may use."""
        names = list(self.data.names)
        for roster in self.rosters:
            if roster is not None:
                names += roster.names
        return list(dict.fromkeys(names))

    def until(self, end: Any) -> Inputs:
        """Return the same inputs with another end to the experiment's window, and no looks."""
        start = None if self.options.window is None else self.options.window[0]
        return replace(self, options=replace(self.options, window=(start, end), looks=None))


def open_inputs(data: Any, subset: Any, options: Options) -> Inputs:
    """Wrap each table, apply `subset`, and check that the columns named by keywords exist."""
    on_engine = is_lazy(data)
    _check_subset(subset, on_engine, options)
    _check_history(data, options)
    rosters = [_open_roster(0, options.buyers, options), _open_roster(1, options.sellers, options)]
    open_table = _engine_tables().open_table if on_engine else as_table

    table = open_table(data, "data")
    for side, id_column in zip(SIDES, options.ids, strict=True):
        table.require(id_column, f"{side}_id")
    if subset is not None:
        table = table.subset(subset)
    history = None
    if options.history is not None:
        history = open_table(options.history, options.history_keyword)
    elif options.history_is_in_data:
        history = replace(table, what=options.history_window_keyword)

    inputs = Inputs(table, history, rosters, options, on_engine)
    check_named_columns(inputs.names, options)
    return inputs


def _check_subset(subset: Any, on_engine: bool, options: Options) -> None:
    if subset is None:
        return
    if options.absent == "zero":
        raise DesignError(
            "subset= cannot be used with absent='zero': the rows that it removes would turn into "
            f"zeros. {_BY_TIME} To choose a kind of event, write sum_of(y, where=...) or "
            "count(where=...). Filter the rosters to choose units, and keep the rows of data that "
            "belong to them."
        )
    if on_engine:
        raise DesignError(
            f"subset= needs a table in memory. Filter the data in its engine. {_BY_TIME}"
        )


def _check_history(data: Any, options: Options) -> None:
    if options.history is None:
        return
    if is_lazy(options.history) != is_lazy(data):
        raise DesignError(
            f"{options.history_keyword} and the data must be in the same place: both in memory, or "
            "both in one engine. Collect the one that is in an engine, or load the other into it."
        )
    if options.history is data and options.history_window is None:
        raise same_table(options)


def _open_roster(axis: int, roster: Any, options: Options) -> Table | None:
    """Bring one side's roster into memory, without its blank rows."""
    if roster is None:
        return None
    what = f"the roster {SIDES[axis]}s="
    read_table = _engine_tables().collect if is_lazy(roster) else as_table
    table = read_table(roster, what)
    table.require(options.ids[axis], f"{SIDES[axis]}_id")
    table = table.without_blank_rows(options.ids[axis], table.names)
    if not len(table):
        raise no_rows(what)
    return table


def _engine_tables() -> ModuleType:
    """Import `engines.tables`, which needs an extra."""
    try:
        from ..engines import tables
    except ImportError as error:
        raise ImportError(
            "Data in Polars lazy frames, DuckDB, Spark or Ibis need PyArrow. Install it with "
            "'pip install pyarrow'."
        ) from error
    return tables
