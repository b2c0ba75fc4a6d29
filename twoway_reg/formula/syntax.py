"""What can be learnt of a factor from its syntax tree alone, before any data are read.

Functions and methods are recognized by name only: ``np.log(x)`` and ``log(x)`` both call "log". So
the answers about what an expression does are guesses, which choose among checks and advice.
"""

from __future__ import annotations

import ast
import itertools
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..errors import DesignError

#: Functions and methods that look for missing values.
NULL_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
#: Those, and the ones that replace missing values.
_FILLERS = {
    *NULL_TESTS,
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "replace"),
    *("nan_to_num", "fmax", "fmin", "nansum", "nanmean", "nanmax", "nanmin", "nanmedian"),
    *("nanprod", "nancumsum", "masked_invalid"),
}
#: Keywords that say what a missing value becomes.
_FILLING_KEYWORDS = {"fill_value", "na_value", "na", "dummy_na"}
#: Functions that choose among values by a test.
CHOOSERS = {"where", "mask", "select"}
#: Functions that treat their input as labels.
_LABELLERS = {"C", "Categorical", "get_dummies", "isin", "map"}
#: The types to which ``astype`` converts labels.
_LABEL_TYPES = {"str", "string", "category", "object"}
_EQUALITIES = {"eq", "ne", "equal", "not_equal"}
_MULTIPLIERS = {"mul", "multiply", "rmul"}
_DIVIDERS = {"div", "divide", "truediv", "true_divide"}
_SPLINES = {"bs", "cr", "cc"}
#: The packages whose functions are not the user's own.
_KNOWN_PACKAGES = ("numpy", "pandas", "patsy", "builtins")


