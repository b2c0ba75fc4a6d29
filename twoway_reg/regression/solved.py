"""A solved regression with the sums of its residuals: all that any variance may read."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..design.sides import Side
from ..errors import UnavailableError
from ..linalg import Array, ratio
from ..pairs.noise import Anova
from ..pairs.sums import Sums
from .solution import LeastSquares, RatioOfMeans

T = TypeVar("T")

#: A total weight below this is round-off where every pair is excluded.
_NO_WEIGHT = 1e-9


@dataclass(frozen=True, eq=False)
class SideSums:
    """One side's view of a fit, with a cluster's units added up.

    `covariates` is indexed (column, other side's arm, cluster), and `residuals` by the last two.
    """

    side: Side
    solution: LeastSquares
    covariates: Array
    residuals: Array

    def own_arm_first(self, by_cell: Array, axis: int = 0) -> Array:
        """Index the cells, at `axis` and the next, as (this side's arm, other side's arm)."""
        return (
            by_cell
            if self.side is self.solution.design.buyers
            else by_cell.swapaxes(axis, axis + 1)
        )

    @cached_property
    def projections(self) -> list[Array]:
        """For each arm, the matrix Z' that turns a cluster's flattened sums into regressors."""
        covariate = self.solution.layout.covariate
        membership = np.arange(self.solution.width)[:, None, None] == covariate
        return [
            (membership * basis).reshape(-1, len(covariate)).T
            for basis in self.own_arm_first(self.solution.basis_by_cell)
        ]

    def influence(self, rows: Array, sums: Array) -> Array:
        """Each cluster's c' G Z' times its `sums`, which are shaped like `covariates`."""
        flat, weights = sums.reshape(-1, sums.shape[-1]), rows @ self.solution.bread
        influence = np.empty((len(rows), flat.shape[1]))
        for projection, arm in zip(self.projections, self.side.scheme.arms, strict=True):
            np.matmul(weights @ projection, flat[:, arm], out=influence[:, arm])
        return influence

    def mean_scores(self, weights: Array) -> Array:
        """Each cluster's share of some contrasts of the cells' mean residuals."""
        per_pair = self.own_arm_first(weights / self.solution.moments.mass, axis=1)
        arms = enumerate(self.side.scheme.arms)
        return np.hstack([per_pair[:, p] @ self.residuals[:, arm] for p, arm in arms])

    @cached_property
    def mass(self) -> Array:
        """Each cluster's total weight in each of the other side's arms."""
        return np.where(self.covariates[0] > _NO_WEIGHT, self.covariates[0], 0.0)

    @cached_property
    def root_weights(self) -> Array:
        """One over the square root of `mass`; 0 for none."""
        return np.sqrt(ratio(self.mass > 0, self.mass))

    @cached_property
    def group_shares(self) -> Array:
        """Each cluster's share of its group's `mass`."""
        scheme = self.side.scheme
        return ratio(self.mass, scheme.spread(scheme.totals(self.mass)))

    def within_groups(self, sums: Array) -> Array:
        """What sums would be if their column were centred within each stratum and cell."""
        scheme = self.side.scheme
        return sums - self.group_shares * scheme.spread(scheme.totals(sums))

    def hat(self, arm: int) -> Array:
        """An arm's Z G Z' in terms of its sums: (column, other arm, column, other arm)."""
        projection = self.projections[arm]
        return (projection.T @ self.solution.bread @ projection).reshape(
            self.covariates.shape[:2] * 2
        )

    def per_arm(self, traces: Array) -> Array:
        """Turn sums of leverages, indexed (other arm, ...), into numbers of fitted parameters.

        A restricted formula shares parameters between cells, so its fullest cell counts.
        """
        if self.solution.layout.saturated:
            return traces.mean(axis=0)
        return np.maximum(traces.max(axis=0), 1.0)

    @cached_property
    def fitted_parameters(self) -> Array:
        """How many parameters each arm's clusters must determine."""
        traces = np.zeros((len(self.mass), len(self.side.sizes)))
        for p, arm in enumerate(self.side.scheme.arms):
            hat = self.hat(p)
            for q, weights in enumerate(self.root_weights):
                means = self.covariates[:, q, arm] * weights[arm]
                traces[q, p] = (hat[:, q, :, q] * (means @ means.T)).sum()
        return self.per_arm(traces)


class Regression:
    """A fit, with `counts` pairs in each cell, and the doubts that hold under every estimator.

    `scores` is what `Pairs.scores` gives, a function that gives it, or None if it is out of reach.
    """

    def __init__(
        self,
        fit: LeastSquares,
        counts: Array,
        residuals: Sums,
        scores: Sums | Callable[[], Sums] | None = None,
        warnings: tuple[str, ...] = (),
    ) -> None:
        self.solution, self.design, self.layout = fit, fit.design, fit.layout
        self.counts, self.residuals, self.warnings = counts, residuals, warnings
        self.anova = Anova(fit.design)
        self._scores = residuals if fit.width == 1 and fit.design.plain else scores
        self._derived: dict[tuple[Any, ...], Any] = {}

    def derived(self, compute: Callable[..., T], *settings: Any) -> T:
        """Compute something from this regression and any settings, once."""
        key = (compute, *settings)
        if key not in self._derived:
            self._derived[key] = compute(self, *settings)
        return self._derived[key]

    def forget(self) -> None:
        """Free what can be derived again. It is several numbers for every unit."""
        self._derived.clear()
        for name in ("sides", "cluster_scores"):
            vars(self).pop(name, None)

    @cached_property
    def sides(self) -> list[SideSums]:
        fit = self.solution
        sums = zip(self.design.sides, fit.moments.by_unit, self.residuals.by_unit, strict=True)
        return [
            SideSums(side, fit, side.by_cluster(moments[: fit.width]), side.by_cluster(own[0]))
            for side, moments, own in sums
        ]

    @property
    def scores(self) -> Sums:
        """The sums of weight x residual x covariate, which sandwiches need."""
        if callable(self._scores):
            self._scores = self._scores()
        if self._scores is None:
            raise UnavailableError(
                "This variance needs another pass over the pairs, which are no longer at hand. Use "
                "cov_type='guarded', 'refined' or 'optimized', or fit this part of the data alone."
            )
        return self._scores

    @cached_property
    def cluster_scores(self) -> list[Array]:
        """For each side, `scores` by cluster."""
        sums = self.residuals if self.solution.width == 1 else self.scores
        return [s.by_cluster(own) for s, own in zip(self.design.sides, sums.by_unit, strict=True)]

    def release_pairs(self, second_pass: bool = True) -> Sums | None:
        """Let go of the pairs, after the second pass if that is wanted. Returns any `scores`."""
        if callable(self._scores):
            scores = None
            with contextlib.suppress(UnavailableError):
                scores = self._scores() if second_pass else None
            self._scores = scores
        return self._scores

    @property
    def is_ratio(self) -> bool:
        return isinstance(self.solution, RatioOfMeans)

    @property
    def nobs(self) -> float:
        return float(self.counts.sum())

    @property
    def ssr(self) -> float:
        return max(float(self.residuals.mass.sum()), 0.0)

    @cached_property
    def complete(self) -> bool:
        """Whether no pair is excluded."""
        return bool((self.counts == self.design.cell_sizes).all())

    @property
    def cluster_df(self) -> int:
        return min(int(side.scheme.sizes.sum()) for side in self.design.sides) - 1

    def sandwich(self, meat: Array) -> Array:
        matrix = self.solution.bread @ meat @ self.solution.bread
        return (matrix + matrix.T) / 2
