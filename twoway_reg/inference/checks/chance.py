"""How often a side's scheme would give an arm so large a total of some fixed values.

Each cluster has a value. Let v be that less its stratum's mean, times sqrt(n / (n - 1)) in a
stratum of n clusters, and let e be the arm's share of the stratum. Then the arm's total has the
same mean and variance as if each cluster joined it alone, with the chance e, and brought v.

A normal tail is far too thin where a few clusters have most of the values, as for a rare level in a
small arm. So a tail that may matter comes from the saddlepoint approximation (Esscher, 1932).
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from ...design.scheme import Scheme
from ...linalg import Array

#: Within this many standard deviations of its mean, a total is judged by the normal tail.
NEAR_THE_MEAN = 2.0
#: It is also if the saddlepoint changes no cluster's log odds of joining the arm by this much.
_SLIGHT_TILT = 0.05
#: A value differs from its stratum's mean by round-off alone below this share of the largest value.
_SAME_AS_THE_MEAN = 1e-9


def compared_arms(scheme: Scheme) -> range:
    """Return the arms to compare with the rest of their side. Of two, one says all."""
    arms = len(scheme.sizes)
    return range(1 if arms == 2 else arms)


def two_tails(scheme: Scheme, values: Array, arm: int) -> float:
    """Return the chance that the arm's total is as far from its mean, in either direction."""
    return 2 * float(special.ndtr(-abs(normal_score(scheme, values, arm))))


def normal_score(scheme: Scheme, values: Array, arm: int) -> float:
    """Return the standard normal value that is as rare as the arm's total of `values`.

    It is positive if the total is above its mean. `values` has an entry for each cluster.
    """
    stratum_sizes = scheme.counts.sum(axis=1)
    centred = values - scheme.by_stratum(scheme.totals(values).sum(axis=1) / stratum_sizes)
    centred[np.abs(centred) <= _SAME_AS_THE_MEAN * np.abs(values).max()] = 0.0
    total = centred[scheme.arms[arm]].sum()
    variance = scheme.arm_variance(arm) @ scheme.totals(centred**2).sum(axis=1)
    if variance == 0:
        return 0.0
    score = float(total / np.sqrt(variance))
    if abs(score) < NEAR_THE_MEAN:
        return score

    # In units of the total's standard deviation, and with the signs that make the total positive.
    inflation = np.sqrt(stratum_sizes / (stratum_sizes - 1))
    brought = np.sign(score) * centred * scheme.by_stratum(inflation) / np.sqrt(variance)
    if abs(score) * np.abs(brought).max() < _SLIGHT_TILT:
        return score
    chances = scheme.by_stratum(scheme.shares[:, arm])
    log_of_one_assignment = -log_choices(stratum_sizes, scheme.counts[:, arm]).sum()
    log_tail = max(_log_tail(brought, chances, abs(score)), log_of_one_assignment)
    return float(-np.sign(score) * special.ndtri_exp(log_tail))


def log_choices(count: Array, taken: Array) -> Array:
    """Return the log of the number of ways to take so many of `count` things."""
    return -np.log1p(count) - special.betaln(count - taken + 1, taken + 1)


def _log_tail(values: Array, chances: Array, total: float) -> float:
    """Return the log of the chance that independent draws of `values` add up to `total` or more.

    With K(t) = sum log(1 - e + e exp(t v)), the saddlepoint t solves K'(t) = total. The chance is
    about exp(K(t) - t total + u^2 / 2) Phi(-u), where u^2 = t^2 K''(t).
    """
    log_odds = special.logit(chances)

    def excess(tilt: float) -> float:
        return float(special.expit(log_odds + tilt * values) @ values - total)

    # The factor sqrt(n / (n - 1)) keeps `total` below the greatest sum, so there is a root.
    high = total
    while excess(high) < 0:
        high *= 2
    tilt = optimize.brentq(excess, 0.0, high, rtol=1e-8)

    tilted_log_odds = log_odds + tilt * values
    cumulant = (np.logaddexp(0.0, tilted_log_odds) + np.log1p(-chances)).sum()
    tilted_chances = special.expit(tilted_log_odds)
    u = tilt * np.sqrt((tilted_chances * (1 - tilted_chances)) @ values**2)
    return float(cumulant - tilt * total + u**2 / 2 + special.log_ndtr(-u))
