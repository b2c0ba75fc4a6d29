"""Drop the covariates that add nothing, and refuse any that would absorb the effects.

A covariate is known by its *place* among the covariate columns, where the constant is at 0.
"""

from __future__ import annotations

import numpy as np

from ..errors import DesignError, examples
from ..linalg import Array, independent
from .centring import Centred
from .regressors import Layout


def screen(centred: Centred, layout: Layout) -> tuple[Centred, Layout, list[str]]:
    """Drop constant and collinear covariates, and refuse any that the assignments determine.

    Returns the columns and the layout that are left, and warnings about what was dropped.
    """
    places = np.arange(1, len(centred.covariates))
    if len(places) == 0:
        return centred, layout, []
    is_constant = np.array([centred.is_constant(k) for k in places.tolist()])
    constant = places[is_constant].tolist()
    varying = places[~is_constant]
    # Of two collinear covariates the earlier is kept, so put those with more slopes first.
    most_slopes_first = np.argsort(-layout.widths[varying], kind="stable")
    varying = varying[most_slopes_first]
    is_independent = independent(centred.moments.pooled[varying[:, None], varying])
    collinear = varying[~is_independent].tolist()
    kept = np.sort(varying[is_independent])
    _check_not_absorbing(centred, kept)

    warnings = []
    if constant:
        warnings.append(_dropped_warning(centred, constant, "constant"))
    if collinear:
        warnings.append(_dropped_warning(centred, collinear, "collinear with the others"))
    if not warnings:
        return centred, layout, []

    with_constant = [0, *kept.tolist()]
    regressors = []
    for regressor in layout.regressors:
        if regressor.covariate in with_constant:
            new_place = with_constant.index(regressor.covariate)
            regressors.append(regressor.moved(new_place))
    return centred.keep(with_constant), Layout(regressors), warnings


def _dropped_warning(centred: Centred, places: list[int], fault: str) -> str:
    """Return the warning that names the covariates that were dropped for one fault."""
    names = [centred.covariates[k].name for k in places]
    return (
        f"Dropped the covariates that are {fault}: {examples(names, 10)}. "
        "Remove them from the formula to silence this warning."
    )


def _check_not_absorbing(centred: Centred, kept: Array) -> None:
    """Refuse a covariate that does not vary within cells, beyond what the other covariates do.

    The cross-products within cells are the total ones less those of the cells' means.
    """
    moments = centred.moments
    cells = moments.mass.size
    total = moments.pooled[kept[:, None], kept]
    cell_sums = moments.products[:, :, 0, kept].reshape(cells, len(kept))
    cell_means = cell_sums / moments.mass.reshape(cells, 1)
    within_cells = total - cell_sums.T @ cell_means
    is_independent = independent(within_cells, total.diagonal())
    if not is_independent.all():
        culprit = centred.covariates[kept[np.argmin(is_independent)]]
        raise DesignError(
            f"The covariate {culprit.name} is determined by the assignments, alone or with other "
            "covariates, so it absorbs the effects. Remove it: covariates must be fixed before "
            "assignment. If it marks groups that were assigned whole, such as villages, also name "
            "their column in buyer_clusters= or seller_clusters=."
        )
