"""Check data that stay in DuckDB, Polars or Spark. Only a few rows for each unit come back.

The user's columns are renamed at once, so their names never enter a query that we build.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ..design import SIDES, Design
from ..errors import DesignError
from ..linalg import Array
from ..sums import typical
from .absent import mostly_absent
from .engine_sums import EnginePairs, Keys, with_units
from .experiment import Experiment, Wanted, complete_units, copied_columns, describe, no_rows
from .frames import collect, numbered, numbers, open_frame
from .options import Options
from .tables import Table, as_table
from .units import Units, read_units
from .values import check_finite

__all__ = ["collect", "open_frame", "read_engine"]


@dataclass(frozen=True, eq=False)
class _Census:
    """One side's units, how the engine spells their ids, and a summary of each unit's rows."""

    units: Units
    keys: Keys
    summary: pa.Table

    def is_constant(self, alias: str) -> bool:
        """Whether a column has one value for each unit."""
        low, high = (numbers(self.summary, f"{end}_{alias}") for end in ("min", "max"))
        return not (low < high).any()


def read_engine(
    data: Any, rosters: Sequence[Table | None], wanted: Wanted, options: Options
) -> Experiment:
    """Read a grid or a log from an engine."""
    if len(wanted.outcome) != 1:
        raise DesignError(
            "On an engine, the outcome must be one plain numeric column of data. Compute it there."
        )
    stored = {name: f"v{k}" for k, name in enumerate(wanted.pairs)}
    frame, shared = _renamed(data, stored, wanted, options)
    sides = [_census(k, frame, shared[k], stored, rosters[k], wanted, options) for k in (0, 1)]
    for name, alias in stored.items():
        check_finite(name, _total(sides[0].summary, f"inf_{alias}"))
    gaps = {name: _total(sides[0].summary, f"null_{alias}") for name, alias in stored.items()}
    options.check_missing(gaps)
    units, keys = [side.units for side in sides], [side.keys for side in sides]
    whole = [complete_units(side, options) for side in units]

    # As in memory, a covariate that describes a unit is not added up.
    covariates = {name: stored[name] for name in wanted.covariates if name not in wanted.outcome}
    fixed = [alias for alias in covariates.values() if any(s.is_constant(alias) for s in sides)]
    fixed = [] if options.absent == "zero" else fixed
    summed = {name: alias for name, alias in covariates.items() if alias not in fixed}
    pairs = _one_row_per_pair(frame, list(stored.values()), fixed, list(summed.values()))
    before = design = Design(units[0].side, units[1].side)
    tally = _tally(0, pairs, design, keys, list(stored.values()), list(summed.values()))
    listed, repeated = _total(tally, "pairs"), _total(tally, "repeated")
    options.check_duplicates(repeated)
    options.check_absent(design, listed)
    copies = {
        name: (_total(tally, f"copied_{alias}"), _total(tally, f"varies_{alias}"))
        for name, alias in summed.items()
    }
    if not repeated:
        pairs = frame.with_columns(rows=nw.lit(1), usable=_usable(stored.values()))

    zeros = options.absent == "zero" and listed < design.pairs
    count = partial(_tally, pairs=pairs, aliases=list(stored.values()), summed=[])
    incomplete = any(gaps.values()) or not all(flags.all() for flags in whole)
    if incomplete or (listed < design.pairs and not zeros):
        units, keys, design = _keep(units, keys, whole)
        stay = [_has_pairs(k, count(k, design=design, keys=keys), design, zeros) for k in (0, 1)]
        units, keys, design = _keep(units, keys, stay)
        tally = count(0, design=design, keys=keys)
    by_cell = {name: _by_cell(tally, name, design) for name in ("pairs", "usable", "nonzero")}
    remaining = int((by_cell["usable"] + zeros * (design.cell_sizes - by_cell["pairs"])).sum())
    sparse = zeros and mostly_absent(design, listed)
    origins = {
        alias: 0.0 if sparse else _typical(tally, f"min_{alias}") for alias in stored.values()
    }
    dropped = (before.pairs if zeros else listed) - remaining
    return Experiment(
        design,
        units,
        partial(
            EnginePairs, design, pairs, keys, origins, zeros, by_cell["pairs"], by_cell["nonzero"]
        ),
        zeros,
        stored=stored,
        notes=describe(
            before,
            design,
            options,
            _total(sides[0].summary, "rows"),
            listed,
            dropped,
            [*wanted.outcome, *summed],
        ),
        warnings=copied_columns(copies),
    )


def _renamed(
    data: Any, stored: Mapping[str, str], wanted: Wanted, options: Options
) -> tuple[Any, list[dict[str, str]]]:
    """Select what is needed under our own names. Also returns each side's unit-level names."""
    data, own = numbered(data)
    schema = dict(zip(own, data.collect_schema().dtypes(), strict=True))
    selected, shared = [], []
    for k, side in enumerate(SIDES):
        names = [options.ids[k], *[options.treatments[k]] * options.assigned, *wanted.rosters[k]]
        names = [name for name in dict.fromkeys(names) if name in schema]
        shared.append({name: f"{side}{j or ''}" for j, name in enumerate(names)})
        for name, alias in shared[k].items():
            as_text = schema[name] in (nw.Categorical, nw.Unknown) or (
                alias == side and schema[name] == nw.Enum
            )
            selected.append(
                (nw.col(own[name]).cast(nw.String) if as_text else nw.col(own[name])).alias(alias)
            )
    for name, alias in stored.items():
        if not (schema[name].is_numeric() or schema[name] == nw.Boolean):
            raise DesignError(
                f"On an engine, a pair-level column must be numeric, and {name!r} has the type "
                f"{schema[name]}. Cast it in the engine, or put a buyer's or seller's label in "
                "its roster."
            )
        selected.append(nw.col(own[name]).cast(nw.Float64).alias(alias))
    blank = [_is_blank(nw.col(own[name]), dtype) for name, dtype in schema.items()]
    frame = data.filter(~nw.all_horizontal(*blank, ignore_nulls=False)).select(*selected)
    return frame.with_columns(nw.col(alias).fill_nan(None) for alias in stored.values()), shared


