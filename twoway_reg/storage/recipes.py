"""The saved form of a formula's terms, with which a loaded result predicts."""

from __future__ import annotations

import importlib
import types

from ..formula.coding import Choice
from ..formula.evaluation import Evaluator
from ..formula.parsing import make_factor
from ..formula.recipe import Ingredient, Recipe
from .values import State, pack_array, pack_labels, unpack_array, unpack_labels

_MODULES = ("numpy", "pandas", "math")
_NOT_SAVED = (
    "a saved result does not keep the formula's functions, or what they learned from the data"
)


def pack_recipe(recipe: Recipe) -> State:
    return {
        "factors": [_pack_ingredient(ingredient) for ingredient in recipe.ingredients],
        "variables": [
            [[k, choice.index, choice.label, pack_array(choice.weights)] for k, choice in variable]
            for variable in recipe.variables
        ],
    }


def unpack_recipe(state: State) -> Recipe:
    return Recipe(
        [_unpack_ingredient(factor) for factor in state["factors"]],
        [
            [(k, Choice(index, label, unpack_array(w))) for k, index, label, w in variable]
            for variable in state["variables"]
        ],
    )


def _pack_ingredient(ingredient: Ingredient) -> State:
    """A factor can be evaluated after loading if it needs no more than a few standard modules."""
    packed: State = {
        "code": ingredient.code,
        "levels": None if ingredient.levels is None else pack_labels(ingredient.levels),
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
    levels = None if packed["levels"] is None else unpack_labels(packed["levels"])
    return Ingredient(packed["code"], levels, evaluator, packed["obstacle"])
