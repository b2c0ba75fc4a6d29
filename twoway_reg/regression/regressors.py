"""The regression's columns, each a function of the cell times one covariate column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import DesignError
from ..linalg import ROUND_OFF, Array, independent, snap


@dataclass(frozen=True, eq=False)
class Regressor:
    """One column of the regression: ``coding[cell]`` times a covariate column.

    Covariate column 0 is the constant. A decomposed part's label goes into `name` at `cut`.
    """

    name: str
    term: str
    covariate: int
    coding: Array
    cut: int = 0

    def moved(self, covariate: int, label: str = "") -> Regressor:
        """The same regressor on another covariate column."""
        name = self.name[: self.cut] + label + self.name[self.cut :]
        return replace(self, name=name, covariate=covariate)


@dataclass(frozen=True, eq=False)
class Layout:
    """The user's regressors, and a basis for the same regression that is free of their coding.

    All arithmetic runs in that basis. Where a covariate column has a coefficient for every cell,
    as the constant has in a saturated regression, the basis is the cells' indicators.
    """

    regressors: Sequence[Regressor]

    @classmethod
    def cell_means(cls, cells: int) -> Layout:
        """A mean for every cell, and nothing else."""
        return cls([Regressor(f"cell{k}", "cell", 0, row) for k, row in enumerate(np.eye(cells))])

    @property
    def names(self) -> list[str]:
        return [regressor.name for regressor in self.regressors]

    @cached_property
    def covariate(self) -> Array:
        """Each regressor's covariate column."""
        return np.array([regressor.covariate for regressor in self.regressors])

    @cached_property
    def is_slope(self) -> Array:
        return self.covariate > 0

    @cached_property
    def coding(self) -> Array:
        """The user's coding, with a row per cell."""
        return np.array([regressor.coding for regressor in self.regressors]).T

    @cached_property
    def widths(self) -> Array:
        """The number of coefficients on each covariate column."""
        return np.bincount(self.covariate)

    @property
    def saturated(self) -> bool:
        return bool(self.widths[0] == len(self.coding))

    @property
    def basis(self) -> Array:
        """What stands for `coding` in the arithmetic."""
        return self._change_of_basis[0]

    @property
    def to_params(self) -> Array:
        """The matrix that turns coefficients in the basis into the user's."""
        return self._change_of_basis[1]

    def cell_rows(self, weights: Array) -> Array:
        """Write contrasts of the fitted cell means as rows over the basis's coefficients."""
        rows = weights @ (self.basis * ~self.is_slope)
        largest = np.abs(weights).max(axis=1, keepdims=True)
        return np.where(np.abs(rows) > ROUND_OFF * largest, rows, 0)

    @cached_property
    def _change_of_basis(self) -> tuple[Array, Array]:
        basis = np.empty_like(self.coding)
        to_params = np.zeros((len(self.regressors),) * 2)
        known: dict[bytes, tuple[Array, Array]] = {}
        for column in range(len(self.widths)):
            at = np.flatnonzero(self.covariate == column)
            key = self.coding[:, at].tobytes()
            if key not in known:
                known[key] = self._block(at)
            basis[:, at], to_params[at[:, None], at] = known[key]
        return basis, to_params

    def _block(self, at: Array) -> tuple[Array, Array]:
        coding = self.coding[:, at]
        if len(at) == 1 and (length := np.sqrt(coding.T @ coding)).all():
            return coding / length, 1 / length
        orthonormal, triangle = np.linalg.qr(coding)
        left = np.abs(triangle.diagonal())
        if len(at) > len(coding) or (left <= 1e-11 * np.abs(coding).max(axis=0)[: len(left)]).any():
            name = self.regressors[at[np.argmin(independent(coding.T @ coding))]].name
            raise DesignError(
                f"The column {name} repeats the formula's other treatment terms, so the "
                "coefficients are not determined. Remove its term."
            )
        if len(at) == len(coding):
            return np.eye(len(at)), snap(np.linalg.inv(coding))
        return orthonormal, snap(np.linalg.inv(triangle))