@dataclass(frozen=True, eq=False)
class Syntax:
    """A parsed Python expression. `syntax_of` shares one among all users of the same code."""

    tree: ast.expr

    @cached_property
    def read(self) -> tuple[str, ...]:
        """The names that the expression reads without calling: columns, modules and constants."""
        return self._names_read_by(self.tree)

    @cached_property
    def called(self) -> tuple[str, ...]:
        """The plain names that the expression calls: ``f`` in ``f(x)``, but not in ``m.f(x)``."""
        names = [call.func.id for call in self._calls if isinstance(call.func, ast.Name)]
        outside_names = [name for name in names if name not in self._bound_names]
        return tuple(dict.fromkeys(outside_names))

    @cached_property
    def kind(self) -> str:
        """The form: "column" for a name, "category" for ``C(name)``, or else "expression"."""
        if name_of(self.tree):
            return "column"
        if name_of(_sole_argument(self.tree, "C")):
            return "category"
        return "expression"

    @cached_property
    def attributes(self) -> dict[str, str]:
        """One attribute of each name that has any read: ``{"np": "log"}`` for ``np.log(x)``."""
        attribute_of = {}
        for node in self._nodes:
            if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
                attribute_of[node.value.id] = node.attr
        return attribute_of

    @cached_property
    def functions(self) -> set[str]:
        """The names of all the functions and methods that the expression calls."""
        return {function_name(call) for call in self._calls}

    def reads_whole(self, name: str) -> bool:
        """Whether the expression uses the value of `name` itself, and not only its attributes."""
        before_a_dot = {node.value for node in self._nodes if isinstance(node, ast.Attribute)}
        return any(_is_name(node, name) and node not in before_a_dot for node in self._nodes)

    def calls_of(self, names: Collection[str]) -> list[ast.Call]:
        """The calls of any of some plain functions, with outer calls before inner ones."""
        return [call for call in self._calls if any(_is_name(call.func, name) for name in names)]

    @cached_property
    def keeps_integers(self) -> bool:
        """Whether the expression makes labels, so that the integer 1 must not become 1.0."""
        if isinstance(self.tree, ast.Call) and function_name(self.tree) == "C":
            return True
        return any(_word(node) in ("str", "string") for node in self._nodes)

    @cached_property
    def reads_labels(self) -> bool:
        """Whether the expression is more than arithmetic, and so may make sense of labels.

        That is so if it holds text or an attribute, or calls ``C`` on a name with more arguments.
        """
        if _has_text(self.tree):
            return True
        if any(isinstance(node, ast.Attribute) for node in self._nodes):
            return True
        for call in self._calls:
            codes_a_name = function_name(call) == "C" and call.args and name_of(call.args[0])
            if codes_a_name and _sole_argument(call, "C") is None:
                return True
        return False

    def fills(self, columns: tuple[str, ...]) -> bool:
        """Whether the expression deals with missing values in its `columns` on purpose.

        A comparison such as ``x > 0`` does not count: it only hides a missing value as False.
        """
        return (
            any(handles_nulls(call) for call in self._calls)
            or any(compares_with_itself(comparison) for comparison in self._comparisons)
            or self._maps_missing_values()
            or self._chooses_among(columns)
        )

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The names that the expression reads as labels, as in ``C(code)`` or ``code == 2``."""
        operands: list[Any] = []
        for call in self._calls:
            if takes_labels(call):
                # The labels are the receiver of a method, or the first argument of a function.
                operands.append(receiver_of(call))
                operands.extend(call.args[:1])
        for node in self._nodes:
            compared = _tested_for_equality(node)
            # A comparison with 0 only asks whether there is any of an amount.
            if any(isinstance(operand, ast.Constant) and operand.value for operand in compared):
                operands.extend(compared)
        names = [name_of(without_cast(operand)) for operand in operands]
        return tuple(name for name in names if name)

    @cached_property
    def products(self) -> tuple[tuple[str, str], ...]:
        """The pairs of different names that the expression multiplies by each other."""
        pairs: list[tuple[str, str]] = []
        for node in self._nodes:
            for left, right in itertools.combinations(multiplied(node), 2):
                left_names = self._names_read_by(left)
                right_names = self._names_read_by(right)
                pairs.extend(itertools.product(left_names, right_names))
        return tuple((first, second) for first, second in pairs if first != second)

    @cached_property
    def divides(self) -> bool:
        """Whether the expression divides, with ``/`` or with a function."""
        has_operator = any(isinstance(node, ast.Div) for node in self._nodes)
        return has_operator or bool(self.functions & _DIVIDERS)

    @cached_property
    def declared_width(self) -> int:
        """The number of columns that a spline asks for in ``df``, and 1 for anything else."""
        if not (isinstance(self.tree, ast.Call) and function_name(self.tree) in _SPLINES):
            return 1
        if len(self.tree.args) > 1:
            df = self.tree.args[1]
        else:
            keywords = {keyword.arg: keyword.value for keyword in self.tree.keywords}
            if "df" not in keywords:
                return 1
            df = keywords["df"]
        if isinstance(df, ast.Constant) and isinstance(df.value, int):
            return df.value
        return 1

    @cached_property
    def _nodes(self) -> list[ast.AST]:
        return list(ast.walk(self.tree))

    @cached_property
    def _calls(self) -> list[ast.Call]:
        return [node for node in self._nodes if isinstance(node, ast.Call)]

    @cached_property
    def _comparisons(self) -> list[ast.Compare]:
        return [node for node in self._nodes if isinstance(node, ast.Compare)]

    @cached_property
    def _bound_names(self) -> set[str]:
        """The names that the expression's lambdas and comprehensions define."""
        names = set()
        for node in self._nodes:
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                names.add(node.id)
            elif isinstance(node, ast.arg):
                names.add(node.arg)
        return names

    def _names_read_by(self, subtree: ast.AST) -> tuple[str, ...]:
        """Return the distinct names that part of the expression reads from outside."""
        callees = {call.func for call in self._calls}
        names = []
        for node in ast.walk(subtree):
            name = name_of(node)
            if name and node not in callees and name not in self._bound_names:
                names.append(name)
        return tuple(dict.fromkeys(names))

    def _maps_missing_values(self) -> bool:
        """Whether some dictionary has a missing value as a key, as in ``x.map({np.nan: 0})``."""
        for node in self._nodes:
            if isinstance(node, ast.Dict) and any(_word(key) in ("nan", "NA") for key in node.keys):
                return True
        return False

    def _chooses_among(self, columns: tuple[str, ...]) -> bool:
        """Whether a function such as ``where`` has a column as a choice, and not just in its test.

        ``np.where(x > 0, x, 0)`` does, and ``np.where(x > 0, 1, 0)`` does not.
        """
        if not self.functions & CHOOSERS:
            return False
        in_a_comparison: set[ast.AST] = set()
        for comparison in self._comparisons:
            in_a_comparison.update(ast.walk(comparison))
        return any(name_of(node) in columns for node in self._nodes if node not in in_a_comparison)


@lru_cache(maxsize=1024)
def syntax_of(code: str) -> Syntax:
    """Parse a factor's code, and refuse it unless it is a Python expression."""
    try:
        return Syntax(ast.parse(code.strip(), mode="eval").body)
    except SyntaxError:
        raise DesignError(
            f"The formula's term {code!r} cannot be parsed. Write a column name that has spaces "
            "or symbols as Q('my name')."
        ) from None


def name_of(node: Any) -> str | None:
    """Return the name that a node spells, plainly or as ``Q('name')``, or None for other nodes."""
    if isinstance(node, ast.Name):
        return node.id
    quoted = _sole_argument(node, "Q")
    if isinstance(quoted, ast.Constant):
        return str(quoted.value)
    return None