def _is_blank(column: Any, dtype: Any) -> Any:
    if dtype.is_float():
        return column.is_null() | column.is_nan()
    if dtype == nw.String:
        return column.is_null() | (column.str.strip_chars() == "")
    return column.is_null()


def _census(
    k: int,
    frame: Any,
    shared: Mapping[str, str],
    stored: Mapping[str, str],
    roster: Table | None,
    wanted: Wanted,
    options: Options,
) -> _Census:
    """Group the rows by unit, and check those groups just as rows in memory are checked."""
    flags, ends = dict[str, Any](), []
    for alias in stored.values():
        column = nw.col(alias)
        flags |= {
            f"null_{alias}": column.is_null(),
            f"inf_{alias}": column.abs() > np.finfo(float).max,
        }
        ends += [column.min().alias(f"min_{alias}"), column.max().alias(f"max_{alias}")]
    groups = _with_flags(frame, flags).group_by(*shared.values())
    summary = collect(groups.agg(nw.len().alias("rows"), *_sums(flags), *ends))
    if not len(summary) and options.absent != "zero":
        raise no_rows()
    table = as_table(summary.select(list(shared.values())).rename_columns(list(shared)), "data")
    units, unit = read_units(k, table, roster, wanted.rosters[k], options, numbers(summary, "rows"))
    unit, first = np.unique(unit, return_index=True)
    return _Census(units, Keys(summary[SIDES[k]].take(first), unit), summary)


def _one_row_per_pair(
    frame: Any, aliases: Sequence[str], fixed: Sequence[str], summed: Sequence[str]
) -> Any:
    """Add up each pair's rows. A pair is usable if none of them has a missing value."""
    merged = [nw.col(a).min() if a in fixed else nw.col(a).sum() for a in aliases]
    ends = [getattr(nw.col(a), end)().alias(f"{end}_{a}") for a in summed for end in ("min", "max")]
    groups = frame.with_columns(usable=_usable(aliases)).group_by(*SIDES)
    return groups.agg(nw.len().alias("rows"), nw.col("usable").min(), *merged, *ends)


def _tally(
    k: int,
    pairs: Any,
    design: Design,
    keys: Sequence[Keys],
    aliases: Sequence[str],
    summed: Sequence[str],
) -> pa.Table:
    """Count the pairs of each unit of side `k` in each arm of the other side."""
    repeated = nw.col("rows") > 1
    flags = {"repeated": repeated, "nonzero": (nw.col(aliases[0]) != 0) & (nw.col("usable") == 1)}
    for alias in summed:
        low, high = nw.col(f"min_{alias}"), nw.col(f"max_{alias}")
        flags |= {
            f"varies_{alias}": low < high,
            f"copied_{alias}": repeated & (low == high) & (high != 0),
        }
    ends = [nw.col(alias).min().alias(f"min_{alias}") for alias in aliases]
    frame = _with_flags(with_units(pairs, design, keys), flags)
    groups = frame.group_by(f"{SIDES[k]}_unit", f"{SIDES[1 - k]}_arm")
    return collect(groups.agg(nw.len().alias("pairs"), *_sums(["usable", *flags]), *ends))


def _has_pairs(k: int, tally: pa.Table, design: Design, zeros: bool) -> Array:
    unit = numbers(tally, f"{SIDES[k]}_unit").astype(int)
    usable = numbers(tally, "usable") - zeros * numbers(tally, "pairs")
    return np.bincount(unit, usable, len(design.sides[k])) + zeros * len(design.sides[1 - k]) > 0


def _keep(
    units: Sequence[Units], keys: Sequence[Keys], stay: Sequence[Array]
) -> tuple[list[Units], list[Keys], Design]:
    kept = [side.keep(flags) for side, flags in zip(units, stay, strict=True)]
    keys = [side.keep(flags) for side, flags in zip(keys, stay, strict=True)]
    return kept, keys, Design(kept[0].side, kept[1].side)


def _by_cell(tally: pa.Table, name: str, design: Design) -> Array:
    buyer, arm = (numbers(tally, column).astype(int) for column in ("buyer_unit", "seller_arm"))
    totals = np.zeros(design.shape)
    np.add.at(totals, (design.buyers.arm_of[buyer], arm), numbers(tally, name))
    return totals


def _total(table: pa.Table, name: str) -> int:
    return int(numbers(table, name).sum())


def _typical(tally: pa.Table, name: str) -> float:
    values = np.sort(numbers(tally, name))
    return typical(values[~np.isnan(values)])


def _usable(aliases: Any) -> Any:
    missing = nw.any_horizontal(*(nw.col(alias).is_null() for alias in aliases), ignore_nulls=True)
    return (~missing).cast(nw.Int32)


def _with_flags(frame: Any, flags: Mapping[str, Any]) -> Any:
    return frame.with_columns(
        **{n: flag.fill_null(False).cast(nw.Int64) for n, flag in flags.items()}
    )


def _sums(names: Any) -> list[Any]:
    return [nw.col(name).sum() for name in names]
