"""Write out a table of past data as the matrices of a population."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...design.randomizer import id_order
from ...design.sides import Side
from ...errors import DesignError, warn
from ...linalg import Array
from ...pairs.grid import Grid
from ...pairs.sparse import SparsePairs
from ...pairs.sums import Pairs
from ...pipeline.metrics import Ratio
from ..past import covariate_terms, read_every_pair, reading_warnings
from ..randomizers import GroupLabels
from .matrices import check_size


class PastMatrices(NamedTuple):
    """A table's outcome and covariates as matrices, and its units' groups, all in order of id."""

    outcome: Array
    covariates: dict[str, Array]
    labels: GroupLabels


def read_matrices(
    table: Any, outcome: str, covariates: Any, keywords: Mapping[str, Any]
) -> PastMatrices:
    """Read a table into matrices. The arguments are those of `Population.from_history`."""
    if isinstance(outcome, Ratio):
        raise DesignError(
            "A population has one outcome for each pair, so it cannot hold a Ratio. To size an "
            "experiment for one, give it to power."
        )
    dataset = read_every_pair(table, outcome, [], keywords)
    outcome_matrix = _matrix(dataset.pairs, dataset.outcomes[0])
    warnings = reading_warnings(dataset)

    # Each term is read alone, so that its matrix can have the name that the user gave it. A term
    # that expands into several columns, as a categorical one does, keeps the formula's names.
    matrices = {}
    for term in covariate_terms(covariates):
        with_term = read_every_pair(table, outcome, [term], keywords)
        warnings += reading_warnings(with_term)
        for variable in with_term.covariates:
            name = term
            if len(with_term.covariates) > 1:
                name = with_term.pairs.variables[variable].name
            matrices[name] = _without_repeats(_matrix(with_term.pairs, variable))
    warn(dict.fromkeys(warnings))

    labels = [_group_labels(side) for side in dataset.pairs.design.sides]
    return PastMatrices(outcome_matrix, matrices, labels)


def _matrix(pairs: Pairs, variable: int) -> Array:
    """Return one of the pairs' variables as an I x J, I x 1 or 1 x J matrix, in order of id."""
    rows = id_order(pairs.design.buyers)
    columns = id_order(pairs.design.sellers)
    check_size(len(rows), len(columns))
    if not isinstance(pairs, Grid | SparsePairs):
        raise DesignError("A population needs its history in memory. Collect the table first.")
    stored = pairs.variables[variable]
    if stored.level == "buyer":
        return stored.values[rows, None]
    if stored.level == "seller":
        return stored.values[None, columns]
    positions = rows[:, None] * len(columns) + columns
    return pairs.values_at(variable, positions)


def _without_repeats(matrix: Array) -> Array:
    """Reduce a matrix to one column if all its columns are equal, or else likewise to one row."""
    first_column = matrix[:, :1]
    if (first_column == matrix).all():
        return first_column
    first_row = matrix[:1]
    if (first_row == matrix).all():
        return first_row
    return matrix


def _group_labels(side: Side) -> dict[str, dict[str, Array]]:
    """Return one side's `GroupLabels`, with its units in order of id."""
    labels = {}
    for name, grouping in side.groupings.items():
        codes = grouping.codes[id_order(side)]
        column = ", ".join(grouping.columns)
        labels[name] = {column: grouping.labels.to_numpy()[codes]}
    return labels
