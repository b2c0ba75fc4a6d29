"""Centre the variables, split them into ANOVA parts, and screen out those that cannot be fitted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .errors import DesignError, examples
from .layout import Layout
from .limits import check_columns
from .linalg import Array, independent
from .sums import CONSTANT, Column, Pairs, Sums, typical


@dataclass(frozen=True, eq=False)
class Centred:
    """The constant, the covariate columns and the outcome, with their sums and the regressors."""

    columns: Sequence[Column]
    moments: Sums
    layout: Layout
    warnings: tuple[str, ...] = ()


def centre(pairs: Pairs, columns: Sequence[Column] | None = None) -> tuple[list[Column], Sums]:
    """Centre columns over all pairs; by default the constant and every variable."""
    if columns is None:
        columns = [CONSTANT, *(_whole(pairs, k) for k in range(len(pairs.variables)))]
    with np.errstate(over="ignore", invalid="ignore"):
        sums = pairs.sums(columns)
    pooled = sums.pooled
    for column, square in zip(columns, pooled.diagonal() / max(pooled[0, 0], 1), strict=True):
        if not square < 1e140 or 0 < square < 1e-140:
            raise DesignError(
                f"The values of {column.name} are too large or too small to square twice in "
                "floating point. Rescale it."
            )
    means = pooled[0] / max(pooled[0, 0], 1)
    means[0] = 0.0
    centred = [replace(c, shift=c.shift + m) for c, m in zip(columns, means.tolist(), strict=True)]
    return centred, sums.shifted(means)


def anova(columns: Sequence[Column], moments: Sums, k: int) -> tuple[Array, Array, Array]:
    """Split centred column `k` of a complete grid into buyer, seller and pair parts.

    Returns the row means, the column means, and the three parts' mean squares. A mean square
    that is only round-off is returned as 0.
    """
    buyers, sellers = moments.by_buyer.shape[2], moments.by_seller.shape[2]
    rows = moments.by_buyer[k].sum(axis=0) / sellers
    cols = moments.by_seller[k].sum(axis=0) / buyers
    total = moments.products[:, :, k, k].sum() / (buyers * sellers)
    squares = np.array([rows @ rows / buyers, cols @ cols / sellers, total])
    squares[2] -= squares[:2].sum()
    return rows, cols, np.where(squares > 1e-12 * total + _noise(columns[k]), squares, 0.0)


def decompose(pairs: Pairs, centred: Centred) -> Centred:
    """Replace each covariate by the parts of it that are not zero by construction."""
    if (centred.moments.counts != pairs.design.cell_sizes).any():
        raise DesignError(
            "decompose=True needs every buyer-seller pair, and some are excluded. Fit without "
            "it, or add buyer-level and seller-level covariates yourself."
        )
    old = centred.layout.regressors
    columns = [CONSTANT]
    regressors = [regressor for regressor in old if regressor.covariate == 0]
    for k in range(1, len(centred.columns) - 1):
        for label, part in _parts(centred, k):
            regressors += [r.moved(len(columns), label) for r in old if r.covariate == k]
            columns.append(replace(part, name=part.name + label))
    columns.append(centred.columns[-1])
    check_columns(Counter(regressor.term for regressor in regressors))
    if any(column.split for column in columns):
        return Centred(*centre(pairs, columns), Layout(regressors))
    return Centred(columns, centred.moments, Layout(regressors))


def screen(centred: Centred) -> Centred:
    """Drop constant and collinear covariates with a warning; refuse any that absorbs an effect."""
    columns, moments, layout = centred.columns, centred.moments, centred.layout
    if len(columns) == 2:
        return centred
    pooled = moments.pooled
    constant = [k for k in range(1, len(columns) - 1) if is_constant(columns[k], pooled, k)]
    # Of two collinear covariates, keep the one whose slope may vary more.
    varying = np.setdiff1d(np.arange(1, len(columns) - 1), constant)
    varying = varying[np.argsort(-layout.widths[varying], kind="stable")]
    free = independent(pooled[varying[:, None], varying])
    kept = np.sort(varying[free])
    _check_not_absorbing(centred, kept)

    warnings = tuple(
        f"Dropped the {reason}: {examples([columns[k].name for k in dropped], 10)}. Remove "
        "them from the formula to silence this warning."
        for reason, dropped in (
            ("covariates that are constant", constant),
            ("covariates that are collinear with the others", varying[~free].tolist()),
        )
        if dropped
    )
    if not warnings:
        return centred
    keep = [0, *kept.tolist(), len(columns) - 1]
    regressors = [
        r.moved(keep.index(r.covariate)) for r in layout.regressors if r.covariate in keep
    ]
    return Centred([columns[k] for k in keep], moments.take(keep), Layout(regressors), warnings)


def is_constant(column: Column, pooled: Array, k: int) -> bool:
    """Whether centred column `k` varies by no more than the last digits of its values."""
    return bool(pooled[k, k] <= pooled[0, 0] * _noise(column))


def _noise(column: Column) -> float:
    return float((2 * np.finfo(float).eps * column.origin) ** 2)


def _whole(pairs: Pairs, k: int) -> Column:
    variable = pairs.variables[k]
    if variable.level == "pair":
        return Column(variable.name, k, paired=True, origin=pairs.origin(k))
    origin = typical(variable.values)
    values = np.subtract(variable.values, origin, dtype=float)
    if variable.level == "buyer":
        return Column(variable.name, k, origin=origin, buyer=values)
    return Column(variable.name, k, origin=origin, seller=values)


def _parts(centred: Centred, k: int) -> Iterator[tuple[str, Column]]:
    """The paper's X^B, X^S and X^BS."""
    column = centred.columns[k]
    rows, cols, squares = anova(centred.columns, centred.moments, k)
    labels = [
        label for label, s in zip(("[buyer]", "[seller]", "[pair]"), squares, strict=True) if s
    ]
    if len(labels) < 2:
        yield "".join(labels), column
        return
    parts = {
        "[buyer]": Column(column.name, column.variable, buyer=rows, split=True),
        "[seller]": Column(column.name, column.variable, seller=cols, split=True),
        "[pair]": replace(column, buyer=-rows, seller=-cols, split=True),
    }
    yield from ((label, parts[label]) for label in labels)


def _check_not_absorbing(centred: Centred, kept: Array) -> None:
    """Each covariate must vary within cells, beyond what the others do."""
    moments = centred.moments
    total = moments.pooled[kept[:, None], kept]
    cell_sums = moments.products[:, :, 0, kept].reshape(moments.counts.size, len(kept))
    between = cell_sums.T @ (cell_sums / moments.counts.reshape(-1, 1))
    free = independent(total - between, total.diagonal())
    if not free.all():
        raise DesignError(
            f"The covariate {centred.columns[kept[np.argmin(free)]].name} is determined by the "
            "assignments, alone or with other covariates, so it absorbs the effects. Remove it: "
            "covariates must be fixed before assignment."
        )
