"""The few sums to which every source of data is reduced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .design import Design
from .limits import check_memory
from .linalg import Array


@dataclass(frozen=True, eq=False)
class Variable:
    """The outcome or one expanded covariate, before centring.

    `values` has an entry per buyer, seller or listed pair, as `level` says. On an engine a pair
    variable has no values, and `stored_as` names its column. `fill` is its value on absent pairs.
    """

    name: str
    level: str
    values: Array
    fill: float = 0.0
    stored_as: str | None = None


@dataclass(frozen=True, eq=False)
class Column:
    """A centred variable, or one of its ANOVA parts.

    Its value on the pair (i, j) is ``(variable[i, j] - origin) - shift + buyer[i] + seller[j]``,
    where the first term counts only if `paired`. The origin is a typical value, taken off first
    so that variables far from zero lose no digits; the shift completes the centring.
    """

    name: str
    variable: int = -1
    paired: bool = False
    origin: float = 0.0
    shift: float = 0.0
    buyer: Array | None = None
    seller: Array | None = None
    #: Whether the column is less than its whole variable, so that new data need unit ids.
    split: bool = False

    def fill(self, out: Array, variable: Any, buyers: Any, sellers: Any) -> None:
        """Write the column's values, given those of its variable and indexers for the units."""
        if self.paired:
            out[...] = variable
            out -= self.origin
            if self.shift:
                out -= self.shift
        else:
            out.fill(-self.shift)
        if self.buyer is not None:
            out += self.buyer[buyers]
        if self.seller is not None:
            out += self.seller[sellers]


CONSTANT = Column("Intercept", shift=-1.0)


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over pairs of a vector of m columns.

    Attributes
    ----------
    products : (buyer arms, seller arms, m, m)
        The vector's outer product, summed over each cell.
    by_buyer : (m, seller arms, buyers)
        The vector, summed over each buyer's pairs in each seller arm.
    by_seller : (m, buyer arms, sellers)
        Likewise for the sellers.
    """

    products: Array
    by_buyer: Array
    by_seller: Array

    @classmethod
    def zeros(cls, design: Design, width: int) -> Sums:
        rows, columns = design.shape
        buyers, sellers = len(design.buyers), len(design.sellers)
        check_memory(
            4.0 * width * (rows * columns * width + columns * buyers + rows * sellers),
            f"The sums of {width:,} columns for every unit and cell",
            "Use fewer covariates, or merge the levels of categorical ones.",
        )
        return cls(
            np.zeros((rows, columns, width, width)),
            np.zeros((width, columns, buyers)),
            np.zeros((width, rows, sellers)),
        )

    @property
    def counts(self) -> Array:
        """Each cell's number of pairs, if the first column is the constant."""
        return self.products[:, :, 0, 0]

    @property
    def pooled(self) -> Array:
        """The cross-products over all pairs."""
        return self.products.sum(axis=(0, 1))

    def take(self, columns: Sequence[int]) -> Sums:
        """The sums of some of the columns."""
        index = np.asarray(columns)
        return Sums(
            self.products[:, :, index[:, None], index], self.by_buyer[index], self.by_seller[index]
        )

    def shifted(self, shifts: Array) -> Sums:
        """The sums after a constant is taken off each column. The first must be the constant."""
        change = np.eye(len(shifts))
        change[:, 0] -= shifts
        by_buyer, by_seller = (
            (change @ sums.reshape(len(shifts), -1)).reshape(sums.shape)
            for sums in (self.by_buyer, self.by_seller)
        )
        return Sums(change @ self.products @ change.T, by_buyer, by_seller)


class Pairs(Protocol):
    """The pairs of an experiment, wherever they are kept: a grid, a log or an engine."""

    @property
    def design(self) -> Design:
        """The units and their arms."""

    @property
    def variables(self) -> Sequence[Variable]:
        """The covariates, and last the outcome."""

    def origin(self, variable: int) -> float:
        """A typical value of a pair variable; exactly its value if it is constant."""

    def nonzero(self) -> Array:
        """Each cell's count of pairs whose outcome, the last variable, is not zero."""

    def sums(self, columns: Sequence[Column], residual: Array | None = None) -> Sums:
        """Sum the columns.

        Given `residual`, each cell's weights that turn the columns into the residual u, sum
        u times each column but the last instead.
        """


def typical(values: Array) -> float:
    """The median of a thin sample, as one of the values themselves."""
    sample = np.sort(values[:: len(values) // 251 + 1])
    return float(sample[len(sample) // 2]) if len(sample) else 0.0


def weigh(block: Array, residual: Array | None) -> Array:
    """Turn a block with a row per column into the vectors that `Pairs.sums` adds up, in place."""
    if residual is None:
        return block
    block[:-1] *= residual @ block
    return block[:-1]


def cross_products(block: Array) -> Array:
    """Compute ``block @ block.T``. With few rows, BLAS is faster if the result is not square."""
    width = len(block)
    if width > 12 or block.shape[1] < 512:
        return block @ block.T
    products = np.empty((width, width))
    products[1:] = block[1:] @ block.T
    products[0, 1:] = products[1:, 0]
    # BLAS would start threads for one dot product, which stalls for milliseconds on a busy machine.
    products[0, 0] = np.einsum("i,i", block[0], block[0])
    return products
