"""From draws with no effect to the power and the smallest effect that an interval detects.

The textbook (z + z) x standard error supposes that the variance is known. An estimated variance is
noisy with small arms, biased upwards by truncation, and, with skewed outcomes, correlated with
the estimate. So power is averaged over draws of the estimate and its interval together. This is
the package's extension.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...covariance.guarded import wider
from ...covariance.refined import Arms, refined_variance
from ...covariance.scores import critical_value
from ...linalg import ROUND_OFF, Array


class EffectDraws(NamedTuple):
    """One effect's row of `NullDraws`."""

    errors: Array
    half_widths: Array
    weights: Array | None

    def mirrored(self) -> EffectDraws:
        """Return the draws in which an increase is detected as a decrease is in these."""
        return self._replace(errors=-self.errors)

    def rejection_rate(self, effect: float) -> float:
        """Return the share of draws whose interval would exclude zero under a true `effect`.

        It is NaN if no draw has an interval.
        """
        if not np.isfinite(self.half_widths).any():
            return np.nan
        return self._share(np.abs(effect + self.errors) > self.half_widths)

    def smallest_effect(self, power: float) -> float:
        """Return the positive effect whose `rejection_rate` is `power`.

        It is NaN if so many draws have no interval that no effect would reach that power.
        """

        def shortfall(effect: float) -> float:
            return power - self.rejection_rate(effect)

        # A draw rejects at every effect beyond this one.
        sure_to_reject = np.abs(self.errors) + self.half_widths
        can_reject = np.isfinite(sure_to_reject)
        if self._share(can_reject) < power:
            return np.nan
        upper = 2 * float(sure_to_reject[can_reject].max())
        if upper == 0 or shortfall(0.0) <= 0:
            return 0.0
        return float(optimize.bisect(shortfall, 0.0, upper, xtol=ROUND_OFF * upper))

    def _share(self, flags: Array) -> float:
        return float(np.average(flags, weights=self.weights))


class NullDraws(NamedTuple):
    """Results of an experiment with no effects, each indexed (effect, draw)."""

    #: The estimates, which equal their errors since the truth is 0.
    errors: Array
    #: Half the width of each interval; infinite where a draw has no interval.
    half_widths: Array
    #: How much each draw counts, or None if they are equally likely.
    weights: Array | None = None

    def of_effect(self, effect: int) -> EffectDraws:
        """Return the draws of one effect, given its place in `EFFECTS`."""
        weights = None if self.weights is None else self.weights[effect]
        return EffectDraws(self.errors[effect], self.half_widths[effect], weights)


def interval_half_widths(
    sides: Sequence[Arms], noise: Array, pooled: Array | None, pooled_df: int, alpha: float
) -> Array:
    """Return the half-widths of refined intervals, or of guarded ones if `pooled` is given.

    `sides` holds each side's Q, indexed (..., arm), and `noise` is N, indexed (..., p, q). The
    pooled variance and the result have the leading axes alone.
    """
    variance, df = refined_variance(sides, noise)
    if pooled is not None:
        variance, df = wider(variance, df, pooled, pooled_df)
    return critical_value(alpha, df) * np.sqrt(variance)
