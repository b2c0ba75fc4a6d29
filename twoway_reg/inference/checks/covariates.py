"""Fixed before assignment: no covariate is constant throughout a cell because of the assignment.

Take-up is 0 in every control cell, and a hand-made ``wb * ws * x`` in all cells but one. A rare
dummy may be constant in a small cell too, so the test is of how often chance would do that.

Take a cell in which a covariate has one value, and that cell's arm of the other side. A cluster
*departs* if its mean there is not that value. The chance that no departing cluster falls in the
cell is a product of hypergeometric chances, one for each stratum.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...design.cells import Design
from ...design.scheme import Scheme
from ...linalg import Array
from ...regression.cluster_sums import NO_WEIGHT
from ...regression.solution import LeastSquares
from .chance import log_choices
from .verdict import ALARM, Check, Finding, verdict

_NAME = "fixed before assignment"
#: Two values are the same if they differ by less than this share of the covariate's spread.
SAME_VALUE = 1e-6


@dataclass(frozen=True, eq=False)
class WholeCovariates:
    """A regression's covariates, with any that it split into parts put together again."""

    solution: LeastSquares
    #: Each covariate's place among the variables, and its name.
    variables: Sequence[int]
    names: Sequence[str]
    #: Whether a column is part of a covariate: (covariate, column).
    parts: Array

    @classmethod
    def of(cls, solution: LeastSquares, variables: Sequence[int]) -> WholeCovariates:
        """Take those of the `variables` that the regression did not drop."""
        wanted = set(variables)
        names = {}
        for column in solution.columns[1 : solution.width]:
            if column.variable in wanted:
                names[column.variable] = column.whole_name
        variable_of_column = [column.variable for column in solution.columns]
        parts = np.equal.outer(list(names), variable_of_column).astype(float)
        return cls(solution, list(names), list(names.values()), parts)

    @property
    def design(self) -> Design:
        return self.solution.design

    def may_describe(self, axis: int, k: int) -> bool:
        """Whether covariate `k` was read for each pair, or for each unit of this side."""
        column = self.solution.columns[int(self.parts[k].argmax())]
        return column.paired or (column.buyer, column.seller)[axis] is not None

    def cell_moments(self) -> tuple[Array, Array]:
        """Return each covariate's mean and mean square: (buyer arm, seller arm, covariate)."""
        moments = self.solution.moments
        with_covariates = moments.products @ self.parts.T / moments.mass[:, :, None, None]
        return with_covariates[:, :, 0], (with_covariates * self.parts.T).sum(axis=2)

    def unit_sums(self, axis: int, chosen: Array) -> tuple[Array, Array]:
        """Return the sums by unit of some covariates, and of the constant.

        They are indexed (covariate, other side's arm, unit) and (other side's arm, unit).
        """
        sums = self.solution.moments.by_unit[axis]
        used = np.flatnonzero(self.parts[chosen].any(axis=0))
        return np.tensordot(self.parts[np.ix_(chosen, used)], sums[used], 1), sums[0]


def fixed_before_assignment(covariates: WholeCovariates) -> tuple[Check, set[int]]:
    """Test each covariate in each cell, on both sides. Also return the variables that fail."""
    if not covariates.variables:
        return Check(_NAME), set()
    design = covariates.design
    means, squares = covariates.cell_moments()
    tolerances = SAME_VALUE * np.sqrt(squares.max(axis=(0, 1)))
    is_constant = squares - means**2 <= tolerances**2
    tests = 2 * is_constant.size

    findings = []
    failed = set()
    for p, q in zip(*np.nonzero(is_constant.any(axis=2)), strict=True):
        chosen = np.flatnonzero(is_constant[p, q])
        for axis, (arm, other_arm) in enumerate([(p, q), (q, p)]):
            side = design.sides[axis]
            sums, mass = covariates.unit_sums(axis, chosen)
            gaps = sums[:, other_arm] - means[p, q, chosen, None] * mass[other_arm]
            limits = tolerances[chosen, None] * mass[other_arm]
            departs = (np.abs(gaps) > limits) & (mass[other_arm] > NO_WEIGHT)
            departing = side.by_cluster(departs.astype(float)) > 0
            chances = _chance_of_none(side.scheme, departing, arm)
            for k, chance in zip(chosen.tolist(), chances, strict=True):
                describe = partial(_describe, design, covariates.names[k], is_constant[:, :, k])
                findings.append(Finding(chance, describe))
                if chance * tests < ALARM:
                    failed.add(covariates.variables[k])
    return verdict(_NAME, findings, tests), failed


def _chance_of_none(scheme: Scheme, departing: Array, arm: int) -> Array:
    """Return the chance that an arm gets no flagged cluster, given flags by (covariate, cluster).

    If d of a stratum's n clusters depart and the arm takes k, that is C(n - d, k) / C(n, k). The
    value was chosen by the data, so the chance is divided by the share of clusters that have it.
    """
    by_group = scheme.totals(departing.astype(float))  # (covariate, stratum, arm)
    clusters = scheme.counts.sum(axis=1)
    taken = scheme.counts[:, arm]
    others = np.maximum(clusters - by_group.sum(axis=2), taken)
    log_chances = log_choices(others, taken) - log_choices(clusters, taken)
    chances = np.exp(log_chances.sum(axis=1)) * clusters.sum() / others.sum(axis=1)
    return np.where(by_group[:, :, arm].any(axis=1), 1.0, chances)


def _describe(design: Design, name: str, is_constant: Array, p_value: str) -> str:
    cells = [design.cell_name(cell) for cell in np.flatnonzero(is_constant).tolist()]
    where = "the cell" if len(cells) == 1 else "each of the cells"
    return (
        f"The covariate {name} is constant in {where} {', '.join(cells)}, though it varies too "
        f"much elsewhere for that to be chance ({p_value}). If it depends on treatment, as take-up "
        "or a product with the assignments does, it absorbs the effects: remove it. For effects "
        "that vary with x, write 'y ~ C(wb)*C(ws)*x' or pass subgroups=. If it marks units that "
        "could not be in that arm, leave those units out."
    )
