"""The saved form of a design, and of the regressions that are fitted on it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.cells import Design, Subgroups
from ..design.sides import Grouping, Side
from ..errors import NoAnswer
from ..inference.subgroups import SubgroupFit, SubgroupFits
from ..pairs.sums import Column, Sums
from ..regression.regressors import Layout, Regressor
from ..regression.solution import LeastSquares, RatioOfMeans
from ..regression.solved import Regression
from .values import State, pack_array, pack_labels, unpack_array, unpack_index, unpack_labels


def pack_design(design: Design) -> list[State]:
    return [
        {
            "name": side.name,
            "id_column": side.id_column,
            "treatment_column": side.treatment_column,
            "ids": pack_labels(side.ids.tolist()),
            "levels": pack_labels(side.levels),
            "sizes": side.sizes.tolist(),
            "groupings": {key: _pack_grouping(each) for key, each in side.groupings.items()},
        }
        for side in design.sides
    ]


def unpack_design(sides: list[State]) -> Design:
    buyers, sellers = (
        Side(
            side["name"],
            side["id_column"],
            side["treatment_column"],
            unpack_index(side["ids"]),
            unpack_labels(side["levels"]),
            np.array(side["sizes"]),
            **{key: _unpack_grouping(each) for key, each in side["groupings"].items()},
        )
        for side in sides
    )
    return Design(buyers, sellers)


def pack_regression(regression: Regression) -> State:
    fit, ratio = regression.solution, None
    if isinstance(fit, RatioOfMeans):
        ratio = {"denominator": fit.denominator.outcome, "empty": pack_array(fit.empty)}
    return {
        "regressors": [
            [r.name, r.term, r.covariate, r.coding.tolist()] for r in regression.layout.regressors
        ],
        "columns": [_pack_column(column) for column in fit.columns],
        "outcome": fit.outcome,
        "ratio": ratio,
        "counts": pack_array(regression.counts),
        "moments": _pack_sums(fit.moments),
        "residuals": _pack_sums(regression.residuals),
        "scores": _pack_sums(regression.release_pairs()),
        "warnings": list(regression.warnings),
    }


def unpack_regression(design: Design, state: State) -> Regression:
    regressors = [
        Regressor(name, term, k, np.array(coding)) for name, term, k, coding in state["regressors"]
    ]
    columns = [_unpack_column(column) for column in state["columns"]]
    shared = design, Layout(regressors), columns, _unpack_sums(state["moments"])
    fit = LeastSquares(*shared, state["outcome"])
    if ratio := state["ratio"]:
        denominator = LeastSquares(*shared, ratio["denominator"])
        fit = RatioOfMeans(*shared, state["outcome"], denominator, unpack_array(ratio["empty"]))
    residuals, scores = (_unpack_sums(state[key]) for key in ("residuals", "scores"))
    counts, warnings = unpack_array(state["counts"]), tuple(state["warnings"])
    return Regression(fit, counts, residuals, scores, warnings)


def pack_splits(splits: Mapping[str, SubgroupFits]) -> State:
    return {
        column: {
            "side": split.subgroups.side,
            "grouping": _pack_grouping(split.subgroups.grouping),
            "levels": [_pack_level(level) for level in split.levels],
        }
        for column, split in splits.items()
    }


def unpack_splits(design: Design, state: State) -> dict[str, SubgroupFits]:
    return {
        column: SubgroupFits(
            Subgroups(split["side"], _unpack_grouping(split["grouping"])),
            [_unpack_level(design, level) for level in split["levels"]],
        )
        for column, split in state.items()
    }


def _pack_level(level: SubgroupFit | NoAnswer) -> State | str:
    if isinstance(level, NoAnswer):
        return level.reason
    flags = [pack_array(flags) for flags in level.part.flags]
    return {"flags": flags, "regression": pack_regression(level.regression)}


def _unpack_level(design: Design, packed: State | str) -> SubgroupFit | NoAnswer:
    if isinstance(packed, str):
        return NoAnswer(packed)
    part = design.take(*map(unpack_array, packed["flags"]))
    return SubgroupFit(part, unpack_regression(part.design, packed["regression"]))


def _pack_grouping(grouping: Grouping) -> list[Any]:
    labels = pack_labels(grouping.labels.tolist())
    return [list(grouping.columns), pack_array(grouping.codes), labels]


def _unpack_grouping(packed: list[Any]) -> Grouping:
    columns, codes, labels = packed
    return Grouping(tuple(columns), unpack_array(codes), unpack_index(labels))


def _pack_sums(sums: Sums | None) -> list[Any] | None:
    if sums is None:
        return None
    return [pack_array(array) for array in (sums.products, *sums.by_unit, sums.interaction)]


def _unpack_sums(packed: list[Any] | None) -> Any:
    return None if packed is None else Sums(*map(unpack_array, packed))


def _pack_column(column: Column) -> State:
    return {
        "name": column.name,
        "variable": column.variable,
        "paired": column.paired,
        "origin": float(column.origin),
        "shift": float(column.shift),
        "split": [pack_array(column.buyer), pack_array(column.seller)] if column.split else None,
    }


def _unpack_column(packed: State) -> Column:
    column = Column(*(packed[key] for key in ("name", "variable", "paired", "origin", "shift")))
    if packed["split"] is None:
        return column
    buyer, seller = map(unpack_array, packed["split"])
    return replace(column, buyer=buyer, seller=seller, split=True)
