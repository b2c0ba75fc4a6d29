"""Past outcomes, read as a fit reads its data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import covariates
from ..analysis import read_history
from ..data.grid import Grid
from ..data.log import Log
from ..data.options import Options
from ..data.reading import open_source
from ..design import sorting
from ..errors import DesignError, counted
from ..linalg import Array
from ..sums import CONSTANT, Column, Pairs, Sums
from .matrices import check_size
from .theory import Spread


@dataclass(frozen=True, eq=False)
class History:
    """An outcome on every pair, with one arm on each side, and its sums."""

    pairs: Pairs
    columns: Sequence[Column]
    moments: Sums

    @classmethod
    def read(cls, history: Any, outcome: str, keywords: Mapping[str, Any]) -> History:
        pairs = read_history(history, outcome, **keywords)
        columns, moments = covariates.centre(pairs)
        excluded = pairs.design.pairs - int(moments.counts.sum())
        if excluded:
            raise DesignError(
                f"Planning needs {outcome} for every buyer-seller pair, and absent= or missing= "
                f"excludes {counted(excluded, 'pair')}. If nothing happened on them, use "
                "absent='zero' with both rosters, and fill missing outcomes with 0."
            )
        return cls(pairs, columns, moments)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.pairs.design.buyers), len(self.pairs.design.sellers)

    @property
    def mean(self) -> float:
        """The mean outcome; exactly 0 if it is round-off beside the outcome's spread."""
        mean = self.columns[-1].origin + self.columns[-1].shift
        variance = self.moments.pooled[-1, -1] / self.pairs.design.pairs
        return float(mean) if mean**2 > 1e-24 * variance else 0.0

    def spread(self) -> Spread:
        """The spread of potential outcomes that differ from these by constants."""
        squares = covariates.anova(self.columns, self.moments, -1)[2]
        if not squares.any():
            raise DesignError(
                f"The outcome {self.columns[-1].name} is constant in the history, so it says "
                "nothing of the noise. Check that it is the right column, or use a longer period."
            )
        return Spread.from_mean_squares(list(squares), *self.shape)

    def cubes(self) -> Array:
        """The third moments of the outcome's buyer, seller and pair parts."""
        rows, cols, _ = covariates.anova(self.columns, self.moments, -1)
        rest = replace(self.columns[-1], buyer=-rows, seller=-cols)
        # With the pair part as the residual u, these are the sums of u and of u squared.
        sums = self.pairs.sums([CONSTANT, rest, rest], np.array([[[0.0, 0.0, 1.0]]]))
        pair = sums.pooled[0, 1] / self.pairs.design.pairs
        return np.array([np.mean(rows**3), np.mean(cols**3), pair])

    def deviations(self, most: float = np.inf) -> sparse.csr_matrix | None:
        """The outcome less its typical value; None on an engine, or with over `most` to store."""
        pairs, origin = self.pairs, self.columns[-1].origin
        outcome = pairs.variables[-1]
        if isinstance(pairs, Grid) and np.count_nonzero(outcome.values != origin) <= most:
            return sparse.csr_matrix(outcome.values - origin)
        if isinstance(pairs, Log) and np.count_nonzero(outcome.values != origin) <= most:
            if origin != outcome.fill:  # Most pairs are listed, so the grid is little larger.
                values = pairs.values_at(-1, np.arange(pairs.design.pairs))
                return sparse.csr_matrix(values.reshape(self.shape) - origin)
            at = pairs.design.locate(pairs.listed.position)
            matrix = sparse.csr_matrix((outcome.values - origin, at), self.shape)
            matrix.eliminate_zeros()
            return matrix
        return None

    def grid(self) -> Array:
        """The outcome on every pair, with the units sorted by id."""
        check_size(*self.shape)
        deviations = self.deviations()
        if deviations is None:
            raise DesignError("A population needs its history in memory. Collect the table first.")
        rows, columns = (sorting(side.ids) for side in self.pairs.design.sides)
        return deviations.toarray()[rows][:, columns] + self.columns[-1].origin


def write_out(
    history: Any, outcome: str, names: Any, keywords: Mapping[str, Any]
) -> tuple[Array, dict[str, Array]]:
    """A table's outcome as an I x J matrix, and its covariates as I x J, I x 1 or 1 x J."""
    grid = History.read(history, outcome, keywords).grid()
    names = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple | pd.Index):
        raise DesignError("With a table, covariates must be a list of the names of its columns.")
    found = {}
    if keywords.get("absent") == "zero" and len(names):
        # Reading them as covariates refuses any that zero-filling would tie to the outcome.
        reading = {key: value for key, value in keywords.items() if key != "subset"}
        source = open_source(history, None, Options(**reading, assigned=False))
        for axis, units in enumerate(source.read((), names).units):
            for name, column in units.columns.items():
                values = column.to_numpy()[units.rows][sorting(units.side.ids)]
                found[name] = np.expand_dims(values, 1 - axis)
    for name in names:
        if name not in found:
            found[name] = _compact(History.read(history, name, keywords).grid())
    return grid, {name: found[name] for name in names}


def _compact(grid: Array) -> Array:
    """One column of a buyer's covariate, or one row of a seller's."""
    return next(part for part in (grid[:, :1], grid[:1], grid) if (part == grid).all())
