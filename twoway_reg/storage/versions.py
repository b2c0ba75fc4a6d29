"""The versions of the saved form, and the steps from each to the next.

To change the form, raise `VERSION`, add a step to `upgraded`, and keep a file of each version among
the tests.
"""

from __future__ import annotations

from ..errors import DesignError
from ..regression.second_pass import ORIGINAL
from .values import Packed, pack_array, unpack_array

VERSION = 3


def upgraded(packed: Packed) -> Packed:
    """Bring a saved form of any earlier version up to the current one. Refuse a later one."""
    version = packed["format_version"]
    if version > VERSION:
        raise DesignError(
            f"This result was saved in format version {version}, by a newer "
            f"twoway_reg. This one reads versions up to {VERSION}. Upgrade twoway_reg."
        )
    if version == 1:
        packed = _from_version_1(packed)
    if version <= 2:
        packed = _from_version_2(packed)
    return packed


def _from_version_1(packed: Packed) -> Packed:
    """Convert a model of version 1 to version 2.

    Version 1 had no strata, clusters, blocks, subgroups or ratios, and its outcome was the last
    column. Under "residuals" it kept the scores: the sums of the residual times each covariate
    column. Column 0 is the constant, so the sums of the residual itself are their first entries.
    """
    products, by_buyer, by_seller = map(unpack_array, packed["residuals"])
    residuals = [products[:, :, :1, :1], by_buyer[:1], by_seller[:1]]

    # With no weights, the constant's sum of squares in a cell is the cell's number of pairs.
    packed_products, *_ = packed["moments"]
    counts = unpack_array(packed_products)[:, :, 0, 0].round()

    regression = {
        "regressors": packed["regressors"],
        "columns": packed["columns"],
        "moments": packed["moments"],
        "outcome": len(packed["columns"]) - 1,
        "ratio": None,
        "counts": pack_array(counts),
        "residuals": [pack_array(sums) for sums in residuals],
        "scores": packed["residuals"],
        "warnings": [],
    }
    sides = [side | {"groupings": {}} for side in packed["sides"]]
    return packed | {"sides": sides, "regression": regression, "subgroups": {}}


def _from_version_2(packed: Packed) -> Packed:
    """Convert a model or a scorecard of version 2 to version 3.

    Version 2 kept the scores of the outcome's residual alone, and no unweighted totals. What needs
    either of the missing sums is refused when it is asked for. Its weights always counted units,
    and it made no checks of the design. Its scorecards had no primary metric, fractions or looks.
    """
    sides = [side | {"has_old_weights": True} for side in packed["sides"]]
    packed = packed | {"sides": sides, "checks": []}
    if "metrics" not in packed:
        return _model_from_version_2(packed)
    metrics = {}
    for name, metric in packed["metrics"].items():
        has_no_answer = isinstance(metric, str)
        metrics[name] = metric if has_no_answer else _model_from_version_2(metric)
    read_out = {
        "primary": None,
        "intended_shares": [None, None],
        "looks": None,
        "events": None,
        "dates": [],
    }
    return packed | read_out | {"metrics": metrics}


def _model_from_version_2(packed: Packed) -> Packed:
    """Convert a model's regression, and those of its subgroups' levels."""
    subgroups = {}
    for column, fits in packed["subgroups"].items():
        levels = []
        for level in fits["levels"]:
            has_no_answer = isinstance(level, str)
            levels.append(level if has_no_answer else _with_regression_of_version_3(level))
        subgroups[column] = fits | {"levels": levels}
    return _with_regression_of_version_3(packed) | {"subgroups": subgroups}


def _with_regression_of_version_3(packed: Packed) -> Packed:
    """Return a saved model or level with its own regression converted."""
    regression = packed["regression"]
    scores = {}
    if regression["scores"] is not None:
        scores[ORIGINAL] = regression["scores"]
    added = {"scores": scores, "covariate_products": None, "unweighted_totals": None}
    return packed | {"regression": regression | added}
