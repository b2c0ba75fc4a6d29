"""The regression's columns, each a function of the cell times one covariate column.

A *covariate column* is the constant, which is column 0, or a centred covariate. A *regressor* is a
covariate column times a *coding*, which is a number for each cell. So ``wb:x`` is the column x
times a coding that is 1 in the cells of treated buyers and 0 in the rest.

Many codings give the same regression. The arithmetic runs in a well-conditioned one, the *basis*,
and only the reported parameters are turned back into the user's coding.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import DesignError
from ..linalg import ROUND_OFF, Array, independent, snap

#: A coding is redundant when the earlier ones leave less than this share of its largest entry.
_REDUNDANT = 1e-11
#: A square coding is far from that if its largest entry times its inverse's largest is below this.
_WELL_CONDITIONED = 1e6


@dataclass(frozen=True, eq=False)
class Regressor:
    """One column of the regression: ``coding[cell]`` times a covariate column."""

    name: str
    #: The formula's term that made the regressor.
    term: str
    #: The number of the covariate column.
    covariate: int
    coding: Array
    #: Where in `name` a label such as "[buyer]" goes, if the covariate is split into parts.
    cut: int = 0

    def moved(self, covariate: int, label: str = "") -> Regressor:
        """Return the same regressor on another covariate column, with any label in its name."""
        name = self.name[: self.cut] + label + self.name[self.cut :]
        return replace(self, name=name, covariate=covariate)


class _ChangeOfBasis(NamedTuple):
    """The `Layout.basis` and `Layout.to_params` of some regressors."""

    basis: Array
    to_params: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """The user's regressors, and a basis for the same regression that is free of their coding.

    Where a covariate column has a coefficient for every cell, as the constant has in a saturated
    regression, its basis is the cells' indicators. Otherwise its basis is orthonormal.
    """

    regressors: Sequence[Regressor]

    @classmethod
    def cell_means(cls, cells: int) -> Layout:
        """Return the layout that has a mean for every cell, and nothing else."""
        regressors = []
        for cell, indicator in enumerate(np.eye(cells)):
            regressors.append(Regressor(f"cell{cell}", "cell", covariate=0, coding=indicator))
        return cls(regressors)

    @property
    def names(self) -> list[str]:
        return [regressor.name for regressor in self.regressors]

    def regressors_of(self, covariate: int) -> list[Regressor]:
        """Return the regressors that multiply one covariate column."""
        return [regressor for regressor in self.regressors if regressor.covariate == covariate]

    @cached_property
    def covariate(self) -> Array:
        """Each regressor's covariate column."""
        return np.array([regressor.covariate for regressor in self.regressors])

    @cached_property
    def is_slope(self) -> Array:
        """A flag on each regressor whose covariate column is not the constant."""
        return self.covariate > 0

    @cached_property
    def coding(self) -> Array:
        """The user's coding: (cell, regressor)."""
        return np.array([regressor.coding for regressor in self.regressors]).T

    @cached_property
    def widths(self) -> Array:
        """The number of coefficients on each covariate column."""
        return np.bincount(self.covariate)

    @property
    def saturated(self) -> bool:
        """Whether the constant has a coefficient for every cell."""
        cells = len(self.coding)
        return bool(self.widths[0] == cells)

    @property
    def shares_slopes(self) -> bool:
        """Whether some covariate has fewer slopes than there are cells, as ``+ x`` has."""
        cells = len(self.coding)
        return bool((self.widths[1:] < cells).any())

    @property
    def basis(self) -> Array:
        """What stands for `coding` in the arithmetic: (cell, coefficient)."""
        return self._change_of_basis.basis

    @property
    def to_params(self) -> Array:
        """The matrix that turns coefficients in the basis into the user's parameters."""
        return self._change_of_basis.to_params

    def cell_rows(self, weights: Array) -> Array:
        """Write contrasts of the fitted cell means as contrasts of the basis's coefficients.

        `weights` is indexed (contrast, cell), and the result (contrast, coefficient).
        """
        # Covariates are centred, so the slopes add nothing to a cell's fitted mean.
        rows = weights @ (self.basis * ~self.is_slope)
        round_off = ROUND_OFF * np.abs(weights).max(axis=1, keepdims=True)
        return np.where(np.abs(rows) > round_off, rows, 0)

    @cached_property
    def _change_of_basis(self) -> _ChangeOfBasis:
        """The change for all regressors, which is made for each covariate column apart."""
        count = len(self.regressors)
        basis = np.empty_like(self.coding)
        to_params = np.zeros((count, count))
        # Most covariate columns have the same codings, which are factored only once.
        by_coding: dict[bytes, _ChangeOfBasis] = {}
        for column in range(len(self.widths)):
            places = np.flatnonzero(self.covariate == column)
            key = self.coding[:, places].tobytes()
            if key not in by_coding:
                by_coding[key] = self._change_for(places)
            change = by_coding[key]
            basis[:, places] = change.basis
            to_params[places[:, None], places] = change.to_params
        return _ChangeOfBasis(basis, to_params)

    def _change_for(self, places: Array) -> _ChangeOfBasis:
        """Return the change for the regressors at `places`, which share a covariate column."""
        coding = self.coding[:, places]
        cells, count = coding.shape
        if count == 1:  # One coding needs only scaling, which is quicker than a factorization.
            length = np.sqrt(coding.T @ coding)
            if length.all():
                return _ChangeOfBasis(coding / length, 1 / length)
        if count > cells:
            raise self._redundant(places)
        if count == cells:
            inverse = _safe_inverse(coding)
            if inverse is not None:
                return _ChangeOfBasis(np.eye(cells), snap(inverse))

        orthonormal, triangle = np.linalg.qr(coding)
        unexplained = np.abs(triangle.diagonal())
        if (unexplained <= _REDUNDANT * np.abs(coding).max(axis=0)).any():
            raise self._redundant(places)
        if count == cells:
            return _ChangeOfBasis(np.eye(cells), snap(np.linalg.inv(coding)))
        return _ChangeOfBasis(orthonormal, snap(np.linalg.inv(triangle)))

    def _redundant(self, places: Array) -> DesignError:
        """Return the error that names the first regressor at `places` that the earlier span."""
        coding = self.coding[:, places]
        first_redundant = places[np.argmin(independent(coding.T @ coding))]
        name = self.regressors[first_redundant].name
        return DesignError(
            f"The column {name} repeats the formula's other treatment terms, so the "
            "coefficients are not determined. Remove its term."
        )


def _safe_inverse(coding: Array) -> Array | None:
    """Invert a square coding, or return None if a factorization must say whether it is redundant.

    What the other columns leave of a column is 1 over the length of its row of the inverse.
    """
    try:
        inverse = np.linalg.inv(coding)
    except np.linalg.LinAlgError:
        return None
    condition = float(np.abs(inverse).max()) * float(np.abs(coding).max())
    return inverse if condition < _WELL_CONDITIONED else None
