"""Leave out the covariates that cannot be fitted."""

from __future__ import annotations

import numpy as np

from ..errors import DesignError, examples
from ..linalg import Array, independent
from .centring import Centred
from .regressors import Layout


def screen(centred: Centred, layout: Layout) -> tuple[Centred, Layout, list[str]]:
    """Drop constant and collinear covariates with a warning; refuse any that absorbs an effect."""
    places = np.arange(1, len(centred.covariates))
    if not len(places):
        return centred, layout, []
    constant = [k for k in places.tolist() if centred.is_constant(k)]
    # Of two collinear covariates, keep the one whose slope may vary more.
    varying = np.setdiff1d(places, constant)
    varying = varying[np.argsort(-layout.widths[varying], kind="stable")]
    free = independent(centred.moments.pooled[varying[:, None], varying])
    kept = np.sort(varying[free])
    _check_not_absorbing(centred, kept)

    reasons = {
        "covariates that are constant": constant,
        "covariates that are collinear with the others": varying[~free].tolist(),
    }
    warnings = [
        f"Dropped the {reason}: {examples([centred.covariates[k].name for k in dropped], 10)}. "
        "Remove them from the formula to silence this warning."
        for reason, dropped in reasons.items()
        if dropped
    ]
    if not warnings:
        return centred, layout, []
    keep = [0, *kept.tolist()]
    staying = (regressor for regressor in layout.regressors if regressor.covariate in keep)
    regressors = [regressor.moved(keep.index(regressor.covariate)) for regressor in staying]
    return centred.keep(keep), Layout(regressors), warnings


def _check_not_absorbing(centred: Centred, kept: Array) -> None:
    """Each covariate must vary within cells, beyond what the others do."""
    moments = centred.moments
    total = moments.pooled[kept[:, None], kept]
    cell_sums = moments.products[:, :, 0, kept].reshape(moments.mass.size, len(kept))
    between = cell_sums.T @ (cell_sums / moments.mass.reshape(-1, 1))
    free = independent(total - between, total.diagonal())
    if not free.all():
        raise DesignError(
            f"The covariate {centred.covariates[kept[np.argmin(free)]].name} is determined by the "
            "assignments, alone or with other covariates, so it absorbs the effects. Remove it: "
            "covariates must be fixed before assignment."
        )
