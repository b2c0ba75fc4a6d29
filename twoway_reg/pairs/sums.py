"""The few sums to which every source of data is reduced.

A *variable* is an outcome or a covariate as it was read. A *column* is a variable as the
regression uses it: centred, and perhaps split into parts. A store of pairs (`Pairs`) adds columns
up by cell and by unit (`Sums`), and nothing after that step looks at a single pair.

A pair is *listed* if the store holds values for it, and *absent* if not. A pair *counts* if it is
in the analysis, and is *excluded* if not. With ``absent="zero"``, absent pairs count.
"""

from __future__ import annotations

import re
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
#: The most values from which a typical one is chosen.
_SAMPLE = 251
#: Cross-products are found row by row for at most so many rows, of at least such a length.
_FEW_ROWS = 9
_LONG_ROW = 2048


@dataclass(frozen=True, eq=False)
class Variable:
    """An outcome or one expanded covariate, before centring."""

    name: str
    #: What the variable describes: "buyer", "seller" or "pair".
    level: str
    #: An entry for each buyer, seller or listed pair. On an engine, a pair variable has none.
    values: Array
    #: A pair variable's value on absent pairs.
    fill: float = 0.0
    #: On an engine, how to compute a pair variable.
    stored_as: Any = None

    def within(self, part: Part, pairs: Any) -> Variable:
        """Return the variable on some of the units. `pairs` indexes their pairs in `values`."""
        if self.level == "pair":
            return replace(self, values=self.values[pairs])
        units = part.flags[SIDES.index(self.level)]
        return replace(self, values=self.values[units])


@dataclass(frozen=True, eq=False)
class Column:
    """A centred variable, or its buyer's, seller's or pair's part.

    Its value on the pair (i, j) is ``(variable[i, j] - origin) - shift + buyer[i] + seller[j]``,
    where the first term counts only if `paired`.
    """

    name: str
    #: The variable's place in `Pairs.variables`, or -1 for the constant.
    variable: int = -1
    #: Whether the column reads the values of a pair variable.
    paired: bool = False
    #: A typical value, taken off first so that a variable far from zero loses no digits.
    origin: float = 0.0
    #: What else is taken off to complete the centring.
    shift: float = 0.0
    #: A value for each buyer and for each seller, if the column has such a term.
    buyer: Array | None = None
    seller: Array | None = None
    #: Whether the column is only a part of its variable, so that new data need unit ids.
    split: bool = False

    @property
    def whole_name(self) -> str:
        """The variable's name, without the label of a part, such as "[buyer]"."""
        return re.sub(r"\[(buyer|seller|pair)\]$", "", self.name)

    @property
    def centre(self) -> float:
        """What has been taken off the variable."""
        return self.origin + self.shift

    def fill(self, out: Array, variable: Any, buyers: Any, sellers: Any) -> None:
        """Write the column's values on some pairs into `out`.

        `variable` holds the pair variable's values on these pairs, and may be `out` itself.
        `buyers` and `sellers` index the pairs' units, in shapes that broadcast to `out`.
        """
        if not self.paired:
            out.fill(-self.shift)
        elif abs(self.origin) <= _NEAR * abs(self.shift):
            np.subtract(variable, self.centre, out=out, dtype=float)
        else:
            # Rounding the sum of the origin and the shift would lose the shift.
            np.subtract(variable, self.origin, out=out, dtype=float)
            if self.shift:
                out -= self.shift
        if self.buyer is not None:
            out += self.buyer[buyers]
        if self.seller is not None:
            out += self.seller[sellers]


