"""Put the history's variables beside the experiment's, in one store.

Both stores have the same design, but either may be a grid or a list, and two lists may hold
different pairs. Two lists are joined without writing out the grid.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..linalg import Array
from .grid import Grid, at_positions
from .listing import PairList, cell_key
from .sparse import SparsePairs
from .sums import Variable


def join(pairs: Grid | SparsePairs, other: Grid | SparsePairs) -> Grid | SparsePairs:
    """Return `pairs` with the variables of `other` after its variables. The same pairs count.

    `other` must have only pair variables, each with a value or a fill on every pair.
    """
    # Where absent pairs count, any of them on which `other` has a value must become listed.
    if isinstance(pairs, Grid):
        added = _as_matrices(other)
    elif isinstance(other, Grid):
        if pairs.zeros:
            pairs = _extended(pairs, _every_key(pairs))
        position = pairs.listed.position
        added = [at_positions(variable, position) for variable in other.variables]
    else:
        if pairs.zeros:
            pairs = _extended(pairs, union(pairs.listed.key, other.listed.key))
        added = _on_keys(other, pairs.listed.key)
    return replace(pairs, variables=[*pairs.variables, *added])


def _as_matrices(pairs: Grid | SparsePairs) -> list[Variable]:
    """Return a store's variables, each with its values as an I x J matrix."""
    if isinstance(pairs, Grid):
        return list(pairs.variables)
    design = pairs.design
    position = pairs.listed.position
    matrices = []
    for variable in pairs.variables:
        flat = _spread(variable, position, design.span)
        matrices.append(replace(flat, values=flat.values.reshape(len(design.buyers), -1)))
    return matrices


def _on_keys(pairs: SparsePairs, key: Array) -> list[Variable]:
    """Return a store's variables, each with a value for every pair of another sorted `key`."""
    rows = np.searchsorted(key, pairs.listed.key)
    # A key beyond the last gets the row after the end, where the -1 matches nothing.
    matches = np.append(key, -1)[rows] == pairs.listed.key
    shared = slice(None) if matches.all() else matches  # A slice makes no copy.
    variables = []
    for variable in pairs.variables:
        on_shared = replace(variable, values=variable.values[shared])
        variables.append(_spread(on_shared, rows[shared], len(key)))
    return variables


def _every_key(pairs: SparsePairs) -> Array:
    """Return the keys of all I x J positions, in order."""
    design = pairs.design
    return np.sort(cell_key(design, np.arange(design.span)), kind="stable")


def union(first: Array, second: Array) -> Array:
    """Merge two sorted arrays of keys into one, without repeats."""
    # A stable sort merges two sorted runs in linear time.
    key = np.sort(np.concatenate([first, second]), kind="stable")
    return key[np.diff(key, prepend=-1) > 0]


def _extended(pairs: SparsePairs, key: Array) -> SparsePairs:
    """Return the same store with more of its absent pairs listed. `key` is the whole new list."""
    rows = np.searchsorted(key, pairs.listed.key)
    holes = None
    if pairs.holes is not None:
        holes = np.zeros(len(key), dtype=bool)
        holes[rows] = pairs.holes
    variables = [_spread(variable, rows, len(key)) for variable in pairs.variables]
    return replace(pairs, variables=variables, listed=PairList(pairs.design, key), holes=holes)


def _spread(variable: Variable, rows: Array, length: int) -> Variable:
    """Put a pair variable's values in `rows` of a longer array, and its fill in the rest."""
    if variable.level != "pair":
        return variable
    values = np.full(length, variable.fill)
    values[rows] = variable.values
    return replace(variable, values=values)
