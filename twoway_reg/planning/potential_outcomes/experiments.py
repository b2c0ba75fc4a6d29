"""Draw experiments from a population: each pair reveals the potential outcome of its cell.

A design keeps its units sorted by arm and group, and the population's matrices keep theirs in
the user's order. A side's *places* join the two: the design's unit ``i`` is row (for buyers) or
column (for sellers) ``places[i]`` of the matrices.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...design.cells import EFFECT_WEIGHTS, Design
from ...design.randomizer import Randomizer
from ...linalg import Array
from ...pairs.grid import store_matrices
from ...pairs.sums import Pairs, Variable
from ..randomizers import GroupLabels, assignments
from .matrices import SAMPLE_COLUMNS


@dataclass(frozen=True, eq=False)
class Sampler:
    """A population's matrices, with the randomizers that assign its units."""

    #: The potential outcomes: (4, I, J).
    outcomes: Array
    covariates: Mapping[str, Array]
    labels: GroupLabels
    sides: Sequence[Randomizer]
    places: Sequence[Array]

    @property
    def design(self) -> Design:
        """The design before any assignment, with one arm on each side."""
        buyers, sellers = self.sides
        return Design(buyers.side, sellers.side)

    def true_effects(self) -> Array:
        """Return the four effects that these experiments estimate."""
        return true_effects(self.outcomes, self.design, self.places)

    def experiments(self, seed: int | None) -> Iterator[Pairs]:
        """Yield experiments without end. Their variables are the covariates, then the outcome."""
        buyer_randomizer, seller_randomizer = self.sides
        buyer_places, seller_places = self.places
        for buyer_assignment, seller_assignment in assignments(self.sides, seed):
            buyers, buyer_order = buyer_randomizer.assigned(buyer_assignment)
            sellers, seller_order = seller_randomizer.assigned(seller_assignment)
            rows = buyer_places[buyer_order]
            columns = seller_places[seller_order]

            # The units are now sorted by arm, so each cell is one rectangle of the outcome.
            observed = np.empty(self.outcomes.shape[1:])
            cells = itertools.product(buyers.arms, sellers.arms)
            for (buyer_arm, seller_arm), potential in zip(cells, self.outcomes, strict=True):
                observed[buyer_arm, seller_arm] = potential[rows[buyer_arm]][:, columns[seller_arm]]

            variables = [
                _reordered_covariate(name, matrix, rows, columns)
                for name, matrix in self.covariates.items()
            ]
            variables.append(Variable("y", "pair", observed))
            yield store_matrices(Design(buyers, sellers), variables)

    def table(self, seed: int | None) -> pd.DataFrame:
        """Return the first of `experiments` as the table that `Population.sample` describes."""
        buyer_assignment, seller_assignment = next(assignments(self.sides, seed))
        buyer, seller = np.nonzero(_within_blocks(self.design, self.places))
        buyer = buyer.astype(np.int64)
        seller = seller.astype(np.int64)
        wb = self._treatments(0, buyer_assignment)[buyer]
        ws = self._treatments(1, seller_assignment)[seller]
        # The cells 11, 10, 01 and 00 are numbered 0, 1, 2 and 3.
        y = self.outcomes[3 - 2 * wb - ws, buyer, seller]

        columns = dict(zip(SAMPLE_COLUMNS, (buyer, seller, wb, ws, y), strict=True))
        for name, matrix in self.covariates.items():
            on_every_pair = np.broadcast_to(matrix, self.outcomes.shape[1:])
            columns[name] = on_every_pair[buyer, seller]
        for side_labels, unit in zip(self.labels, (buyer, seller), strict=True):
            for label_columns in side_labels.values():
                for name, labels in label_columns.items():
                    # A covariate that was named as a grouping is there already, as are blocks
                    # when the sellers' turn comes.
                    columns.setdefault(name, np.asarray(labels)[unit])
        return pd.DataFrame(columns)

    def _treatments(self, axis: int, assignment: Array) -> Array:
        """Return 1 for each treated unit of a side and 0 for the rest, in the matrices' order."""
        treated = self.sides[axis].treated(assignment)
        return _in_matrix_order(treated, self.places[axis]).astype(np.int64)


def true_effects(outcomes: Array, design: Design, places: Sequence[Array]) -> Array:
    """Return the four effects, averaged over the pairs that exist: those within a block."""
    beyond_control = outcomes - outcomes[-1]
    if design.pairs == design.span:
        cell_means = beyond_control.mean(axis=(1, 2))
    else:
        cell_means = beyond_control[:, _within_blocks(design, places)].mean(axis=1)
    return EFFECT_WEIGHTS @ cell_means


def _within_blocks(design: Design, places: Sequence[Array]) -> Array:
    """Flag the entries of the matrices whose buyer and seller are in the same block: (I, J)."""
    buyer_places, seller_places = places
    buyer_blocks = _in_matrix_order(design.buyers.block_of, buyer_places)
    seller_blocks = _in_matrix_order(design.sellers.block_of, seller_places)
    return buyer_blocks[:, None] == seller_blocks


def _in_matrix_order(by_unit: Array, places: Array) -> Array:
    """Reorder a value for each unit of one side, from the design's order to the matrices'."""
    return by_unit[np.argsort(places)]


def _reordered_covariate(name: str, matrix: Array, rows: Array, columns: Array) -> Variable:
    """Return a covariate as a variable, with its rows and columns in the order given."""
    if matrix.shape[1] == 1:
        return Variable(name, "buyer", matrix[rows, 0])
    if matrix.shape[0] == 1:
        return Variable(name, "seller", matrix[0, columns])
    return Variable(name, "pair", matrix[rows].take(columns, axis=1))
