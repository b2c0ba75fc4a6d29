"""Read the strata, clusters and blocks that `Population.sample` and `simulate` are given.

A population has no roster whose columns could be named. So each keyword is an array with a label
per unit, or the name of a covariate that describes that side's units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...design.sides import GROUPINGS, SIDES, keyword_of
from ...errors import DesignError, unknown
from ...linalg import Array
from ..randomizers import GroupLabels


def labels_from_keywords(
    shape: Sequence[int], covariates: Mapping[str, Array], keywords: Mapping[str, Any]
) -> GroupLabels:
    """Check the five keywords for strata, clusters and blocks, and return the labels given."""
    blocks = keywords["blocks"]
    if blocks is None:
        blocks = (None, None)
    if not (isinstance(blocks, list | tuple) and len(blocks) == 2):
        raise DesignError(
            "blocks must be a pair, (the buyers' labels, the sellers' labels). Each is an array "
            "with a label per unit, or the name of a covariate."
        )

    labels = []
    for axis, side in enumerate(SIDES):
        unit_covariates = {
            name: matrix.ravel()
            for name, matrix in covariates.items()
            if matrix.shape[1 - axis] == 1
        }
        side_labels = {}
        for grouping in GROUPINGS:
            keyword = keyword_of(side, grouping)
            given = blocks[axis] if grouping == "blocks" else keywords[keyword]
            if isinstance(given, str):
                values = _named_covariate(keyword, given, side, unit_covariates)
                side_labels[grouping] = {given: values}
            elif given is not None:
                side_labels[grouping] = {keyword: _label_array(keyword, given, side, shape[axis])}
        labels.append(side_labels)
    return labels


def _named_covariate(keyword: str, name: str, side: str, covariates: Mapping[str, Array]) -> Array:
    """Look up the covariate that a keyword names, among those of one side's units."""
    if name not in covariates:
        problem = unknown(f"{side} covariate", name, covariates)
        raise DesignError(f"{problem} {keyword}= also takes an array with a label per {side}.")
    return covariates[name]


def _label_array(keyword: str, given: Any, side: str, units: int) -> Array:
    """Return a list, a row or a column of labels as a flat array with one for each unit."""
    values = np.asarray(given, dtype=object)
    if values.shape not in ((units,), (units, 1), (1, units)):
        raise DesignError(
            f"{keyword} must have a label for each of the {units:,} {side}s, but its shape is "
            f"{values.shape}."
        )
    return pd.Series(values.ravel()).infer_objects().to_numpy()
