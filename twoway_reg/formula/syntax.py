"""What an expression's syntax tree says of it, before any data are read."""

from __future__ import annotations

import ast
import itertools
import unicodedata
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from ..errors import DesignError

#: Functions and methods that look for missing values, or replace them.
_FILLERS = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "replace"),
    *("nan_to_num", "fmax", "fmin", "nansum", "nanmean", "nanmax", "nanmin", "nanmedian"),
    *("nanprod", "nancumsum", "masked_invalid"),
}
#: Keywords that say what a missing value becomes.
_FILLING_KEYWORDS = {"fill_value", "na_value", "na", "dummy_na"}
#: These replace missing values only if a column is among the choices, and not just in the test.
_CHOOSERS = {"where", "mask", "select"}
_LABELLERS = {"C", "Categorical", "get_dummies", "isin", "map"}
_EQUALITIES = {"eq", "ne", "equal", "not_equal"}
_LABEL_TYPES = {"str", "string", "category", "object"}
_MULTIPLIERS = {"mul", "multiply", "rmul"}
_SPLINES = {"bs", "cr", "cc"}


@dataclass(frozen=True, eq=False)
class Syntax:
    """A parsed expression."""

    tree: ast.expr

    @cached_property
    def read(self) -> tuple[str, ...]:
        """The names that it reads: columns, modules and constants."""
        return self._read_by(self.tree)

    @cached_property
    def called(self) -> tuple[str, ...]:
        """The plain names that it calls."""
        names = (call.func.id for call in self._calls if isinstance(call.func, ast.Name))
        return tuple(dict.fromkeys(name for name in names if name not in self._local))

    @cached_property
    def kind(self) -> str:
        """One of "column", "category" for ``C(column)``, and "expression"."""
        tree = self.tree
        if name_of(tree):
            return "column"
        if isinstance(tree, ast.Call) and _is_call(tree, "C") and name_of(tree.args[0]):
            return "category"
        return "expression"

    @cached_property
    def attributes(self) -> dict[str, str]:
        """An attribute that it reads of each name that has one, as ``log`` of ``np``."""
        nodes = (node for node in self._nodes if isinstance(node, ast.Attribute))
        return {node.value.id: node.attr for node in nodes if isinstance(node.value, ast.Name)}

    @cached_property
    def functions(self) -> set[str]:
        """The names of the functions and methods that it calls."""
        return {_function(call) for call in self._calls}

    def reads_whole(self, name: str) -> bool:
        """Whether it uses a name's own value, and not only its attributes."""
        owners = {node.value for node in self._nodes if isinstance(node, ast.Attribute)}
        return any(getattr(node, "id", None) == name for node in {*self._nodes} - owners)

    def passes_arguments_to(self, name: str) -> bool:
        calls = (call for call in self._calls if getattr(call.func, "id", None) == name)
        return any(call.args or call.keywords for call in calls)

    @cached_property
    def keeps_integers(self) -> bool:
        """Whether it makes labels, in which 1 and 1.0 are spelt differently."""
        as_text = any(_word(node) in ("str", "string") for node in self._nodes)
        return as_text or (isinstance(self.tree, ast.Call) and _function(self.tree) == "C")

    @cached_property
    def reads_labels(self) -> bool:
        """Whether it holds text, a method or a coding, and so is more than arithmetic."""
        has_method = any(isinstance(node, ast.Attribute) for node in self._nodes)
        codings = (call for call in self._calls if _function(call) == "C" and call.args)
        is_coded = any(name_of(call.args[0]) and not _is_call(call, "C") for call in codings)
        return _has_text(self.tree) or has_method or is_coded

    def fills(self, columns: tuple[str, ...]) -> bool:
        """Whether it deals with missing values itself. A comparison alone only hides them."""
        comparisons = [node for node in self._nodes if isinstance(node, ast.Compare)]
        if self.functions & _FILLERS or any(map(_compares_with_itself, comparisons)):
            return True
        if any(each.arg in _FILLING_KEYWORDS for call in self._calls for each in call.keywords):
            return True
        keys = (key for node in self._nodes if isinstance(node, ast.Dict) for key in node.keys)
        if any(key and _word(key) in ("nan", "NA") for key in keys):
            return True
        compared = {node for comparison in comparisons for node in ast.walk(comparison)}
        outside = {name_of(node) for node in self._nodes if node not in compared}
        return bool(self.functions & _CHOOSERS and outside.intersection(columns))

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The names that it reads as labels, as in ``C(code)`` or ``code == 2``."""
        nodes: list[Any] = []
        for call in self._calls:
            function = _function(call)
            is_cast = function == "astype" and call.args and _word(call.args[0]) in _LABEL_TYPES
            is_renamed = function == "replace" and any(map(_has_text, call.args))
            if function in _LABELLERS or is_cast or is_renamed:
                nodes += [getattr(call.func, "value", None), *call.args[:1]]
        for sides in map(_tested_for_equality, self._nodes):
            # A comparison with 0 asks whether there is any of an amount.
            if any(isinstance(side, ast.Constant) and side.value for side in sides):
                nodes += sides
        return tuple(name for node in nodes if (name := name_of(_without_cast(node))))

    @cached_property
    def products(self) -> tuple[tuple[str, str], ...]:
        """The different names that it multiplies by each other."""
        operands: list[list[Any]] = []
        for node in self._nodes:
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
                operands.append([node.left, node.right])
            elif isinstance(node, ast.Call) and _function(node) in _MULTIPLIERS:
                operands.append([getattr(node.func, "value", node.func), *node.args])
        return tuple(
            (first, second)
            for parts in operands
            for left, right in itertools.combinations(parts, 2)
            for first, second in itertools.product(self._read_by(left), self._read_by(right))
            if first != second
        )

    @cached_property
    def divides(self) -> bool:
        return any(isinstance(node, ast.Div) for node in self._nodes) or bool(
            self.functions & {"div", "divide", "truediv", "true_divide"}
        )

    @cached_property
    def declared_width(self) -> int:
        """The number of columns that a spline asks for in ``df``, and otherwise 1."""
        tree = self.tree
        if not (isinstance(tree, ast.Call) and _function(tree) in _SPLINES):
            return 1
        given = [*tree.args[1:2], *(each.value for each in tree.keywords if each.arg == "df")]
        width = getattr(given[0], "value", None) if given else None
        return width if isinstance(width, int) else 1

    @cached_property
    def _nodes(self) -> list[ast.AST]:
        return list(ast.walk(self.tree))

    @cached_property
    def _calls(self) -> list[ast.Call]:
        return [node for node in self._nodes if isinstance(node, ast.Call)]

    @cached_property
    def _local(self) -> set[str]:
        """The names that its lambdas and comprehensions bind."""
        names = (node for node in self._nodes if isinstance(node, ast.Name))
        stored = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        return stored | {node.arg for node in self._nodes if isinstance(node, ast.arg)}

    def _read_by(self, tree: ast.AST) -> tuple[str, ...]:
        functions = {call.func for call in self._calls}
        names = (name_of(node) for node in ast.walk(tree) if node not in functions)
        return tuple(dict.fromkeys(name for name in names if name and name not in self._local))


@lru_cache(maxsize=1024)
def syntax_of(code: str) -> Syntax:
    try:
        return Syntax(ast.parse(code.strip(), mode="eval").body)
    except SyntaxError:
        raise DesignError(
            f"The formula's term {code!r} cannot be parsed. Write a column name that has spaces "
            "or symbols as Q('my name')."
        ) from None


def name_of(node: Any) -> str | None:
    """The name that a node is, plain or as ``Q('name')``."""
    if _is_call(node, "Q") and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    return node.id if isinstance(node, ast.Name) else None


def as_python_reads(name: str) -> str:
    """Python normalizes names, so that a micro sign becomes a Greek mu."""
    return unicodedata.normalize("NFKC", name)


def _function(call: ast.Call) -> str:
    return getattr(call.func, "id", None) or getattr(call.func, "attr", "")


def _word(node: ast.AST) -> Any:
    """A name, an attribute or a constant, as ``str`` is in ``astype(str)`` or ``astype('str')``."""
    if isinstance(node, ast.Constant):
        return node.value
    return getattr(node, "id", None) or getattr(node, "attr", None)


def _without_cast(node: Any) -> Any:
    """The column in ``column.astype(int)`` or ``column.fillna(0)``."""
    while isinstance(node, ast.Call) and _function(node) in ("astype", "fillna"):
        node = getattr(node.func, "value", None)
    return node


def _compares_with_itself(node: ast.Compare) -> bool:
    return ast.dump(node.left) == ast.dump(node.comparators[0])


def _has_text(tree: ast.AST) -> bool:
    return any(isinstance(getattr(node, "value", None), str) for node in ast.walk(tree))


def _tested_for_equality(node: ast.AST) -> list[Any]:
    """The two sides of ``a == b``, ``a.eq(b)``, ``np.equal(a, b)`` or their opposites."""
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
        return [node.left, node.comparators[0]]
    if isinstance(node, ast.Call) and _function(node) in _EQUALITIES:
        return [getattr(node.func, "value", None), *node.args][-2:]
    return []


def _is_call(node: Any, name: str) -> bool:
    """Whether a node calls `name` with one argument."""
    return (
        isinstance(node, ast.Call)
        and getattr(node.func, "id", None) == name
        and len(node.args) == 1
        and not node.keywords
    )
