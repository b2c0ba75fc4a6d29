"""The formula for the launch effect, with its interval and its test. This package's extension.

All quantities are log lifts. A *point* is (D, R, C), along an array's last axis:

- D is the *direct* effect on a treated pair;
- R is what a pair feels when all of its buyer's other pairs are treated;
- C is what it feels when all of its seller's other pairs are.

Let c = -R / D and o = -C / D, each cut to lie between 0 and 1. They say how much of the direct
effect the buyer's limit and the seller's limit take back. Then

    launch = D + R + C + D c o (2 - c - o) / (1 - c o).

The last term is the *chain* between two limited sides: a treated buyer fills a seller, which sends
another buyer elsewhere, and so on. If a pair's outcome is its appeal times a buyer's factor times a
seller's factor, and these fall with the elasticities c and o, the launch effect is
D (1 - c)(1 - o) / (1 - c o) to first order, which is the formula above.

The formula has kinks, and no derivative at D = 0. So the interval is its range over an ellipsoid
of points, and not the delta method's.
"""

from __future__ import annotations

import itertools
from functools import cache

import numpy as np

from ..linalg import Array, ratio

#: The formula is 0 on the flat wedges between each of these rays and the next, and nowhere else.
#: With D > 0, the wedges are c = 1, then o = 1, then D + R + C = 0 where there is no chain.
_ZERO_RAYS = np.array(
    [[1, -1, 0], [1, -1, -1], [1, 0, -1], [-1, 1, 0], [-1, 1, 1], [-1, 0, 1], [1, -1, 0]], float
)
#: A singular covariance matrix gets this share of its largest eigenvalue in every direction.
_LEAST_EIGENVALUE = 1e-14

#: The search for an end of the interval tries so many directions, spread over the sphere.
_DIRECTIONS = 4000
#: It then looks about each of the best few, on a square patch of this many points a side,
_STARTS = 6
_PATCH_POINTS = 7
#: whose half-width starts a little above the directions' spacing, and shrinks at each step.
_FIRST_WIDTH = 0.1
_SHRINKAGE = 0.6
_STEPS = 22


def launch_effect(points: Array) -> Array:
    """Return the log lift of a full launch at each point."""
    direct = points[..., 0]
    through_buyer = points[..., 1]
    through_seller = points[..., 2]
    c = ratio(-through_buyer, direct).clip(0.0, 1.0)
    o = ratio(-through_seller, direct).clip(0.0, 1.0)
    both = c * o
    fraction = np.where(both < 1, ratio(2 - c - o, 1 - both), 1.0)
    return direct + through_buyer + through_seller + direct * both * fraction


def launch_range(point: Array, covariance: Array, radius: float) -> tuple[float, float]:
    """Return the least and the greatest launch effect on an ellipsoid about an estimated point.

    The ellipsoid is ``point + radius * covariance^(1/2) @ u``, for all unit vectors u.
    """
    variances, directions = np.linalg.eigh(covariance)
    axes = radius * directions * np.sqrt(np.maximum(variances, 0.0))
    return -_greatest(-point, axes), _greatest(point, axes)  # The formula is an odd function.


def distance_to_no_effect(point: Array, covariance: Array) -> float:
    """Return the least radius at which `launch_range` holds 0."""
    variances, directions = np.linalg.eigh(covariance)
    if variances.max() <= 0:
        return 0.0 if launch_effect(point) == 0 else np.inf
    # After this change of coordinates the ellipsoid is a sphere, and the wedges are still flat.
    whitener = directions / np.sqrt(np.maximum(variances, _LEAST_EIGENVALUE * variances.max()))
    centre = point @ whitener
    wedges = itertools.pairwise(_ZERO_RAYS @ whitener)
    return min(_distance_to_wedge(centre, np.array(rays)) for rays in wedges)


def _distance_to_wedge(point: Array, rays: Array) -> float:
    """Return the distance from a point to the sums of non-negative multiples of two rays."""
    multiples, *_ = np.linalg.lstsq(rays.T, point, rcond=None)
    if (multiples >= 0).all():
        return float(np.linalg.norm(point - multiples @ rays))
    # The nearest point of the plane is outside the wedge, so the wedge's is on one of the rays.
    along_rays = np.maximum(rays @ point / (rays**2).sum(axis=1), 0.0)
    nearest_on_rays = along_rays[:, None] * rays
    return float(np.linalg.norm(point - nearest_on_rays, axis=1).min())


def _greatest(point: Array, axes: Array) -> float:
    """Return the greatest launch effect at ``point + axes @ u``, over the unit vectors u.

    The greatest may lie on a kink, and there may be several peaks, so no derivative is used.
    """
    sphere = _sphere()
    values = launch_effect(point + sphere @ axes.T)
    best = sphere[np.argpartition(values, -_STARTS)[-_STARTS:]]  # (start, 3)

    offsets = _patches(best)
    starts = np.arange(_STARTS)
    for step in range(_STEPS):
        tried = best[:, None] + _FIRST_WIDTH * _SHRINKAGE**step * offsets  # (start, offset, 3)
        tried /= np.linalg.norm(tried, axis=-1, keepdims=True)
        values = launch_effect(point + tried @ axes.T)
        best = tried[starts, values.argmax(axis=1)]
    return float(values.max())


def _patches(directions: Array) -> Array:
    """Return a square of offsets across each direction, of half-width 1: (direction, offset, 3)."""
    *_, frames = np.linalg.svd(directions[:, None, :])
    across = frames[:, 1:]  # Two unit vectors at right angles to each direction.
    ticks = np.linspace(-1.0, 1.0, _PATCH_POINTS)
    square = np.array(list(itertools.product(ticks, ticks)))
    return square @ across


@cache
def _sphere() -> Array:
    """Return unit vectors that are spread evenly, along a spiral of golden angles: (vector, 3)."""
    turns = np.arange(_DIRECTIONS) + 0.5
    heights = 1 - 2 * turns / _DIRECTIONS
    angles = np.pi * (3 - np.sqrt(5)) * turns
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
