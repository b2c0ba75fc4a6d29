"""Randomize both sides."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.options import Options
from ..data.tables import as_table
from ..design.sides import SIDES, Side, keyword_of
from ..errors import DesignError, check_count, counted, examples, unknown
from .randomizers import assignments, randomizers, unassigned


def assign(
    buyers: Any,
    sellers: Any,
    *,
    buyer_fraction: float | Mapping[Any, float] = 0.5,
    seller_fraction: float | Mapping[Any, float] = 0.5,
    seed: int,
    buyer_id: str = "buyer",
    seller_id: str = "seller",
    buyer_treatment: str = "wb",
    seller_treatment: str = "ws",
    buyer_strata: Any = None,
    seller_strata: Any = None,
    buyer_clusters: Any = None,
    seller_clusters: Any = None,
    blocks: Any = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Randomize buyers and sellers, independently, with a fixed number treated on each side.

    The result depends on the seed, the fractions, the two sets of ids and their groups. It does
    not depend on the order of the ids, or on the version of NumPy.

    Parameters
    ----------
    buyers, sellers : sequence or DataFrame
        Each unit's id, once; or a roster with an id column, whose other columns are kept.
    buyer_fraction, seller_fraction : float or mapping
        The share to treat in each stratum, or a mapping from stratum (or block) to its share. With
        clusters it is a share of the clusters. Counts are rounded to the nearest whole number, a
        half upwards.
    seed : int
        Record it: it reproduces the assignment.
    buyer_id, seller_id, buyer_treatment, seller_treatment : str
        Column names, as in `TwoSidedOLS.from_formula`.
    buyer_strata, seller_strata : str or list, optional
        Roster columns within whose groups that side is randomized.
    buyer_clusters, seller_clusters : str or list, optional
        Roster columns whose groups are assigned whole.
    blocks : str or list, optional
        Columns of both rosters that name separate markets. Ids may repeat across blocks.

    Returns
    -------
    buyers, sellers : DataFrame
        The rosters in the order given, with 1 for treated and 0 for control. They go straight
        into a fit's ``buyers=`` and ``sellers=``. Give the fit the same strata, clusters and
        blocks.

    Examples
    --------
    >>> import pandas as pd
    >>> from twoway_reg import assign
    >>> roster = pd.DataFrame({"buyer": range(30), "tier": ["new", "new", "loyal"] * 10})
    >>> buyers, sellers = assign(
    ...     roster, range(8), buyer_strata="tier", buyer_fraction={"new": 0.5, "loyal": 0.2}, seed=1
    ... )
    >>> buyers.groupby("tier")["wb"].sum().to_dict()
    {'loyal': 2, 'new': 10}
    """
    check_count("seed", seed, 0)
    columns, treatments = (buyer_id, seller_id), (buyer_treatment, seller_treatment)
    rosters = [_roster(*side) for side in zip(SIDES, (buyers, sellers), columns, strict=True)]
    options = Options(
        buyer_strata=buyer_strata,
        seller_strata=seller_strata,
        buyer_clusters=buyer_clusters,
        seller_clusters=seller_clusters,
        blocks=blocks,
    )
    design, places = unassigned(
        [
            _ids(side, roster[name])
            for side, roster, name in zip(SIDES, rosters, columns, strict=True)
        ],
        [_labels(side, rosters[k], options.groupings(k)) for k, side in enumerate(SIDES)],
    )
    sides = randomizers(design, (buyer_fraction, seller_fraction))
    for side in design.sides:
        _check_distinct(side)
    for randomizer, assignment, roster, rows, treatment in zip(
        sides, next(assignments(sides, seed)), rosters, places, treatments, strict=True
    ):
        if treatment in roster.columns:
            raise DesignError(
                f"The {randomizer.side.name}s already have a column {treatment!r}. Drop it to "
                f"assign them anew, or pass another name as {randomizer.side.name}_treatment=."
            )
        values = np.empty(len(roster), dtype=np.int64)
        values[rows] = randomizer.treated(assignment)
        roster[treatment] = values
    return rosters[0], rosters[1]


def _roster(side: str, units: Any, column: str) -> pd.DataFrame:
    """A new frame with the side's ids in `column`."""
    if hasattr(units, "columns") and not isinstance(units, pd.DataFrame):
        table = as_table(units, f"{side}s")
        units = pd.DataFrame({name: table[name] for name in table.names})
    elif hasattr(units, "to_pandas"):  # A single column, from Polars or Arrow.
        units = units.to_pandas()
    if isinstance(units, pd.DataFrame):
        if column not in units.columns and column in units.index.names:
            return units.reset_index()
        if column not in units.columns:
            raise DesignError(
                f"{unknown(f'{side} id column', column, units.columns)} Name it with {side}_id=."
            )
        return units.copy()
    listed = isinstance(units, Iterable) and not isinstance(units, str | bytes | Mapping)
    if not listed or getattr(units, "ndim", 1) != 1:
        raise DesignError(
            f"{side}s must be a list of ids or a DataFrame, not this {type(units).__name__}. To "
            f"number 100 {side}s, pass range(100)."
        )
    return pd.DataFrame({column: units if hasattr(units, "dtype") else list(units)})


def _ids(side: str, column: pd.Series) -> pd.Index:
    """The ids by value, whatever their dtype."""
    if column.dtype == object and len(column) and isinstance(column.iloc[0], bytearray):
        column = column.map(bytes, na_action="ignore")
    ids = pd.Index(column.to_numpy(), tupleize_cols=False)
    if ids.hasnans:
        raise DesignError(
            f"The {side}s have {counted(int(ids.isna().sum()), 'missing id')}. Remove those "
            "units, or give them ids."
        )
    return ids


def _labels(
    side: str, roster: pd.DataFrame, named: Mapping[str, Sequence[str]]
) -> dict[str, dict[str, Any]]:
    """The roster's columns for each grouping that is named."""
    table = as_table(roster, f"the roster {side}s")
    for grouping, names in named.items():
        for name in names:
            table.require(name, keyword_of(side, grouping))
    return {grouping: {name: table[name] for name in names} for grouping, names in named.items()}


def _check_distinct(side: Side) -> None:
    spellings = [side.ids]
    if "mixed" in side.ids.inferred_type:  # Mixed types sort as text, where 1 and "1" would tie.
        spellings.append(side.ids.astype(str))
    repeated = np.zeros(len(side), dtype=bool)
    for ids in spellings:
        repeated |= pd.Index(side.block_of * len(side) + ids.factorize()[0]).duplicated()
    if repeated.any():
        where = "" if side.blocks is None else " within a block"
        raise DesignError(
            f"Some {side.name} ids are repeated{where}: {examples(side.ids[repeated].unique())}. "
            f"List each {side.name} once, for example with drop_duplicates()."
        )
