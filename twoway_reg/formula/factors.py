"""Find which columns and functions a factor uses. `parsing` defines factors and the scope.

A call of ``sum_of`` or ``count`` in a factor is an *event term*, which `event_terms` describes. A
reader makes a column of it, so the rest of the factor sees only a name: the term's *stand-in*.
"""

from __future__ import annotations

import builtins
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..errors import DesignError, unknown
from .event_terms import SIGNATURES, EventTerm
from .syntax import Syntax, as_python_reads, function_name, is_users_function, source_of, syntax_of


@dataclass(frozen=True, eq=False)
class Factor:
    """One expression between the formula's operators, with its names resolved."""

    code: str
    #: The columns that the code reads, and then the code of each of its event terms.
    columns: tuple[str, ...]
    #: The functions, modules and constants that the code takes from the user's scope, by name.
    namespace: Mapping[str, Any]
    #: "column" for a column as it is, "category" for ``C(column)``, and otherwise "expression".
    kind: str
    #: What is evaluated for each pair: the code, with a stand-in in place of each event term.
    pair_code: str
    #: The event terms, by their stand-ins.
    event_terms: Mapping[str, EventTerm] = field(default_factory=dict)

    @property
    def syntax(self) -> Syntax:
        return syntax_of(self.pair_code)

    @property
    def column_names(self) -> dict[str, str]:
        """The column that each name in `pair_code` stands for.

        A column goes by its name as Python reads it and, for ``Q('name')``, by its name as it is.
        """
        names = {as_python_reads(name): name for name in self.columns}
        names |= {name: name for name in self.columns}
        return names | {stand_in: term.code for stand_in, term in self.event_terms.items()}

    def as_written(self, text: str) -> str:
        """Put the event terms back in place of their stand-ins, in some part of `pair_code`."""
        for stand_in, term in self.event_terms.items():
            text = text.replace(stand_in, term.code)
        return text

    @property
    def fills(self) -> bool:
        """Whether the factor may have a value where a column is missing, as ``y.fillna(0)`` has."""
        if self.kind != "expression":
            return False
        for value in self.namespace.values():
            if callable(value) and not isinstance(value, np.ufunc):
                return True  # A function of the user's may do anything.
        return self.syntax.fills(self.columns)

    @property
    def hides_nulls(self) -> bool:
        """Whether only a function of the user's deals with missing values, perhaps by accident."""
        calls_user = any(map(is_users_function, self.namespace.values()))
        return calls_user and not self.syntax.fills(self.columns)


def make_factor(code: str, columns: Collection[Any], scope: Mapping[str, Any]) -> Factor:
    """Resolve each name in an expression to one of the `columns`, or to a value in the `scope`.

    A name that is called is never a column.
    """
    pair_code, event_terms = _take_out_event_terms(code, columns, scope)
    used_columns, namespace = _resolve(code, syntax_of(pair_code), event_terms, columns, scope)
    used_columns += tuple(term.code for term in event_terms.values())
    kind = "expression" if namespace else syntax_of(pair_code).kind
    return Factor(code, used_columns, namespace, kind, pair_code, event_terms)


def _take_out_event_terms(
    code: str, columns: Collection[Any], scope: Mapping[str, Any]
) -> tuple[str, dict[str, EventTerm]]:
    """Return a factor's `pair_code` and its `event_terms`. A function of the user's own wins."""
    syntax = syntax_of(code)
    functions = [
        name for name in SIGNATURES if name in syntax.called and not callable(scope.get(name))
    ]
    if not functions:
        return code, {}

    stand_in_of: dict[str, str] = {}
    replaced = {}
    terms: dict[str, EventTerm] = {}
    for call in syntax.calls_of(functions):
        term_code = source_of(code, call)
        if term_code not in stand_in_of:
            stand_in = f"_event_term_{len(terms)}_"
            stand_in_of[term_code] = stand_in
            terms[stand_in] = _make_event_term(term_code, functions, columns, scope)
        replaced[call] = stand_in_of[term_code]
    return source_of(code, syntax.tree, replaced), terms


