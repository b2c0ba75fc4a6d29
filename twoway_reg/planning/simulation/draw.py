"""Fit one draw of a simulation, and compare its estimates and intervals with the truth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...covariance.base import Estimator
from ...design.cells import CELLS, EFFECTS
from ...errors import DesignError, NoAnswer
from ...inference.doubts import design_doubts
from ...inference.estimates import Inference
from ...linalg import Array, square_roots
from ...pairs.sums import Pairs
from ...regression.fitting import Specification, fit_regression
from ...regression.regressors import Layout, Regressor
from ...regression.solved import Regression
from ..potential_outcomes.theory import Adjustment
from .figures import DrawResult

#: The name under which ``effects=`` asks for the Wald region of the total effect and the two
#: spillovers. They are the first three effects, and the interaction follows from them.
JOINT = "joint"
_JOINT_RANK = 3


def regression_layout(covariates: Sequence[str], adjustment: Adjustment) -> Layout:
    """Return the regressors of an adjustment: a mean for every cell, and then its slopes."""
    # A coding has a regressor's multiplier in each of the four cells.
    cell_codings = {f"cell{p}{q}": coding for (p, q), coding in zip(CELLS, np.eye(4), strict=True)}
    regressors = [
        Regressor(name=cell, term="cell", covariate=0, coding=coding)
        for cell, coding in cell_codings.items()
    ]
    if adjustment.slopes == 0:
        return Layout(regressors)

    slope_codings = {"all": np.ones(4)} if adjustment.slopes == 1 else cell_codings
    for k, name in enumerate(covariates, start=1):
        for cells, coding in slope_codings.items():
            slope = Regressor(
                name=f"{name}:{cells}", term=name, covariate=k, coding=coding, cut=len(name)
            )
            regressors.append(slope)
    return Layout(regressors)


def fit_draw(pairs: Pairs, layout: Layout, adjustment: Adjustment) -> Regression | NoAnswer:
    """Fit one of `Sampler.experiments`, with the adjustment's `regression_layout`."""
    outcome = len(pairs.variables) - 1  # Every variable before the outcome is a covariate.
    covariates = range(outcome if adjustment.slopes else 0)
    specification = Specification(layout, outcome, covariates, decompose=adjustment.decompose)
    try:
        return fit_regression(pairs, specification)
    except DesignError as error:
        return NoAnswer(str(error))


@dataclass(frozen=True, eq=False)
class TruthComparison:
    """Compares the fit of each draw with the population's true effects."""

    #: The effects to report, which may include `JOINT`.
    effects: Sequence[str]
    #: All four true effects, in the order of `EFFECTS`.
    truth: Array
    alpha: float

    def results(
        self, regression: Regression | NoAnswer, estimator: Estimator
    ) -> dict[str, DrawResult | NoAnswer]:
        """Return each effect's result in one draw, under one variance estimator."""
        if isinstance(regression, NoAnswer):
            return dict.fromkeys(self.effects, regression)
        try:
            inference = Inference(regression, estimator)
            design_warned = bool(design_doubts(regression, estimator))
            results = self._intervals(inference, design_warned)
        except DesignError as error:
            return dict.fromkeys(self.effects, NoAnswer(str(error)))
        if JOINT in self.effects:
            results[JOINT] = self._joint_region(inference, design_warned)
        return results

    def _intervals(
        self, inference: Inference, design_warned: bool
    ) -> dict[str, DrawResult | NoAnswer]:
        """Return the results of the effects that are taken one at a time."""
        names = [name for name in self.effects if name != JOINT]
        if not names:
            return {}
        wanted = [EFFECTS.index(name) for name in names]
        estimates = inference.estimates(inference.effect_rows[wanted], names)
        half_widths = estimates.half_length(self.alpha)
        doubts_by_effect = dict(estimates.doubts)
        # An interval of no length still covers a truth that it misses by round-off.
        round_off = 1e-12 * np.abs(self.truth).max()

        results: dict[str, DrawResult | NoAnswer] = {}
        for name, truth, estimate, half_width in zip(
            names, self.truth[wanted], estimates.estimate, half_widths, strict=True
        ):
            if np.isnan(half_width):
                results[name] = NoAnswer("The estimator has no variance for this effect.")
                continue
            error = estimate - truth
            results[name] = DrawResult(
                errors=(error,),
                covered=abs(error) <= half_width + round_off,
                length=2 * half_width,
                rejected=abs(estimate) > half_width,
                warned=design_warned or name in doubts_by_effect,
            )
        return results

    def _joint_region(self, inference: Inference, design_warned: bool) -> DrawResult | NoAnswer:
        """Return the result of the Wald region, ``(x - estimate)' V^-1 (x - estimate) <= r^2``.

        Its length is the geometric mean of the ellipsoid's axes, ``2 r det(V) ** (1 / 6)``.
        """
        rows = inference.effect_rows[:_JOINT_RANK]
        truth = self.truth[:_JOINT_RANK]
        try:
            test = inference.wald(rows, truth)
        except DesignError as error:
            return NoAnswer(str(error))
        estimate = inference.regression.solution.estimate(rows)
        radius = test.radius(self.alpha)
        root, whitener = square_roots(test.covariance)
        if root.shape[1] < _JOINT_RANK:
            return NoAnswer(
                "The joint covariance matrix is singular: the outcomes vary too little."
            )
        _, log_determinant = np.linalg.slogdet(root)
        distance_from_zero = np.linalg.norm(estimate @ whitener)
        return DrawResult(
            errors=tuple(estimate - truth),
            covered=test.p_value >= self.alpha,
            length=2 * radius * np.exp(log_determinant / _JOINT_RANK),
            rejected=bool(distance_from_zero > radius),
            warned=design_warned or bool(test.doubts),
        )
