"""Put the variables of two stores of one design side by side, without writing out a log's grid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..linalg import Array
from .grid import Grid
from .sparse import PairList, SparsePairs, cell_key
from .sums import Variable


def join(pairs: Grid | SparsePairs, other: Grid | SparsePairs) -> Grid | SparsePairs:
    """Add the pair variables of `other`, which cover every pair. The same pairs count as before."""
    if isinstance(pairs, Grid):
        return replace(pairs, variables=[*pairs.variables, *_as_matrices(other)])
    if isinstance(other, Grid):
        if pairs.zeros:
            pairs = _extended(pairs, _every_key(pairs))
        position = pairs.listed.position
        added = [replace(each, values=each.values.ravel()[position]) for each in other.variables]
        return replace(pairs, variables=[*pairs.variables, *added])
    if pairs.zeros:
        # A stable sort merges two sorted runs in linear time.
        key = np.sort(np.concatenate([pairs.listed.key, other.listed.key]), kind="stable")
        pairs = _extended(pairs, key[np.diff(key, prepend=-1) > 0])
    key, theirs = pairs.listed.key, other.listed.key
    rows = np.searchsorted(key, theirs)
    found = np.append(key, -1)[rows] == theirs
    chosen = slice(None) if found.all() else found
    added = [
        _spread(replace(each, values=each.values[chosen]), rows[chosen], len(key))
        for each in other.variables
    ]
    return replace(pairs, variables=[*pairs.variables, *added])


def _as_matrices(pairs: Grid | SparsePairs) -> list[Variable]:
    if isinstance(pairs, Grid):
        return list(pairs.variables)
    design, position = pairs.design, pairs.listed.position
    flat = (_spread(each, position, design.span) for each in pairs.variables)
    return [replace(each, values=each.values.reshape(len(design.buyers), -1)) for each in flat]


def _every_key(log: SparsePairs) -> Array:
    return np.sort(cell_key(log.design, np.arange(log.design.span)), kind="stable")


def _extended(log: SparsePairs, key: Array) -> SparsePairs:
    """The same log with more of its absent pairs listed."""
    rows, holes = np.searchsorted(key, log.listed.key), None
    if log.holes is not None:
        holes = np.zeros(len(key), dtype=bool)
        holes[rows] = log.holes
    variables = [_spread(each, rows, len(key)) for each in log.variables]
    return replace(log, variables=variables, listed=PairList(log.design, key), holes=holes)


def _spread(variable: Variable, rows: Array, length: int) -> Variable:
    """Put a pair variable's values in `rows` of a longer array, and its fill in the rest."""
    if variable.level != "pair":
        return variable
    values = np.full(length, variable.fill)
    values[rows] = variable.values
    return replace(variable, values=values)
