"""The saved form of a regression, and of the regressions within subgroups.

The sums are saved and the coefficients are not: a loaded regression solves for them again.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.cells import Design, Subgroups
from ..errors import NoAnswer
from ..inference.subgroups import SubgroupFit, SubgroupFits
from ..pairs.sums import Column, Sums
from ..regression.regressors import Layout, Regressor
from ..regression.second_pass import SecondPass
from ..regression.solution import LeastSquares, RatioOfMeans
from ..regression.solved import Regression
from .designs import pack_grouping, unpack_grouping
from .values import Packed, pack_array, unpack_array


def pack_regression(regression: Regression) -> Packed:
    """Write a regression, without its design.

    This makes any second pass over the pairs that is still to come, since a loaded result may be
    asked for an estimator that needs its sums.
    """
    solution = regression.solution
    ratio = None
    if isinstance(solution, RatioOfMeans):
        ratio = {"denominator": solution.denominator.outcome, "empty": pack_array(solution.empty)}
    regression.sum_for_balance()
    regression.release_pairs()
    scores = regression.second_pass.kept
    return {
        "regressors": [_pack_regressor(regressor) for regressor in regression.layout.regressors],
        "columns": [_pack_column(column) for column in solution.columns],
        "outcome": solution.outcome,
        "ratio": ratio,
        "counts": pack_array(regression.counts),
        "moments": _pack_sums(solution.moments),
        "residuals": _pack_sums(regression.residuals),
        "scores": {residual: _pack_sums(sums) for residual, sums in scores.items()},
        "covariate_products": pack_array(regression.second_pass.kept_products),
        "unweighted_totals": pack_array(regression.unweighted_totals),
        "warnings": list(regression.warnings),
    }


def unpack_regression(design: Design, packed: Packed) -> Regression:
    scores = {residual: _unpack_sums(sums) for residual, sums in packed["scores"].items()}
    return Regression(
        _unpack_solution(design, packed),
        unpack_array(packed["counts"]),
        _unpack_sums(packed["residuals"]),
        SecondPass(kept=scores, kept_products=unpack_array(packed["covariate_products"])),
        tuple(packed["warnings"]),
        unpack_array(packed["unweighted_totals"]),
    )


def pack_subgroup_fits(fits_by_column: Mapping[str, SubgroupFits]) -> Packed:
    """Write, for each subgroup column, which units are in each level and each level's fit."""
    packed = {}
    for column, fits in fits_by_column.items():
        packed[column] = {
            "side": fits.subgroups.side,
            "grouping": pack_grouping(fits.subgroups.grouping),
            "levels": [_pack_level(level) for level in fits.levels],
        }
    return packed


def unpack_subgroup_fits(design: Design, packed: Packed) -> dict[str, SubgroupFits]:
    fits_by_column = {}
    for column, packed_fits in packed.items():
        subgroups = Subgroups(packed_fits["side"], unpack_grouping(packed_fits["grouping"]))
        levels = [_unpack_level(design, level) for level in packed_fits["levels"]]
        fits_by_column[column] = SubgroupFits(subgroups, levels)
    return fits_by_column


def _unpack_solution(design: Design, packed: Packed) -> LeastSquares:
    """Rebuild a regression's normal equations. A ratio's two outcomes share the same sums."""
    layout = Layout([_unpack_regressor(regressor) for regressor in packed["regressors"]])
    columns = [_unpack_column(column) for column in packed["columns"]]
    moments = _unpack_sums(packed["moments"])
    ratio = packed["ratio"]
    if ratio is None:
        return LeastSquares(design, layout, columns, moments, packed["outcome"])
    denominator = LeastSquares(design, layout, columns, moments, ratio["denominator"])
    empty = unpack_array(ratio["empty"])
    return RatioOfMeans(design, layout, columns, moments, packed["outcome"], denominator, empty)


def _pack_level(level: SubgroupFit | NoAnswer) -> Packed | str:
    """Write one level's fit. The format has the reason, as text, for a level with no answer."""
    if isinstance(level, NoAnswer):
        return level.reason
    flags = [pack_array(side_flags) for side_flags in level.part.flags]
    return {"flags": flags, "regression": pack_regression(level.regression)}


def _unpack_level(design: Design, packed: Packed | str) -> SubgroupFit | NoAnswer:
    if isinstance(packed, str):
        return NoAnswer(packed)
    buyer_flags, seller_flags = packed["flags"]
    part = design.take(unpack_array(buyer_flags), unpack_array(seller_flags))
    return SubgroupFit(part, unpack_regression(part.design, packed["regression"]))


def _pack_regressor(regressor: Regressor) -> list[Any]:
    return [regressor.name, regressor.term, regressor.covariate, regressor.coding.tolist()]


def _unpack_regressor(packed: list[Any]) -> Regressor:
    name, term, covariate, coding = packed
    return Regressor(name, term, covariate, np.array(coding))


def _pack_sums(sums: Sums) -> list[Any]:
    arrays = (sums.products, sums.by_buyer, sums.by_seller, sums.interaction)
    return [pack_array(array) for array in arrays]


def _unpack_sums(packed: list[Any]) -> Sums:
    """Rebuild sums from their arrays. Version 1 wrote only the first three."""
    arrays = [unpack_array(array) for array in packed]
    return Sums(*arrays)


def _pack_column(column: Column) -> Packed:
    unit_parts = None
    if column.split:
        unit_parts = [pack_array(column.buyer), pack_array(column.seller)]
    return {
        "name": column.name,
        "variable": column.variable,
        "paired": column.paired,
        "origin": float(column.origin),
        "shift": float(column.shift),
        "split": unit_parts,
    }


def _unpack_column(packed: Packed) -> Column:
    column = Column(
        name=packed["name"],
        variable=packed["variable"],
        paired=packed["paired"],
        origin=packed["origin"],
        shift=packed["shift"],
    )
    if packed["split"] is None:
        return column
    buyer, seller = packed["split"]
    return replace(column, buyer=unpack_array(buyer), seller=unpack_array(seller), split=True)