def as_python_reads(name: str) -> str:
    """Normalize a name as Python's parser does, which turns a micro sign into a Greek mu."""
    return unicodedata.normalize("NFKC", name)


def source_of(code: str, node: ast.expr, replaced: Mapping[Any, str] | None = None) -> str:
    """Return the user's own text of one node of `code`, with new text for some nodes within it.

    A factor's code is one line. Of two `replaced` nodes, neither may lie within the other.
    """
    line = code.strip().encode()  # A node's offsets count bytes.
    pieces = []
    position = node.col_offset
    for part in sorted(replaced or {}, key=lambda part: part.col_offset):
        assert replaced is not None
        pieces.append(line[position : part.col_offset].decode())
        pieces.append(replaced[part])
        position = part.end_col_offset
    pieces.append(line[position : node.end_col_offset].decode())
    return "".join(pieces)


def handles_nulls(call: ast.Call) -> bool:
    """Whether a call looks for missing values, or says what they become."""
    has_keyword = any(keyword.arg in _FILLING_KEYWORDS for keyword in call.keywords)
    return has_keyword or function_name(call) in _FILLERS


def is_users_function(value: Any) -> bool:
    """Whether a value is a function of which nothing is known, not even what it does with nulls."""
    if not callable(value) or isinstance(value, np.ufunc):
        return False
    if isinstance(value, np.vectorize):
        return True
    module = getattr(value, "__module__", None) or type(value).__module__
    return module.partition(".")[0] not in _KNOWN_PACKAGES


def is_none(node: ast.expr) -> bool:
    """Whether a node is the literal ``None``."""
    return isinstance(node, ast.Constant) and node.value is None


def _is_name(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Name) and node.id == name


def _sole_argument(node: Any, function: str) -> ast.expr | None:
    """Return the ``x`` of a node that is ``function(x)``, and None for any other node."""
    if not (isinstance(node, ast.Call) and _is_name(node.func, function)):
        return None
    if len(node.args) != 1 or node.keywords:
        return None
    return node.args[0]


def function_name(call: ast.Call) -> str:
    """Return "f" for a call ``f(...)`` or ``x.f(...)``, and "" for any other call."""
    if isinstance(call.func, ast.Name):
        return call.func.id
    if isinstance(call.func, ast.Attribute):
        return call.func.attr
    return ""


def receiver_of(call: ast.Call) -> ast.expr | None:
    """Return the ``x`` of a call ``x.f(...)``, and None for any other call."""
    return call.func.value if isinstance(call.func, ast.Attribute) else None


def _word(node: ast.AST | None) -> Any:
    """Return what a name, an attribute or a constant says, and None for any other node.

    So ``str``, ``builtins.str`` and ``'str'`` all give "str".
    """
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute):
        return node.attr
    return None


def _has_text(tree: ast.AST) -> bool:
    """Whether a tree holds a string constant."""
    constants = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    return any(isinstance(value, str) for value in constants)


def without_cast(node: Any) -> Any:
    """Return the ``x`` of ``x.astype(...)`` or ``x.fillna(...)``, and any other node as it is."""
    while isinstance(node, ast.Call) and function_name(node) in ("astype", "fillna"):
        node = receiver_of(node)
    return node


def compares_with_itself(node: ast.Compare) -> bool:
    """Whether a comparison is like ``x != x``, which is a test for NaN."""
    return ast.dump(node.left) == ast.dump(node.comparators[0])


def takes_labels(call: ast.Call) -> bool:
    """Whether a call treats its input as labels, as ``C(x)`` and ``x.astype(str)`` do."""
    function = function_name(call)
    if function == "astype":
        return bool(call.args) and _word(call.args[0]) in _LABEL_TYPES
    if function == "replace":
        return any(_has_text(argument) for argument in call.args)
    return function in _LABELLERS


def _tested_for_equality(node: ast.AST) -> list[Any]:
    """Return the operands of ``a == b``, ``a.eq(b)``, ``np.equal(a, b)`` or their opposites.

    Any other node has none.
    """
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
        return [node.left, node.comparators[0]]
    if isinstance(node, ast.Call) and function_name(node) in _EQUALITIES:
        operands = [receiver_of(node), *node.args]
        return operands[-2:]  # With two arguments, the receiver is only a module.
    return []


def multiplied(node: ast.AST) -> list[ast.expr]:
    """Return the operands of ``a * b``, ``a.mul(b)`` or ``np.multiply(a, b)``, and ``np`` too.

    Any other node has none.
    """
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return [node.left, node.right]
    if not (isinstance(node, ast.Call) and function_name(node) in _MULTIPLIERS):
        return []
    receiver = receiver_of(node)
    return node.args if receiver is None else [receiver, *node.args]
