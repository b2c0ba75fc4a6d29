"""Centre the variables, and split covariates into their ANOVA parts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..design.cells import Design
from ..errors import DesignError
from ..limits import check_columns
from ..linalg import ROUND_OFF, Array, ratio
from ..pairs.sums import CONSTANT, Column, Pairs, Sums, typical
from .regressors import Layout

#: A mean square outside this range cannot be squared again in floating point.
_SMALLEST, _LARGEST = 1e-140, 1e140


@dataclass(frozen=True, eq=False)
class Centred:
    """Centred columns and their sums, in the order of `columns`.

    The first of `covariates` is the constant. `unweighted` gives every pair the weight 1; with no
    other covariate it is not needed, and is `moments`.
    """

    covariates: Sequence[Column]
    outcomes: Sequence[Column]
    moments: Sums
    unweighted: Sums

    @property
    def columns(self) -> list[Column]:
        return [*self.covariates, *self.outcomes]

    @property
    def outcome_places(self) -> range:
        """Where the outcomes are among the columns."""
        return range(len(self.covariates), len(self.covariates) + len(self.outcomes))

    def keep(self, covariates: Sequence[int]) -> Centred:
        """The same with only some of the covariates."""
        places = [*covariates, *self.outcome_places]
        kept = [self.covariates[k] for k in covariates]
        return Centred(kept, self.outcomes, self.moments.take(places), self.unweighted.take(places))

    def is_constant(self, k: int) -> bool:
        """Whether column `k` varies by no more than the last digits of its values."""
        pooled = self.moments.pooled
        return bool(pooled[k, k] <= pooled[0, 0] * _last_digits(self.columns[k]))


def whole(pairs: Pairs, variable: int) -> Column:
    """A variable as a column, less a typical value."""
    known = pairs.variables[variable]
    if known.level == "pair":
        return Column(known.name, variable, paired=True, origin=pairs.origin(variable))
    origin = typical(known.values)
    values = np.subtract(known.values, origin, dtype=float)
    if known.level == "buyer":
        return Column(known.name, variable, origin=origin, buyer=values)
    return Column(known.name, variable, origin=origin, seller=values)


def centre(pairs: Pairs, covariates: Sequence[Column], outcomes: Sequence[Column]) -> Centred:
    """Add the constant, and centre the covariates at their plain means over all pairs."""
    columns, width = [CONSTANT, *covariates, *outcomes], 1 + len(covariates)
    with np.errstate(over="ignore", invalid="ignore"):
        moments = unweighted = pairs.sums(columns)
        if covariates and pairs.design.weighted:
            unweighted = pairs.sums(columns, weighted=False)
    pooled = moments.pooled
    for column, square in zip(columns, pooled.diagonal() / max(pooled[0, 0], 1), strict=True):
        if not square < _LARGEST or 0 < square < _SMALLEST:
            raise DesignError(
                f"The values of {column.name} are too large or too small to square twice in "
                "floating point. Rescale it."
            )
    means = pooled[0] / max(pooled[0, 0], 1)
    means[:width] = unweighted.pooled[0, :width] / max(unweighted.pooled[0, 0], 1)
    means[0] = 0.0
    centred = [replace(c, shift=c.shift + m) for c, m in zip(columns, means.tolist(), strict=True)]
    shifted = moments.shifted(means)
    unweighted = shifted if unweighted is moments else unweighted.shifted(means)
    return Centred(centred[:width], centred[width:], shifted, unweighted)


def anova(design: Design, centred: Centred, k: int) -> tuple[Array, Array, Array]:
    """Split column `k` into buyer, seller and pair parts, with no weights.

    Returns the row means, the column means, and the three parts' mean squares. A mean square
    that is only round-off is returned as 0. A block's own mean is in only one side's part.
    """
    sums = centred.unweighted
    pairs, total = sums.mass.sum(), sums.products[:, :, k, k].sum() / sums.mass.sum()
    counts = [by_unit[0].sum(axis=0) for by_unit in sums.by_unit]
    means = [ratio(s[k].sum(axis=0), n) for s, n in zip(sums.by_unit, counts, strict=True)]
    negligible = ROUND_OFF * total + _last_digits(centred.columns[k])
    if design.buyers.blocks is not None:
        block_of = design.buyers.block_of
        blocks = np.bincount(block_of, means[0] * counts[0]) / np.bincount(block_of, counts[0])
        within = means[0] - blocks[block_of]
        loser = int(counts[0] @ within**2 / pairs > negligible)
        means[loser] = means[loser] - blocks[design.sides[loser].block_of]
    squares = [n @ mean**2 / pairs for n, mean in zip(counts, means, strict=True)]
    # With excluded pairs the parts are not orthogonal, and the difference is only a guide.
    squares.append(abs(total - sum(squares)))
    return means[0], means[1], np.where(np.array(squares) > negligible, squares, 0.0)


def decompose(
    pairs: Pairs, centred: Centred, layout: Layout, chosen: Collection[int]
) -> tuple[Centred, Layout]:
    """Replace each chosen covariate by the parts of it that are not zero by construction."""
    columns: list[Column] = []
    regressors = [regressor for regressor in layout.regressors if regressor.covariate == 0]
    for k, column in enumerate(centred.covariates[1:], start=1):
        parts = _parts(pairs.design, centred, k) if k in chosen else [("", column)]
        for label, part in parts:
            columns.append(replace(part, name=part.name + label))
            own = (regressor for regressor in layout.regressors if regressor.covariate == k)
            regressors += [regressor.moved(len(columns), label) for regressor in own]
    check_columns(Counter(regressor.term for regressor in regressors))
    if any(column.split for column in columns):
        return centre(pairs, columns, centred.outcomes), Layout(regressors)
    return replace(centred, covariates=[CONSTANT, *columns]), Layout(regressors)


def _last_digits(column: Column) -> float:
    return float((2 * np.finfo(float).eps * column.origin) ** 2)


def _parts(design: Design, centred: Centred, k: int) -> Iterator[tuple[str, Column]]:
    """The paper's X^B, X^S and X^BS."""
    column = centred.covariates[k]
    rows, cols, squares = anova(design, centred, k)
    parts = {
        "[buyer]": Column(column.name, column.variable, buyer=rows, split=True),
        "[seller]": Column(column.name, column.variable, seller=cols, split=True),
        "[pair]": replace(column, buyer=-rows, seller=-cols, split=True),
    }
    labels = [label for label, square in zip(parts, squares, strict=True) if square]
    if len(labels) < 2 or not column.paired:
        yield "".join(labels[:1]), column
    else:
        yield from ((label, parts[label]) for label in labels)
