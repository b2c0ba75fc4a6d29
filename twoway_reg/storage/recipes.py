"""The saved form of a formula's terms, with which a loaded result predicts.

A factor such as ``np.log(age)`` is saved as its code, and evaluated again after loading. That is
possible only if it needs nothing but a few standard modules. Any other factor is saved with an
*obstacle*, which is the reason that ``predict`` gives for refusing.
"""

from __future__ import annotations

import importlib
import types
from collections.abc import Sequence
from typing import Any

from ..formula.coding import Choice
from ..formula.evaluation import Evaluator
from ..formula.factors import make_factor
from ..formula.recipe import Ingredient, Recipe
from .values import Packed, pack_array, pack_labels, unpack_array, unpack_labels

_STANDARD_MODULES = ("numpy", "pandas", "math")
_NOT_SAVED = (
    "a saved result does not keep the formula's functions, or what they learned from the data"
)


def pack_recipe(recipe: Recipe) -> Packed:
    return {
        "factors": [_pack_ingredient(ingredient) for ingredient in recipe.ingredients],
        "variables": [_pack_variable(variable) for variable in recipe.variables],
    }


def unpack_recipe(packed: Packed) -> Recipe:
    ingredients = [_unpack_ingredient(factor) for factor in packed["factors"]]
    variables = [_unpack_variable(variable) for variable in packed["variables"]]
    return Recipe(ingredients, variables)


def _pack_variable(variable: Sequence[tuple[int, Choice]]) -> list[Any]:
    """Write, for each factor of a product, its number and which of its columns is chosen."""
    packed = []
    for ingredient, choice in variable:
        packed.append([ingredient, choice.index, choice.label, pack_array(choice.weights)])
    return packed


def _unpack_variable(packed: list[Any]) -> list[tuple[int, Choice]]:
    variable = []
    for ingredient, index, label, weights in packed:
        variable.append((ingredient, Choice(index, label, unpack_array(weights))))
    return variable


def _pack_ingredient(ingredient: Ingredient) -> Packed:
    """Write a factor. It has the keys "columns" and "modules" only if it can be evaluated again."""
    packed: Packed = {
        "code": ingredient.code,
        "levels": None if ingredient.levels is None else pack_labels(ingredient.levels),
        "obstacle": ingredient.obstacle,
    }
    evaluator = ingredient.evaluator
    if evaluator is None:
        return packed

    namespace = evaluator.factor.namespace
    learned_from_data = bool(evaluator.state.get("transforms"))
    if learned_from_data or not all(_is_standard_module(value) for value in namespace.values()):
        return packed | {"obstacle": _NOT_SAVED}
    modules = {name: module.__name__ for name, module in namespace.items()}
    return packed | {"columns": list(evaluator.factor.columns), "modules": modules}


def _unpack_ingredient(packed: Packed) -> Ingredient:
    evaluator = None
    if "columns" in packed:
        scope = {}
        for name, module in packed["modules"].items():
            scope[name] = importlib.import_module(module)
        factor = make_factor(packed["code"], packed["columns"], scope)
        evaluator = Evaluator.trained(factor, {})
    levels = None if packed["levels"] is None else unpack_labels(packed["levels"])
    return Ingredient(packed["code"], levels, evaluator, packed["obstacle"])


def _is_standard_module(value: Any) -> bool:
    return isinstance(value, types.ModuleType) and value.__name__ in _STANDARD_MODULES
