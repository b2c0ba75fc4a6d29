"""Ask patsy how it would code some terms, without giving it any data."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from ..errors import DesignError, examples
from ..linalg import Array
from .evaluation import Values
from .parsing import Factor, Term


@dataclass(frozen=True, eq=False)
class Choice:
    """One column of a factor: of its numbers or, with a weight for each level, of its contrasts."""

    index: int
    label: str
    weights: Array | None = None

    def of(self, data: Array) -> Array:
        return data[:, self.index] if self.weights is None else self.weights[data]


@dataclass(frozen=True, eq=False)
class Product:
    """One column of a term. patsy splits a term into numbered parts, which may omit factors."""

    part: int
    choices: Mapping[Factor, Choice]

    @property
    def name(self) -> str:
        return ":".join(choice.label for choice in self.choices.values())


def code_terms(terms: Sequence[Term], values: Mapping[Factor, Values]) -> list[list[Product]]:
    """The columns of each term, as patsy would make them from these terms together."""
    factors = {factor.code: factor for term in terms for factor in term}
    if all(values[factor].levels is None for factor in factors.values()):
        return [_products(0, term, values, {}) for term in terms]
    stand_ins, data = {}, dict[str, Any]()
    for code, factor in factors.items():
        levels = values[factor].levels
        stand_ins[factor] = patsy.LookupFactor(code)
        if levels is None:
            data[code] = np.zeros((1, values[factor].width))
        else:
            data[code] = patsy.builtins.C([], _contrast(code, values[factor]), levels)
    patsy_terms = [patsy.Term([stand_ins[factor] for factor in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders([patsy_terms], lambda: iter([data]), 0)
    except Exception as error:  # A user's contrast can raise anything.
        coded = [code for code, factor in factors.items() if values[factor].contrast is not None]
        raise DesignError(f"The coding in {', '.join(coded)} cannot be used: {error}") from error
    return [
        [
            product
            for k, part in enumerate(info.term_codings[term])
            for product in _products(
                k,
                [factors[factor.name()] for factor in part.factors],
                values,
                {factor.name(): matrix for factor, matrix in part.contrast_matrices.items()},
            )
        ]
        for term in patsy_terms
    ]


def in_patsy_order(terms: Sequence[Term], values: Mapping[Factor, Values]) -> list[Term]:
    """Group terms by their numeric factors, those with none first, and each group by degree."""
    groups: dict[frozenset[Factor], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset(factor for factor in term if values[factor].levels is None)
        groups.setdefault(numeric, []).append(term)
    return [term for group in groups.values() for term in sorted(group, key=len)]


def _contrast(code: str, values: Values) -> Any:
    """The user's contrast. As in patsy, a position counts the unused levels too."""
    contrast, levels, declared = values.contrast, values.levels or (), values.declared
    if declared is None or not isinstance(contrast, patsy.Treatment | patsy.Sum):
        return contrast
    chosen = contrast.reference if isinstance(contrast, patsy.Treatment) else contrast.omit
    if chosen not in declared and chosen in range(-len(declared), len(declared)):
        chosen = declared[chosen]
    if chosen in declared and chosen not in levels:
        raise DesignError(
            f"The reference level of {code} is {chosen!r}, which no row has. Name one of "
            f"{examples(levels, 10)}."
        )
    return type(contrast)(chosen)


def _products(
    part: int, term: Sequence[Factor], values: Mapping[Factor, Values], contrasts: Mapping[str, Any]
) -> list[Product]:
    options = []
    for factor in term:
        code, width = factor.code, values[factor].width
        if code in contrasts:
            columns = zip(contrasts[code].column_suffixes, contrasts[code].matrix.T, strict=True)
            options.append([Choice(k, code + suffix, w) for k, (suffix, w) in enumerate(columns)])
        else:
            options.append([Choice(k, f"{code}[{k}]" if width > 1 else code) for k in range(width)])
    return [
        Product(part, dict(zip(term, chosen, strict=True)))
        for chosen in itertools.product(*options)
    ]