def _make_event_term(
    code: str, functions: Sequence[str], columns: Collection[Any], scope: Mapping[str, Any]
) -> EventTerm:
    """Resolve the names in one call of the `functions`, which are ``sum_of`` or ``count``."""
    syntax = syntax_of(code)
    _, *inner_calls = syntax.calls_of(functions)
    if inner_calls:
        raise DesignError(
            f"In {code}, {function_name(inner_calls[0])} is a total for the pair, so it cannot "
            "stand inside a term that reads each event. Put the two side by side, as in "
            "'I(sum_of(spend) * (count() > 1))'."
        )
    if code in columns:
        raise DesignError(
            f"{code} is both a column and a function. Write the column as Q({code!r}), or rename "
            "it."
        )
    used_columns, namespace = _resolve(code, syntax, (), columns, scope, functions)
    return EventTerm.of(code, used_columns, namespace)


def _resolve(
    code: str,
    syntax: Syntax,
    stand_ins: Collection[str],
    columns: Collection[Any],
    scope: Mapping[str, Any],
    supplied: Collection[str] = (),
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the columns that an expression reads, and what it takes from the scope.

    The package itself supplies the `stand_ins`, and the functions in `supplied`.
    """
    used_columns = []
    other_names = []
    for name in syntax.read:
        column = _column_meant_by(name, syntax, columns, scope)
        if column is not None:
            used_columns.append(column)
        elif name not in stand_ins:
            other_names.append(name)
    functions = [name for name in syntax.called if name not in supplied]
    clashes = [name for name in used_columns if name in functions]
    clashes += [name for name in other_names if name in columns and syntax.reads_whole(name)]
    if clashes:
        raise DesignError(
            f"In {code}, {min(clashes)!r} is both a column and a function or a module. Rename "
            "the column."
        )
    return tuple(used_columns), _namespace(code, syntax, functions, other_names, columns, scope)


def _value_in_scope(name: str, scope: Mapping[str, Any]) -> Any:
    """Return a name's value in the scope, or None. ``np`` is NumPy unless the user defines it."""
    default = np if name == "np" else None
    return scope.get(name, default)


def _column_meant_by(
    name: str, syntax: Syntax, columns: Collection[Any], scope: Mapping[str, Any]
) -> str | None:
    """Return the column that a name in an expression stands for, or None if there is none."""
    if name in columns:
        is_module = isinstance(_value_in_scope(name, scope), ModuleType)
        attribute = syntax.attributes.get(name)
        if is_module and attribute and not hasattr(pd.Series, attribute):
            return None  # As in np.log(y) beside a column named np.
        return name
    for column in columns:
        if isinstance(column, str) and not column.isascii() and as_python_reads(column) == name:
            return column
    return None


def _namespace(
    code: str,
    syntax: Syntax,
    functions: Sequence[str],
    variables: Sequence[str],
    columns: Collection[Any],
    scope: Mapping[str, Any],
) -> dict[str, Any]:
    """Look up in the scope the `functions` that an expression calls, and the `variables` it reads.

    A name that patsy or Python supplies is left out. A name that nothing supplies is refused.
    """
    namespace = {}
    for name in (*functions, *variables):
        value = _value_in_scope(name, scope)
        is_read = name in syntax.read
        # In x or C(x), only an array of the user's can take the place of a column.
        if syntax.kind != "expression" and is_read and np.ndim(value) == 0:
            raise DesignError(unknown("column", name, columns))

        is_built_in = name in patsy.builtins.__all__ or hasattr(builtins, name)
        # Only a function replaces a built-in that is called, so I = 200 does not hide patsy's I().
        is_replaced = name in scope and (is_read or callable(value))
        if is_built_in and not is_replaced:
            continue

        is_undefined = value is None and name not in scope
        if is_undefined and name in functions:
            raise DesignError(
                f"The function {name} in {code} is not defined where the formula is used. Import "
                "it, or pass eval_env=."
            )
        if is_undefined:
            raise DesignError(unknown("column", name, columns))
        namespace[name] = value
    return namespace