#: The column that is 1 on every pair.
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
        See `noise.Anova.interaction`. A plain design has none, as it follows from the rest.
    """

    products: Array
    by_buyer: Array
    by_seller: Array
    interaction: Array | None = None

    @classmethod
    def zeros(cls, design: Design, width: int) -> Sums:
        """Return empty sums for `width` columns, or refuse a size that would not fit in memory."""
        buyer_arms, seller_arms = design.shape
        buyers = len(design.buyers)
        sellers = len(design.sellers)
        per_column = buyer_arms * seller_arms * width + seller_arms * buyers + buyer_arms * sellers
        copies = 4.0  # A fit holds several such sums at once.
        check_memory(
            copies * width * per_column,
            f"The sums of {width:,} columns for every unit and cell",
            "Use fewer covariates, or merge the levels of categorical ones.",
        )
        return cls(
            products=np.zeros((buyer_arms, seller_arms, width, width)),
            by_buyer=np.zeros((width, seller_arms, buyers)),
            by_seller=np.zeros((width, buyer_arms, sellers)),
        )

    @property
    def by_unit(self) -> tuple[Array, Array]:
        return self.by_buyer, self.by_seller

    @property
    def mass(self) -> Array:
        """Each cell's sum of squares of the first column: its total weight, for the constant."""
        return self.products[:, :, 0, 0]

    @property
    def pooled(self) -> Array:
        """The cross-products over all pairs: (m, m)."""
        return self.products.sum(axis=(0, 1))

    def take(self, columns: Sequence[int]) -> Sums:
        """Return the sums of the columns at some places."""
        places = np.asarray(columns)
        square = (..., places[:, None], places)
        interaction = None
        if self.interaction is not None:
            interaction = self.interaction[square]
        return Sums(
            self.products[square], self.by_buyer[places], self.by_seller[places], interaction
        )

    def shifted(self, shifts: Array) -> Sums:
        """Return the sums with `shifts[k]` taken off column k. Column 0 must be the constant."""
        width = len(shifts)
        # The new vector is `change` times the old one.
        change = np.eye(width)
        change[:, 0] -= shifts
        by_buyer = change @ self.by_buyer.reshape(width, -1)
        by_seller = change @ self.by_seller.reshape(width, -1)
        interaction = None
        if self.interaction is not None:
            interaction = change @ self.interaction @ change.T
        return Sums(
            products=change @ self.products @ change.T,
            by_buyer=by_buyer.reshape(self.by_buyer.shape),
            by_seller=by_seller.reshape(self.by_seller.shape),
            interaction=interaction,
        )

    def scaled(self, design: Design, factors: Array) -> Sums:
        """Return the sums with every column multiplied, in cell (p, q), by ``factors[p, q]``."""
        squares = factors[:, :, None, None] ** 2
        interaction = None
        if self.interaction is not None:
            interaction = self.interaction * squares
        return Sums(
            products=self.products * squares,
            by_buyer=self.by_buyer * np.repeat(factors.T, design.buyers.sizes, axis=1),
            by_seller=self.by_seller * np.repeat(factors, design.sellers.sizes, axis=1),
            interaction=interaction,
        )

    def combined(self, design: Design, weights: Array) -> Sums:
        """Return the sums of one new column, which in cell (p, q) is ``weights[p, q] @ vector``."""
        sums = Sums.zeros(design, 1)
        for p, q in np.ndindex(design.shape):
            buyers = design.buyers.arms[p]
            sellers = design.sellers.arms[q]
            sums.by_buyer[0, q, buyers] = weights[p, q] @ self.by_buyer[:, q, buyers]
            sums.by_seller[0, p, sellers] = weights[p, q] @ self.by_seller[:, p, sellers]
        as_row = weights[:, :, None, :]
        as_column = weights[:, :, :, None]
        products = as_row @ self.products @ as_column
        interaction = None
        if self.interaction is not None:
            interaction = as_row @ self.interaction @ as_column
        return Sums(products, sums.by_buyer, sums.by_seller, interaction)


class Pairs(Protocol):
    """The pairs of an experiment, wherever they are kept: in a grid, in a list or on an engine."""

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
        """Return a typical value of a pair variable; exactly its value if it is constant."""

    def nonzero(self, variable: int) -> Array:
        """Return each cell's number of pairs on which an outcome is not zero."""

    def totals(self, variable: int) -> Array:
        """Return each cell's total of an outcome over the pairs that count, with no weights."""

    def sums(self, columns: Sequence[Column], weighted: bool = True) -> Sums:
        """Sum the columns, of which the first is the constant. This is the *first pass*.

        Without `weighted`, every pair has the weight 1, and there is no `interaction`.
        """

    def scores(
        self, columns: Sequence[Column], residuals: Sequence[Array], width: int
    ) -> list[Sums]:
        """Sum the *scores*: weight x residual x column, for each of the first `width` columns.

        Each of `residuals` holds the weights that turn the columns into one residual, indexed
        (buyer arm, seller arm, column), and gets sums of its own. Their `products` are those of the
        totals of pairs of clusters. A store that cannot make this *second pass* raises
        `UnavailableError`.
        """

    def part(self, subgroups: Subgroups, level: int) -> tuple[Pairs, Part]:
        """Return the pairs of one subgroup as a separate experiment, and which units they have."""


def typical(values: Array) -> float:
    """Return the median of a thin sample of the values. It is always one of the values."""
    if len(values) == 0:
        return 0.0
    step = len(values) // _SAMPLE + 1
    sample = np.sort(values[::step])
    return float(sample[len(sample) // 2])


def times_residual(block: Array, residual: Array, width: int) -> Array:
    """Multiply the first `width` columns by the residual in place, and return those columns.

    `block` is indexed (column, pair), and the residual is ``residual @ block``.
    """
    block[:width] *= residual @ block
    return block[:width]


def cross_products(block: Array) -> Array:
    """Compute ``block @ block.T``. With few rows, BLAS is faster at one row of it at a time.

    Unlike ``@``, ``np.dot`` lets other threads run however small its result is.
    """
    rows, length = block.shape
    if rows > _FEW_ROWS or length < _LONG_ROW:
        return np.dot(block, block.T)
    if rows == 1:
        # BLAS would start threads for one dot product, which stalls on a busy machine.
        return np.einsum("ij,ij->i", block, block)[None]
    products = np.empty((rows, rows))
    for k in range(rows):
        # Start at the diagonal, but take two rows or more, so that this is never one dot product.
        first = min(k, rows - 2)
        with_row = np.dot(block[first:], block[k])
        products[k, first:] = with_row
        products[first:, k] = with_row
    return products
