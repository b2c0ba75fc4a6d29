"""The few sums to which every source of data is reduced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..design.cells import Design, Part, Subgroups
from ..design.sides import SIDES
from ..limits import check_memory
from ..linalg import Array

#: An origin that is at most this many times the shift can be taken off together with it.
_NEAR = 1e3


@dataclass(frozen=True, eq=False)
class Variable:
    """An outcome or one expanded covariate, before centring.

    `values` has an entry per buyer, seller or listed pair, as `level` says. On an engine a pair
    variable has no values, and `stored_as` tells the engine how to make it. `fill` is its value
    on absent pairs.
    """

    name: str
    level: str
    values: Array
    fill: float = 0.0
    stored_as: Any = None

    def within(self, part: Part, pairs: Any) -> Variable:
        """The variable on some of the units, given the index of their pairs among `values`."""
        index = pairs if self.level == "pair" else part.flags[SIDES.index(self.level)]
        return replace(self, values=self.values[index])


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

    @property
    def centre(self) -> float:
        """What has been taken off the variable."""
        return self.origin + self.shift

    def fill(self, out: Array, variable: Any, buyers: Any, sellers: Any) -> None:
        """Write the column's values, given those of its variable and indexers for the units."""
        if self.paired:
            # One subtraction serves unless rounding the sum of the two would lose the shift.
            near = abs(self.origin) <= _NEAR * abs(self.shift)
            np.subtract(variable, self.centre if near else self.origin, out=out, dtype=float)
            if self.shift and not near:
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
    """Sums over pairs of a vector of m columns, each pair with the product of its units' weights.

    Attributes
    ----------
    products : (buyer arms, seller arms, m, m)
        The vector's outer product, summed over each cell.
    by_buyer : (m, seller arms, buyers)
        The vector, summed over each buyer's pairs in each seller arm.
    by_seller : (m, buyer arms, sellers)
        Likewise for the sellers.
    interaction : (buyer arms, seller arms, m, m), optional
        See `noise.interaction`. A plain design has none, as it follows from the rest.
    """

    products: Array
    by_buyer: Array
    by_seller: Array
    interaction: Array | None = None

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
    def by_unit(self) -> tuple[Array, Array]:
        return self.by_buyer, self.by_seller

    @property
    def mass(self) -> Array:
        """Each cell's total weight, if the first column is the constant."""
        return self.products[:, :, 0, 0]

    @property
    def pooled(self) -> Array:
        """The cross-products over all pairs."""
        return self.products.sum(axis=(0, 1))

    def take(self, columns: Sequence[int]) -> Sums:
        """The sums of some of the columns."""
        index = np.asarray(columns)
        square = (..., index[:, None], index)
        interaction = None if self.interaction is None else self.interaction[square]
        return Sums(self.products[square], self.by_buyer[index], self.by_seller[index], interaction)

    def shifted(self, shifts: Array) -> Sums:
        """The sums after a constant is taken off each column. The first must be the constant."""
        change = np.eye(len(shifts))
        change[:, 0] -= shifts
        by_buyer, by_seller = (
            (change @ sums.reshape(len(shifts), -1)).reshape(sums.shape) for sums in self.by_unit
        )
        interaction = None if self.interaction is None else change @ self.interaction @ change.T
        return Sums(change @ self.products @ change.T, by_buyer, by_seller, interaction)

    def combined(self, design: Design, weights: Array) -> Sums:
        """The sums of one new column, which has its own weights on the columns in each cell."""
        sums = Sums.zeros(design, 1)
        for p, q in np.ndindex(design.shape):
            buyers, sellers = design.buyers.arms[p], design.sellers.arms[q]
            sums.by_buyer[0, q, buyers] = weights[p, q] @ self.by_buyer[:, q, buyers]
            sums.by_seller[0, p, sellers] = weights[p, q] @ self.by_seller[:, p, sellers]
        row, column = weights[:, :, None, :], weights[:, :, :, None]
        interaction = None if self.interaction is None else row @ self.interaction @ column
        return replace(sums, products=row @ self.products @ column, interaction=interaction)


class Pairs(Protocol):
    """The pairs of an experiment, wherever they are kept: a grid, a log or an engine."""

    @property
    def design(self) -> Design:
        """The units and their arms."""

    @property
    def variables(self) -> Sequence[Variable]:
        """The covariates and the outcomes, which are known by their places here."""

    @property
    def counts(self) -> Array:
        """Each cell's number of pairs that count."""

    def origin(self, variable: int) -> float:
        """A typical value of a pair variable; exactly its value if it is constant."""

    def nonzero(self, variable: int) -> Array:
        """Each cell's count of pairs on which an outcome is not zero."""

    def sums(self, columns: Sequence[Column], weighted: bool = True) -> Sums:
        """Sum the columns, of which the first is the constant.

        Without `weighted`, every pair has the weight 1, and there is no `interaction`.
        """

    def scores(self, columns: Sequence[Column], residual: Array, width: int) -> Sums:
        """Sum the weight times the residual times each of the first `width` columns.

        `residual` holds each cell's weights that turn the columns into the residual. The
        `products` are those of the totals of pairs of clusters. A store that cannot make this
        second pass raises `UnavailableError`.
        """

    def part(self, subgroups: Subgroups, level: int) -> tuple[Pairs, Part]:
        """The pairs of one subgroup, as an experiment of their own."""


def typical(values: Array) -> float:
    """The median of a thin sample, as one of the values themselves."""
    sample = np.sort(values[:: len(values) // 251 + 1])
    return float(sample[len(sample) // 2]) if len(sample) else 0.0


def times_residual(block: Array, residual: Array, width: int) -> Array:
    """Multiply the first `width` rows of a block of columns by the residual, in place."""
    block[:width] *= residual @ block
    return block[:width]


def cross_products(block: Array) -> Array:
    """Compute ``block @ block.T``. With few rows, BLAS is faster at one row of it at a time.

    Unlike ``@``, ``np.dot`` lets other threads run however small its result is.
    """
    width = len(block)
    if width > 9 or block.shape[1] < 2048:
        return np.dot(block, block.T)
    if width == 1:
        # BLAS would start threads for one dot product, which stalls on a busy machine.
        return np.einsum("ij,ij->i", block, block)[None]
    products = np.empty((width, width))
    for k in range(width):
        first = min(k, width - 2)
        products[k, first:] = products[first:, k] = np.dot(block[first:], block[k])
    return products
