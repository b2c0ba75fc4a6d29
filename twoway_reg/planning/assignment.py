"""Complete randomization of both sides."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..design import SIDES, sorting
from ..errors import DesignError, check_count, check_fraction, counted, examples, unknown
from ..linalg import Array


def assign(
    buyers: Any,
    sellers: Any,
    *,
    buyer_fraction: float = 0.5,
    seller_fraction: float = 0.5,
    seed: int,
    buyer_id: str = "buyer",
    seller_id: str = "seller",
    buyer_treatment: str = "wb",
    seller_treatment: str = "ws",
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Randomize buyers and sellers, independently, with a fixed number treated on each side.

    The result depends on the seed, the fractions and the two sets of ids. It does not depend on
    the order of the ids, or on the version of NumPy.

    Parameters
    ----------
    buyers, sellers : sequence or DataFrame
        Each unit's id, once; or a roster with an id column, whose other columns are kept.
    buyer_fraction, seller_fraction : float
        The share to treat. The count is rounded to the nearest whole number, a half upwards.
    seed : int
        Record it: it reproduces the assignment.
    buyer_id, seller_id, buyer_treatment, seller_treatment : str
        Column names, as in `TwoSidedOLS.from_formula`.

    Returns
    -------
    buyers, sellers : DataFrame
        The rosters in the order given, with 1 for treated and 0 for control. They go straight
        into a fit's ``buyers=`` and ``sellers=``.
    """
    check_count("seed", seed, 0)
    ids, treatments = (buyer_id, seller_id), (buyer_treatment, seller_treatment)
    rosters = [_roster(*side) for side in zip(SIDES, (buyers, sellers), ids, strict=True)]
    sizes = arm_sizes([len(roster) for roster in rosters], (buyer_fraction, seller_fraction))
    drawn = next(assignments(sizes, seed))
    for side, roster, column, treatment, treated in zip(
        SIDES, rosters, ids, treatments, drawn, strict=True
    ):
        if treatment in roster.columns:
            raise DesignError(
                f"The {side}s already have a column {treatment!r}. Drop it to assign them anew, "
                f"or pass another name as {side}_treatment=."
            )
        values = np.empty(len(roster), dtype=np.int64)
        values[_id_order(side, roster[column])] = treated
        roster[treatment] = values
    return rosters[0], rosters[1]


def arm_sizes(units: Sequence[int], fractions: Sequence[float]) -> list[Array]:
    """Each side's numbers of treated and control units."""
    sizes = []
    for side, count, fraction in zip(SIDES, units, fractions, strict=True):
        check_fraction(f"{side}_fraction", fraction)
        treated = math.floor(fraction * count + 0.5 + 1e-9)
        if min(treated, count - treated) < 2:
            way_out = "a fraction nearer 0.5, or more units" if count >= 4 else "at least four"
            raise DesignError(
                f"{side}_fraction={float(fraction):g} treats {treated:,} of "
                f"{counted(count, side)}, and each arm needs at least two. Use {way_out}."
            )
        sizes.append(np.array([treated, count - treated]))
    return sizes


def assignments(sizes: Sequence[Array], seed: int | None) -> Iterator[list[Array]]:
    """Draw assignments without end: for each side, a flag on every treated unit.

    The treated are the units with the smallest random keys. NumPy guarantees PCG64's raw stream
    across versions, which it does not for ``Generator.permutation``.
    """
    stream = np.random.PCG64(checked_seed(seed))
    while True:
        drawn = []
        for treated, control in sizes:
            flags = np.zeros(treated + control, dtype=bool)
            flags[np.argsort(stream.random_raw(len(flags)), kind="stable")[:treated]] = True
            drawn.append(flags)
        yield drawn


def checked_seed(seed: int | None) -> int | None:
    """A seed as a Python integer, or None for fresh randomness."""
    if seed is None:
        return None
    check_count("seed", seed, 0)
    return int(seed)


def _roster(side: str, units: Any, column: str) -> pd.DataFrame:
    """A new frame with the side's ids in `column`."""
    if hasattr(units, "to_pandas"):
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


def _id_order(side: str, column: pd.Series) -> Array:
    """The permutation that sorts the ids by value, whatever their dtype."""
    ids = pd.Index(column.to_numpy(), tupleize_cols=False)
    if ids.hasnans:
        raise DesignError(
            f"The {side}s have {counted(int(ids.isna().sum()), 'missing id')}. Remove those "
            "units, or give them ids."
        )
    # Mixed types sort as text, where 1 and "1" would tie.
    repeated = ids.astype(str).duplicated() if "mixed" in ids.inferred_type else False
    repeated = repeated | ids.duplicated()
    if repeated.any():
        raise DesignError(
            f"Some {side} ids are repeated: {examples(ids[repeated].unique())}. List each "
            f"{side} once, for example with drop_duplicates()."
        )
    return sorting(ids)
