"""Ask patsy which regression columns it would make of some terms, without giving it any data.

A numeric factor brings its columns of numbers to a term. A categorical factor brings the columns
of a *contrast matrix*, which has a row for each level. Each column of the term is the product of
one column from each of its factors.

To avoid redundant columns, patsy may split a term into *parts* (its "subterms"), each of which has
some of the term's factors and its own contrast matrices.
"""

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
from .factors import Factor
from .parsing import Term


@dataclass(frozen=True, eq=False)
class Choice:
    """One column of a factor: of its numbers, or of its contrast matrix."""

    #: The column's position among the factor's columns.
    index: int
    #: patsy's name for the column, such as ``C(region)[T.north]``.
    label: str
    #: The column of the contrast matrix, of shape (levels,), or None for a numeric factor.
    weights: Array | None = None

    def of(self, data: Array) -> Array:
        """Return this column's value in each row, given the `Values.data` of its factor."""
        if self.weights is None:
            return data[:, self.index]
        return self.weights[data]


@dataclass(frozen=True, eq=False)
class Product:
    """One column of a term: the product of one chosen column from each factor of a part."""

    #: The part's position among the parts of its term.
    part: int
    choices: Mapping[Factor, Choice]

    @property
    def name(self) -> str:
        """patsy's name for the column. The intercept's is empty."""
        return ":".join(choice.label for choice in self.choices.values())


def code_terms(terms: Sequence[Term], values: Mapping[Factor, Values]) -> list[list[Product]]:
    """Return the columns of each term, as patsy would make them from these terms together."""
    factor_of_code = {factor.code: factor for factor in itertools.chain.from_iterable(terms)}
    if all(values[factor].levels is None for factor in factor_of_code.values()):
        # With no categories there is nothing for patsy to decide, and asking it is slow.
        return [_products(0, term, values, {}) for term in terms]

    columns_by_term = []
    for parts in _parts_of_terms(terms, factor_of_code, values):
        columns = []
        for number, part in enumerate(parts):
            factors = [factor_of_code[stand_in.name()] for stand_in in part.factors]
            contrasts = {
                stand_in.name(): matrix for stand_in, matrix in part.contrast_matrices.items()
            }
            columns.extend(_products(number, factors, values, contrasts))
        columns_by_term.append(columns)
    return columns_by_term


def in_patsy_order(terms: Sequence[Term], values: Mapping[Factor, Values]) -> list[Term]:
    """Sort terms as patsy sorts the columns of a regression.

    Terms with the same numeric factors form a group, and the group that has none comes first.
    Within a group, terms with fewer factors come first.
    """
    groups: dict[frozenset[Factor], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric_factors = frozenset(factor for factor in term if values[factor].levels is None)
        groups.setdefault(numeric_factors, []).append(term)
    ordered = []
    for group in groups.values():
        ordered.extend(sorted(group, key=len))
    return ordered


def _parts_of_terms(
    terms: Sequence[Term], factor_of_code: Mapping[str, Factor], values: Mapping[Factor, Values]
) -> list[list[patsy.SubtermInfo]]:
    """Return the parts into which patsy splits each term.

    patsy needs only each factor's width, or its levels and contrast. So it is given a stand-in for
    each factor, which is named by the factor's code and looks up a tiny piece of made-up data.
    """
    stand_ins = {}
    data = {}
    for code, factor in factor_of_code.items():
        stand_ins[factor] = patsy.LookupFactor(code)
        data[code] = _made_up_data(code, values[factor])
    patsy_terms = []
    for term in terms:
        patsy_terms.append(patsy.Term([stand_ins[factor] for factor in term]))
    try:
        (design_info,) = patsy.design_matrix_builders([patsy_terms], lambda: iter([data]), 0)
    except Exception as error:  # A user's contrast can raise anything.
        with_contrasts = [
            code for code, factor in factor_of_code.items() if values[factor].contrast is not None
        ]
        raise DesignError(
            f"The coding in {', '.join(with_contrasts)} cannot be used: {error}"
        ) from error
    return [design_info.term_codings[term] for term in patsy_terms]


def _made_up_data(code: str, values: Values) -> Any:
    """Return the least data that show patsy a factor's width, or its levels and contrast."""
    if values.levels is None:
        return np.zeros((1, values.width))
    return patsy.builtins.C([], _contrast(code, values), values.levels)


def _contrast(code: str, values: Values) -> Any:
    """Return the user's contrast, with its reference level named by label and not by position.

    As in patsy, a position counts all of the declared levels. But patsy will see only the levels
    that are used, among which the position could mean another.
    """
    contrast = values.contrast
    declared = values.declared
    if declared is None or not isinstance(contrast, patsy.Treatment | patsy.Sum):
        return contrast
    reference = contrast.reference if isinstance(contrast, patsy.Treatment) else contrast.omit
    is_position = reference not in declared and reference in range(-len(declared), len(declared))
    if is_position:
        reference = declared[reference]
    assert values.levels is not None
    if reference in declared and reference not in values.levels:
        raise DesignError(
            f"The reference level of {code} is {reference!r}, which no row has. Name one of "
            f"{examples(values.levels, 10)}."
        )
    return type(contrast)(reference)


def _products(
    part: int,
    factors: Sequence[Factor],
    values: Mapping[Factor, Values],
    contrasts: Mapping[str, patsy.ContrastMatrix],
) -> list[Product]:
    """Return the columns of one part. `contrasts` holds each categorical factor's, by its code."""
    choices_by_factor = []
    for factor in factors:
        if factor.code in contrasts:
            choices_by_factor.append(_contrast_choices(factor.code, contrasts[factor.code]))
        else:
            choices_by_factor.append(_numeric_choices(factor.code, values[factor].width))
    products = []
    for choices in itertools.product(*choices_by_factor):
        products.append(Product(part, dict(zip(factors, choices, strict=True))))
    return products


def _contrast_choices(code: str, contrast: patsy.ContrastMatrix) -> list[Choice]:
    columns = zip(contrast.column_suffixes, contrast.matrix.T, strict=True)
    return [Choice(k, code + suffix, weights) for k, (suffix, weights) in enumerate(columns)]


def _numeric_choices(code: str, width: int) -> list[Choice]:
    if width == 1:
        return [Choice(0, code)]
    return [Choice(k, f"{code}[{k}]") for k in range(width)]
