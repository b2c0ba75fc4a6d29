"""What a full launch, or a test of one side alone, would show. This package's extension.

Let T, B and S be the log lifts of the total and of the two spillovers. A buyer spillover comes from
only the treated share of the buyer's other pairs, so it is divided by that share to reach them all:

    D = T - B - S,    R = B / e_S,    C = S / e_B.

Here e_S is the share of the control buyers' outcome that is with treated sellers, and e_B is the
share of the control sellers' outcome that is with treated buyers. A test of buyers with every
seller treated would show D + R, and a test of sellers D + C. `extrapolation` has the launch effect.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..covariance.base import Variance
from ..covariance.guarded import COMPARISON_ALPHA
from ..covariance.scores import critical_value
from ..errors import DesignError, NoAnswer, UnavailableError, check_fraction
from ..linalg import Array
from ..regression.solved import Regression
from .doubts import Doubt, RefusedTable, WarnedTable, doubt_messages
from .estimates import NO_VARIATION, Inference, two_sided_p_value
from .extrapolation import distance_to_no_effect, launch_effect, launch_range
from .launch_doubts import assumption_reasons, precision_reasons
from .lifts import LogLifts, as_shares, log_lifts, missing_sums

ROWS = ("launch", "buyer_test", "seller_test")
_COLUMNS = ["estimate", "p_value", "conf_low", "conf_high"]

#: The weights on (D, R, C) of `buyer_test` and `seller_test`.
_ONE_SIDED_TESTS = np.array([[1.0, 1.0, 0.0], [1.0, 0.0, 1.0]])


def launch_table(
    inference: Inference, alpha: float, lifts: LogLifts | NoAnswer | None = None
) -> WarnedTable:
    """Tabulate a fit's launch effect and its two one-sided tests, as shares.

    Pass its `log_lifts` if they are already at hand.
    """
    check_fraction("alpha", alpha)
    index = pd.Index(ROWS, name="effect")
    try:
        return _launch_table(inference, index, alpha, lifts)
    except DesignError as error:
        return RefusedTable(pd.DataFrame(np.nan, index, _COLUMNS), [str(error)])


def _launch_table(
    inference: Inference, index: pd.Index, alpha: float, lifts: LogLifts | NoAnswer | None
) -> WarnedTable:
    """Do the work of `launch_table`, and raise `DesignError` if there is no answer."""
    _check(inference.regression)
    if lifts is None:
        lifts = log_lifts(inference)
    if isinstance(lifts, NoAnswer):
        raise DesignError(lifts.reason)
    lifts.require_answer(lifts.effects, lifts.effect_rows, lifts.regression.design.effect_names)
    to_point = _to_point(inference.regression)

    # The first three effects are T, B and S.
    weights_of_point = to_point @ lifts.regression.design.effect_weights[:3]
    tests = lifts.log_contrasts(_ONE_SIDED_TESTS @ weights_of_point, ROWS[1:])
    test_rows = tests.frame(index[1:], alpha)[_COLUMNS].to_numpy()
    launch_row, doubts = _launch(lifts, to_point, alpha)

    logs = pd.DataFrame(np.vstack([launch_row, test_rows]), index, _COLUMNS)
    return WarnedTable(as_shares(logs), doubt_messages(doubts + tests.doubts))


def _check(regression: Regression) -> None:
    """Refuse a fit for which the launch effect is not defined."""
    if regression.design.shape != (2, 2):
        raise DesignError(
            "The launch effect needs two arms on each side, since with more, a spillover mixes "
            "those of several treatments. lifts() compares the arms."
        )
    if regression.is_ratio:
        raise DesignError(
            "The launch effect needs a sum, such as spend or orders, and not a Ratio. Give its "
            "numerator and its denominator as metrics of their own."
        )
    if not regression.complete:
        raise DesignError(
            "The launch effect needs every buyer-seller pair, and some are excluded by absent= or "
            "missing=. If a pair with no row had no trade, use absent='zero'. Otherwise lifts() "
            "compares the pairs that are left."
        )


def _to_point(regression: Regression) -> Array:
    """Return the matrix that turns (T, B, S) into (D, R, C)."""
    totals = regression.unweighted_totals
    if not regression.design.weighted:
        totals = regression.solution.cell_totals
    if totals is None:
        raise DesignError(
            "With strata or blocks, the launch effect needs totals that earlier releases did not "
            "save. Fit again from the data."
        )
    if (totals <= 0).any():
        cell = regression.design.cell_name(int(totals.argmin()))
        raise DesignError(
            f"The launch effect needs a positive total of {regression.solution.name} in every "
            f"cell, and {cell} has none. Use effects() for the change itself."
        )
    # Arm 0 is the treated and arm 1 the control.
    with_treated_sellers = totals[1, 0] / totals[1, :].sum()  # e_S
    with_treated_buyers = totals[0, 1] / totals[:, 1].sum()  # e_B
    return np.array(
        [
            [1.0, -1.0, -1.0],
            [0.0, 1 / with_treated_sellers, 0.0],
            [0.0, 0.0, 1 / with_treated_buyers],
        ]
    )


def _launch(lifts: LogLifts, to_point: Array, alpha: float) -> tuple[list[float], list[Doubt]]:
    """Return the launch effect's row of `_COLUMNS` as logarithms, and the doubts that it raises.

    The ellipsoid has the matrix of the joint test of T, B and S. Its radius is the critical value
    of one contrast, at the least of their three degrees of freedom.
    """
    joint = _joint_covariance(lifts)
    point = to_point @ lifts.effects.estimate[:3]
    covariance = to_point @ joint.value @ to_point.T
    df = lifts.effects.df[:3].min()

    radius = float(critical_value(alpha, df))
    low, high = launch_range(point, covariance, radius)
    p_value = two_sided_p_value(distance_to_no_effect(point, covariance), df)

    in_use = lifts.regression.design.effect_names[:3]
    reasons = [reason for name, reason in lifts.effects.doubts if name in in_use]
    if low < high:  # One of the three may have no variance, although the launch effect has some.
        reasons = [reason for reason in reasons if reason != NO_VARIATION]
    if joint.warning:
        reasons.append(joint.warning)
    # The length at 95%, near enough, so that the doubt does not depend on alpha.
    length = (high - low) * float(critical_value(COMPARISON_ALPHA, df)) / radius
    reasons += precision_reasons(point, length)

    doubts = [("launch", reason) for reason in reasons]
    for reason in assumption_reasons(point, covariance, df):
        doubts += [(name, reason) for name in ROWS]
    return [float(launch_effect(point)), float(p_value), low, high], doubts


def _joint_covariance(lifts: LogLifts) -> Variance:
    """Return the matrix of the joint test of T, B and S, or refuse if the estimator has none."""
    no_matrix = DesignError(
        "The launch effect needs a joint test of the total and the two spillovers, which "
        f"cov_type={lifts.estimator.name!r} cannot make here. Between blocks, that takes at least "
        "four of similar size. Use 'guarded' if the design allows it, or read lifts()."
    )
    try:
        joint = lifts.covariance(lifts.effect_rows[:3])
    except UnavailableError:
        raise DesignError(missing_sums(lifts.estimator).reason) from None
    except DesignError:
        raise no_matrix from None
    if np.shape(joint.value) != (3, 3) or not np.isfinite(joint.value).all():
        raise no_matrix
    return joint
