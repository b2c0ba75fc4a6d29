"""Experiments on a population: what each assignment reveals of its potential outcomes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...design.cells import EFFECT_WEIGHTS, Design
from ...design.randomizer import Randomizer
from ...design.sides import GROUPINGS, SIDES, keyword_of
from ...errors import DesignError, unknown
from ...linalg import Array
from ...pairs.grid import store_matrices
from ...pairs.sums import Pairs, Variable
from ..randomizers import Labels, assignments
from .matrices import SAMPLE_COLUMNS


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """A population's matrices and lotteries. `places` finds a lottery's units in the matrices."""

    outcomes: Array
    covariates: Mapping[str, Array]
    labels: Labels
    sides: Sequence[Randomizer]
    places: Sequence[Array]

    @property
    def design(self) -> Design:
        """The units before they are assigned."""
        return Design(*(randomizer.side for randomizer in self.sides))

    @property
    def truth(self) -> Array:
        return true_effects(self.outcomes, self.design, self.places)

    def experiments(self, seed: int | None) -> Iterator[Pairs]:
        """Each assignment's pairs, with the covariates and then the outcome."""
        for drawn in assignments(self.sides, seed):
            (buyers, rows), (sellers, columns) = map(Randomizer.assigned, self.sides, drawn)
            rows, columns = self.places[0][rows], self.places[1][columns]
            y = np.empty(self.outcomes.shape[1:])
            cells = itertools.product(buyers.arms, sellers.arms)
            for (p, q), potential in zip(cells, self.outcomes, strict=True):
                y[p, q] = potential[rows[p]][:, columns[q]]
            covariates = [_sorted(*item, rows, columns) for item in self.covariates.items()]
            yield store_matrices(Design(buyers, sellers), [*covariates, Variable("y", "pair", y)])

    def sample(self, seed: int | None) -> pd.DataFrame:
        """The first of `experiments`, as a table."""
        treated = map(Randomizer.treated, self.sides, next(assignments(self.sides, seed)))
        wb, ws = (
            flags[np.argsort(places)].astype(np.int64)
            for flags, places in zip(treated, self.places, strict=True)
        )
        units = np.nonzero(_within_blocks(self.design, self.places))
        buyer, seller = (each.astype(np.int64) for each in units)
        wb, ws = wb[buyer], ws[seller]
        y = self.outcomes[3 - 2 * wb - ws, buyer, seller]
        columns = dict(zip(SAMPLE_COLUMNS, (buyer, seller, wb, ws, y), strict=True))
        for name, values in self.covariates.items():
            columns[name] = np.broadcast_to(values, self.outcomes.shape[1:])[units]
        for labels, unit in zip(self.labels, units, strict=True):
            for name, values in itertools.chain(*(each.items() for each in labels.values())):
                columns.setdefault(name, np.asarray(values)[unit])
        return pd.DataFrame(columns)


def true_effects(outcomes: Array, design: Design, places: Sequence[Array]) -> Array:
    """The four effects, averaged over the pairs within blocks."""
    differences = outcomes - outcomes[-1]
    if design.pairs == design.span:
        return EFFECT_WEIGHTS @ differences.mean(axis=(1, 2))
    return EFFECT_WEIGHTS @ differences[:, _within_blocks(design, places)].mean(axis=1)


def unit_labels(
    shape: Sequence[int],
    covariates: Mapping[str, Array],
    named: Sequence[Sequence[Any]],
    blocks: Any,
) -> Labels:
    """Check the design keywords, each an array of labels or the name of a unit's covariate."""
    if blocks is not None and not (isinstance(blocks, list | tuple) and len(blocks) == 2):
        raise DesignError(
            "blocks must be a pair, (the buyers' labels, the sellers' labels). Each is an array "
            "with a label per unit, or the name of a covariate."
        )
    labels: list[dict[str, dict[str, Any]]] = [{}, {}]
    for axis, side in enumerate(SIDES):
        own = {name: x.ravel() for name, x in covariates.items() if x.shape[1 - axis] == 1}
        givens = (None if blocks is None else blocks[axis], *named[axis])
        for grouping, given in zip(GROUPINGS, givens, strict=True):
            what = keyword_of(side, grouping)
            if isinstance(given, str) and given not in own:
                raise DesignError(
                    f"{unknown(f'{side} covariate', given, own)} {what}= also takes an array with "
                    f"a label per {side}."
                )
            if isinstance(given, str):
                labels[axis][grouping] = {given: own[given]}
            elif given is not None:
                labels[axis][grouping] = {what: _vector(what, given, side, shape[axis])}
    return labels


def _vector(what: str, given: Any, side: str, units: int) -> Array:
    values = np.asarray(given, dtype=object)
    if values.shape not in ((units,), (units, 1), (1, units)):
        raise DesignError(
            f"{what} must have a label for each of the {units:,} {side}s, but its shape is "
            f"{values.shape}."
        )
    return pd.Series(values.ravel()).infer_objects().to_numpy()


def _within_blocks(design: Design, places: Sequence[Array]) -> Array:
    """Flags on the entries of the matrices whose pairs exist."""
    buyers, sellers = (s.block_of[np.argsort(p)] for s, p in zip(design.sides, places, strict=True))
    return buyers[:, None] == sellers


def _sorted(name: str, values: Array, rows: Array, columns: Array) -> Variable:
    if values.shape[1] == 1:
        return Variable(name, "buyer", values[rows, 0])
    if values.shape[0] == 1:
        return Variable(name, "seller", values[0, columns])
    return Variable(name, "pair", values[rows].take(columns, axis=1))
