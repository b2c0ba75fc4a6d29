"""The query that gives one row for each listed pair, with its units and its variables.

A pair is *listed* if the user's table has a row for it, and *absent* otherwise. A listed pair is
*eligible* if both of its units take part in the fit, and *usable* if it also lacks no value.

A *pair variable* is one that varies from pair to pair, such as the outcome. The engine sums its
*departures* from a *reference*, which is a typical value, so that a variable far from zero loses
no digits. If some pairs are absent and count as zeros, the reference is the value on those.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ..design.cells import Design
from ..design.sides import Side
from ..errors import DesignError
from ..linalg import Array
from ..pairs.sums import Variable
from .backend import Engine, GroupBy, GroupSums, Summand, flag, float_constant
from .intermediates import Intermediates, with_intermediates

#: The columns that hold a pair's buyer's number and its seller's, in a frame that has them.
UNIT_NUMBERS = ["buyer_unit", "seller_unit"]
#: The most numbers that may come back for the pairs of clusters, or of strata.
_MOST_TOTALS = 2**27
#: However many summands there are, a group-by may have this many groups for each unit.
_GROUPS_PER_UNIT = 50


@dataclass(frozen=True, eq=False)
class Keys:
    """How the engine's rows name one side's units.

    Attributes
    ----------
    table
        A row for each known unit, with the columns that identify the unit in the engine.
    unit : (rows of `table`,)
        Each row's number among the side's units, or -1 for a unit that is left out of the fit.
    columns : mapping of name to (units,)
        Values by unit that the query's expressions read, such as covariates.
    """

    table: pa.Table
    unit: Array
    columns: Mapping[str, Array] = field(default_factory=dict)

    def keep(self, flags: Array) -> Keys:
        """Leave out the units that are not flagged, and renumber the rest."""
        new_numbers = np.where(flags, np.cumsum(flags) - 1, -1)
        # A unit that is already left out has the number -1, and so reads this last entry.
        new_numbers = np.append(new_numbers, -1)
        columns = {name: values[flags] for name, values in self.columns.items()}
        return replace(self, unit=new_numbers[self.unit], columns=columns)


@dataclass(frozen=True, eq=False)
class Query:
    """An experiment's pairs in an engine, and the rules for which of them count."""

    engine: Engine
    #: Makes a frame with a row for each listed pair, which has the columns of both `Keys.table`s.
    #: It may upload tables, so each scan makes its own.
    pairs: Callable[[], Any]
    design: Design
    #: The buyers' keys and the sellers'.
    keys: Sequence[Keys]
    #: The name of a column that must be positive for a pair to be eligible, if there is one.
    listed: str | None
    #: The condition that a pair lacks a value, or None if no pair is dropped for that.
    lacks: Any
    #: Whether absent pairs count as zeros. Otherwise they are excluded.
    zeros: bool
    #: How many such queries have their answers in memory at once.
    batches: int = 1
    #: What `lacks` and the variables read, beside the columns of the pairs and of the units.
    intermediates: Sequence[Intermediates] = ()
    #: Columns to join to a few of the pairs, by their `UNIT_NUMBERS`. They are null on the others.
    by_pair: pa.Table | None = None

    def frame(
        self,
        variables: Sequence[Variable],
        references: Mapping[int, float],
        by_unit: Sequence[Mapping[str, Array]],
    ) -> Any:
        """Return the pairs with their units' columns joined on, and their variables evaluated.

        `references` maps each pair variable's position in `variables` to its reference. `by_unit`
        holds further columns for each side, with a value for each unit. The frame gains these,
        the keys' `columns`, and:

        - ``buyer_kept``, ``seller_kept``: whether the unit takes part, or null if it is unknown;
        - ``buyer_block``, ``seller_block``: the unit's block, if there are blocks;
        - ``eligible``, ``usable``: 1 or 0;
        - ``value{k}``: pair variable k;
        - ``d{k}``: its departure from its reference on a usable pair, and 0 on any other.
        """
        frame = self.engine.computed_once(self.pairs())
        joined_names: list[str] = []
        for side, keys, columns in zip(self.design.sides, self.keys, by_unit, strict=True):
            units = self.engine.upload(_unit_table(side, keys, columns))
            frame = frame.join(units, on=keys.table.column_names, how="left")
            joined_names.extend(columns)
        if self.by_pair is not None:
            frame = frame.join(self.engine.upload(self.by_pair), on=UNIT_NUMBERS, how="left")
        frame = with_intermediates(self.engine, frame, self.intermediates)

        eligible = matched(blocks=self.design.buyers.blocks is not None)
        if self.listed is not None:
            eligible = eligible & (nw.col(self.listed) > 0)
        usable = eligible
        if self.lacks is not None:
            usable = eligible & ~self.lacks
        values = {f"value{k}": variables[k].stored_as for k in references}
        frame = frame.with_columns(
            # A pair with an unknown unit still needs a group, so that it can be counted.
            nw.col(*joined_names).fill_null(0),
            eligible=flag(eligible),
            usable=flag(usable),
            **values,
        )

        departures = {}
        for k, reference in references.items():
            departure = nw.col(f"value{k}") - float_constant(reference)
            departures[f"d{k}"] = when_usable(self.engine.safe_to_square(departure))
        if not departures:
            return frame
        frame = self.engine.computed_once(frame).with_columns(**departures)
        return self.engine.computed_once(frame)

    def filtered(self, frame: Any, condition: Any) -> Any:
        """Keep the rows of a `frame` that meet a condition, which may read the intermediates."""
        if any(term.by_level for term in self.intermediates):
            return self.engine.filter_in_place(frame, condition)
        return frame.filter(condition)

    def group_sums(
        self, frame: Any, wanted: Mapping[GroupBy, Sequence[Summand]], limited: bool
    ) -> dict[GroupBy, GroupSums]:
        """Run some group-bys on a `frame`, in one scan.

        Pass `limited` when grouping by pairs of clusters or of strata, which can be nearly as many
        as the pairs. An answer that is too large for memory is then refused.
        """
        used_names: set[str] = set()
        for group_by, summands in wanted.items():
            used_names.update(group_by, *summands)
        frame = frame.select(*sorted(used_names))
        if not limited:
            return self.engine.group_sums(frame, wanted, None)

        most_summands = self.batches * max(len(summands) for summands in wanted.values())
        most_units = max(len(keys.unit) for keys in self.keys)
        limit = max(_MOST_TOTALS // most_summands, _GROUPS_PER_UNIT * most_units)
        answers = self.engine.group_sums(frame, wanted, limit)
        if any(len(answer.first) >= limit for answer in answers.values()):
            raise DesignError(
                f"At least {limit:,} pairs of clusters or of strata have rows, and their totals "
                "are too many to bring back from the engine. Use fewer metrics or covariates, or "
                "add up the pairs there and fit them in memory."
            )
        return answers


def matched(blocks: bool) -> Any:
    """Return the condition that a pair's units both take part and, with `blocks`, share one."""
    both_kept = nw.col("buyer_kept") & nw.col("seller_kept")
    if blocks:
        return both_kept & (nw.col("buyer_block") == nw.col("seller_block"))
    return both_kept


def unit_numbers(design: Design) -> list[dict[str, Array]]:
    """Return the columns by unit that give a `Query.frame` its `UNIT_NUMBERS`."""
    return [
        {name: np.arange(len(side), dtype=np.int32)}
        for name, side in zip(UNIT_NUMBERS, design.sides, strict=True)
    ]


def when_usable(value: Any) -> Any:
    """Return an expression that is `value` on a usable pair, and 0 on any other."""
    return nw.when(nw.col("usable") == 1).then(value).otherwise(float_constant(0))


def _unit_table(side: Side, keys: Keys, more_columns: Mapping[str, Array]) -> pa.Table:
    """Return one side's table to join to the pairs: its keys, and every column by unit.

    A unit that is left out gets the last unit's values. Its pairs are not eligible, so they add
    nothing to that unit's sums.
    """
    columns = dict(keys.columns)
    if side.blocks is not None:
        columns[f"{side.name}_block"] = side.block_of
    columns.update(more_columns)

    table = keys.table.append_column(f"{side.name}_kept", pa.array(keys.unit >= 0))
    for name, values in columns.items():
        # With from_pandas, NaN becomes null.
        table = table.append_column(name, pa.array(values[keys.unit], from_pandas=True))
    return table
