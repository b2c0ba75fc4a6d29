"""The saved form of a model or a result: Python's built-in types, under a format version.

Saved files must open in every later release. To change the form, raise `VERSION`, migrate older
states at the top of `unpack`, and keep a file of each version among the tests.
"""

from __future__ import annotations

import importlib
import types
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .analysis import Analysis
from .design import Design, Side
from .errors import DesignError, plain
from .formula.coding import Choice
from .formula.evaluation import Evaluator
from .formula.parsing import make_factor
from .formula.recipe import Ingredient, Recipe
from .layout import Layout, Regressor
from .reduction import Reduction
from .regression import LeastSquares, Regression
from .sums import Column, Sums

VERSION = 1

State = dict[str, Any]
_MODULES = ("numpy", "pandas", "math")
_NOT_SAVED = (
    "a saved result does not keep the formula's functions, or what they learned from the data"
)


def pack(analysis: Analysis) -> State:
    regression = analysis.reduction.regression
    return {
        "format_version": VERSION,
        "formula": analysis.formula,
        "decompose": analysis.decompose,
        "notes": list(analysis.notes),
        "warnings": list(analysis.warnings),
        "sides": [_pack_side(side) for side in regression.design.sides],
        "regressors": [
            [r.name, r.term, r.covariate, r.coding.tolist()] for r in regression.layout.regressors
        ],
        "columns": [_pack_column(column) for column in analysis.reduction.columns],
        "mean": float(regression.fit.mean),
        "moments": _pack_sums(regression.fit.moments),
        "residuals": _pack_sums(regression.residuals),
        "factors": [_pack_ingredient(ingredient) for ingredient in analysis.recipe.ingredients],
        "variables": [
            [[k, c.index, c.label, _pack_array(c.weights)] for k, c in variable]
            for variable in analysis.recipe.variables
        ],
    }


def unpack(state: State) -> Analysis:
    if state["format_version"] > VERSION:
        raise DesignError(
            f"This result was saved in format version {state['format_version']}, by a newer "
            f"twoway_reg. This one reads versions up to {VERSION}. Upgrade twoway_reg."
        )
    design = Design(*(_unpack_side(side) for side in state["sides"]))
    layout = Layout(
        [
            Regressor(name, term, k, np.array(coding))
            for name, term, k, coding in state["regressors"]
        ]
    )
    columns = [_unpack_column(column) for column in state["columns"]]
    moments, residuals = (Sums(*map(_unpack_array, state[key])) for key in ("moments", "residuals"))
    fit = LeastSquares(design, layout, [column.name for column in columns], moments, state["mean"])
    recipe = Recipe(
        [_unpack_ingredient(factor) for factor in state["factors"]],
        [
            [(k, Choice(index, label, _unpack_array(w))) for k, index, label, w in variable]
            for variable in state["variables"]
        ],
    )
    notes, warnings = tuple(state["notes"]), tuple(state["warnings"])
    reduction = Reduction(Regression(fit, residuals), columns, ())
    return Analysis(state["formula"], state["decompose"], reduction, recipe, notes, warnings)


def _pack_array(array: Any) -> Any:
    return None if array is None else [array.dtype.str, list(array.shape), array.tobytes()]


def _unpack_array(packed: Any) -> Any:
    return None if packed is None else np.frombuffer(packed[2], packed[0]).reshape(packed[1]).copy()


def _pack_sums(sums: Sums) -> list[Any]:
    return [_pack_array(array) for array in (sums.products, sums.by_buyer, sums.by_seller)]


def _pack_labels(labels: Iterable[Any]) -> list[Any]:
    """Labels of other types than the built-in ones are kept as text; dates, as dates."""
    return [
        label
        if type(label) in (str, int, float, bool)
        else ["timestamp", label.isoformat()]
        if isinstance(label, pd.Timestamp)
        else str(label)
        for label in map(plain, labels)
    ]


def _unpack_labels(labels: list[Any]) -> tuple[Any, ...]:
    return tuple(pd.Timestamp(label[1]) if isinstance(label, list) else label for label in labels)


def _pack_side(side: Side) -> State:
    return {
        "name": side.name,
        "id_column": side.id_column,
        "treatment_column": side.treatment_column,
        "ids": _pack_labels(side.ids.tolist()),
        "levels": _pack_labels(side.levels),
        "sizes": side.sizes.tolist(),
    }


def _unpack_side(side: State) -> Side:
    ids, levels = pd.Index(list(_unpack_labels(side["ids"]))), _unpack_labels(side["levels"])
    names = side["name"], side["id_column"], side["treatment_column"]
    return Side(*names, ids, levels, np.array(side["sizes"]))


def _pack_column(column: Column) -> State:
    return {
        "name": column.name,
        "variable": column.variable,
        "paired": column.paired,
        "origin": float(column.origin),
        "shift": float(column.shift),
        "split": [_pack_array(column.buyer), _pack_array(column.seller)] if column.split else None,
    }


def _unpack_column(packed: State) -> Column:
    column = Column(*(packed[key] for key in ("name", "variable", "paired", "origin", "shift")))
    if packed["split"] is None:
        return column
    buyer, seller = map(_unpack_array, packed["split"])
    return replace(column, buyer=buyer, seller=seller, split=True)


def _pack_ingredient(ingredient: Ingredient) -> State:
    """A factor can be evaluated after loading if it needs no more than a few standard modules."""
    packed: State = {
        "code": ingredient.code,
        "levels": None if ingredient.levels is None else _pack_labels(ingredient.levels),
        "obstacle": ingredient.obstacle,
    }
    evaluator = ingredient.evaluator
    if evaluator is None:
        return packed
    modules = {
        name: value.__name__ if isinstance(value, types.ModuleType) else None
        for name, value in evaluator.factor.namespace.items()
    }
    if evaluator.state.get("transforms") or not set(modules.values()) <= set(_MODULES):
        return packed | {"obstacle": _NOT_SAVED}
    return packed | {"columns": list(evaluator.factor.columns), "modules": modules}


def _unpack_ingredient(packed: State) -> Ingredient:
    evaluator = None
    if "columns" in packed:
        scope = {
            name: importlib.import_module(module) for name, module in packed["modules"].items()
        }
        evaluator = Evaluator.trained(make_factor(packed["code"], packed["columns"], scope), {})
    levels = None if packed["levels"] is None else _unpack_labels(packed["levels"])
    return Ingredient(packed["code"], levels, evaluator, packed["obstacle"])
