"""The ways in which past data can be too far from the large samples of `large_sample`'s model."""

from __future__ import annotations

from collections.abc import Sequence

from ...design.randomizer import Randomizer
from ...linalg import Array
from ...regression.solved import SideSums
from ..past import PastData
from . import large_sample
from .variation import Variation

#: The model is doubted beyond this `large_sample.skewness`.
_TOO_SKEWED = 0.2
#: It is doubted with more slopes than this for each cluster of a side.
_SLOPES_PER_CLUSTER = 0.04
#: It is doubted where an arm's uneven clusters are worth fewer than this many even ones.
_FEW_CLUSTERS = 20
#: A cluster *dominates* if it has more than this share of its side's variance or of a slope. So it
#: does if its share of the noise or of a denominator is this much of the smaller arm's share of the
#: clusters. Up to there, the model's power was within about 3 points of the placebos'.
_DOMINANT_SHARE = 0.4
#: It must also have this many average shares, since the model allows for a side with few clusters.
_DOMINANT_AVERAGES = 10

# Each of these follows "With the treated fractions (0.1, 0.5), ".
_SKEWED = (
    "the outcome's skew carries over to the estimate, so mde is a rough guide. Use fractions "
    "nearer 0.5, a longer period, or a capped outcome."
)
_MANY_SLOPES = (
    "one side has few units for the slopes that they must determine. A history this large is "
    "planned as if the slopes were known, so std_error and mde are too small. Use fewer "
    "covariates, or plan on a random subset of the larger side, which errs the other way."
)
_UNEVEN = (
    "an arm has few clusters, of uneven size. A history this large is planned as if it had many, "
    "so std_error and mde may be too small. Use fractions nearer 0.5, or smaller clusters."
)
_DOMINATED = (
    "much depends on which arm gets {cluster}, which a model of the history cannot show, so "
    "std_error and mde are a rough guide. Add the history up by buyer and seller and bring it into "
    "memory, where power tries assignments on it unless many covariates vary by pair."
)


def model_doubts(variation: Variation, sides: Sequence[Randomizer]) -> list[str]:
    """Return the reasons to doubt the model of one split, each as the end of a sentence."""
    doubts = []
    schemes = [randomizer.scheme for randomizer in sides]
    if large_sample.skewness(variation, schemes) > _TOO_SKEWED:
        doubts.append(_SKEWED)
    if has_few_uneven_clusters(sides):
        doubts.append(_UNEVEN)
    if _has_many_slopes(variation.past):
        doubts.append(_MANY_SLOPES)
    cluster = dominant_cluster(variation, sides)
    if cluster is not None:
        doubts.append(_DOMINATED.format(cluster=cluster))
    return doubts


def dominant_cluster(variation: Variation, sides: Sequence[Randomizer]) -> str | None:
    """Name a cluster that dominates, if one does.

    It may dominate the variance among its side's clusters, the pair noise, the slopes, or a ratio's
    denominator. The estimate then has one distribution if it is treated, and another if not.
    """
    regression = variation.past.regression
    for axis, sums in enumerate(regression.sides):
        arm_limit = _DOMINANT_SHARE * smaller_arm_share(sides[axis])
        shares_and_limits = [
            (variation.variance_shares(axis), _DOMINANT_SHARE),
            (_leverage_on_slopes(sums), _DOMINANT_SHARE),
            (variation.noise_shares(axis), arm_limit),
        ]
        if regression.solution.ratio is not None:
            shares_and_limits.append((regression.solution.ratio.shares[axis][0], arm_limit))
        for shares, limit in shares_and_limits:
            if shares.max() > max(limit, _DOMINANT_AVERAGES / len(shares)):
                return sums.side.cluster_name(int(shares.argmax()))
    return None


def has_few_uneven_clusters(sides: Sequence[Randomizer]) -> bool:
    """Whether some side's smaller arm has uneven clusters that are worth few even ones.

    Clusters of sizes m are worth ``sum(m) ** 2 / sum(m ** 2)`` even ones, Kish's effective number.
    """
    for randomizer in sides:
        if randomizer.side.has_uneven_clusters:
            sizes = randomizer.sizes
            if smaller_arm_share(randomizer) * sizes.sum() ** 2 / (sizes**2).sum() < _FEW_CLUSTERS:
                return True
    return False


def smaller_arm_share(randomizer: Randomizer) -> float:
    """Return the share of a side's clusters that are in its smaller arm."""
    sizes = randomizer.scheme.sizes
    return float(sizes.min() / sizes.sum())


def _leverage_on_slopes(sums: SideSums) -> Array:
    """Return each cluster's leverage on the past regression's slopes, from its one cell."""
    scaled = sums.covariates[1:, 0] * sums.root_weights[0]
    return ((sums.hat(0)[1:, 0, 1:, 0] @ scaled) * scaled).sum(axis=0)


def _has_many_slopes(past: PastData) -> bool:
    """Whether either side has few clusters for the slopes that they must determine."""
    if not past.adjusted:
        return False
    for side_sums in past.regression.sides:
        # Past data have one arm, and one of its parameters is the mean.
        slopes = side_sums.fitted_parameters[0] - 1
        clusters = side_sums.side.scheme.sizes[0]
        if slopes > _SLOPES_PER_CLUSTER * clusters:
            return True
    return False
