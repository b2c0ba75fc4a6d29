"""Make the variables of data in an engine. Those that vary by pair become expressions."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import mul
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ..data.uses import COUNT
from ..data.values import is_numeric
from ..design.sides import SIDES
from ..errors import DesignError
from ..formula.coding import Choice, Product
from ..formula.evaluation import Evaluator, Values, undefined
from ..formula.parsing import Factor
from ..formula.syntax import as_python_reads, name_of
from ..formula.variables import Evaluated, Workbench
from ..linalg import Array
from ..pairs.sums import Variable
from .backend import exact
from .counts import any_of
from .events import NOW, PAST, SPLIT, Events
from .expressions import Untranslatable, Value, translate


@dataclass(frozen=True, eq=False, kw_only=True)
class EngineBench(Workbench):
    """Terms of one roster's columns are evaluated in memory, as ever."""

    events: Events
    #: For each side, the values by unit that the expressions read.
    uploads: tuple[dict[str, Array], ...] = field(default_factory=lambda: ({}, {}))
    #: Each pair-level factor's expression.
    terms: dict[Factor, Value] = field(default_factory=dict)

    def factor(self, factor: Factor, role: str = "covariate") -> Evaluated:
        sides = [units for units in self.experiment.units if {*factor.columns} & {*units.columns}]
        if role == "covariate" and len(sides) == 1 and {*factor.columns} <= {*sides[0].columns}:
            return super().factor(factor, role)
        term = self.terms[factor] = self._translated(factor, NOW)
        roster = sides[0].columns if len(sides) == 1 else {}
        index = next(iter(roster.values())).index if roster else pd.RangeIndex(1)
        zeros = {name: roster.get(name, pd.Series(0.0, index)) for name in factor.columns}
        evaluator, values, absent = Evaluator.trained(factor, zeros), Values(np.empty((0, 1))), None
        if self.experiment.zeros:
            if len(sides) == 2:
                raise _not_with_zeros(factor.code, "combines a buyer's and a seller's covariate")
            fills = zeros[factor.columns[0]] if factor.kind == "column" else evaluator.run(zeros)[0]
            absent = Values(np.asarray(fills, dtype=float)[:, None])
            if not np.isfinite(absent.data).all():
                example = {name: 0 for name in zeros if name not in roster}
                raise undefined(factor, "on every absent pair", example)
            if np.ptp(absent.data):
                raise _not_with_zeros(factor.code, "differs from one absent pair to another")
        if term.truth and role == "covariate":
            values = Values(np.empty(0, dtype=np.intp), (False, True))
            absent = absent and Values(absent.data[:, 0].astype(np.intp), (False, True))
        return Evaluated("pair", values, evaluator, absent)

    def variable(self, product: Product, factors: Mapping[Factor, Evaluated]) -> Variable:
        parts = {factor: factors[factor] for factor in product.choices}
        if {part.level for part in parts.values()} in ({"buyer"}, {"seller"}):
            return super().variable(product, factors)
        fill = 0.0
        if self.experiment.zeros:
            fills = [product.choices[f].of(p.absent.data)[0] for f, p in parts.items() if p.absent]
            fill = float(np.prod(fills))
            if fill and len(fills) < len(parts):
                raise _not_with_zeros(product.name, "differs from one absent pair to another")
        columns = [self._column(f, parts[f], choice) for f, choice in product.choices.items()]
        return Variable(product.name, "pair", np.empty(0), fill, reduce(mul, columns))

    def past(self, factor: Factor, outcome: Variable, name: str, lost: Any) -> Variable:
        """An outcome's history. Where `lost` holds, if given, the pair counts as having none."""
        return replace(outcome, name=name, stored_as=self._translated(factor, PAST, lost).number)

    def lacks(self, factor: Factor, period: str) -> Any:
        """Where a pair-level factor has no value, or None if it always has one."""
        names = [name for name in factor.columns if name != COUNT or name in self.events.amounts]
        if factor not in self.terms or not names:
            return None
        gaps = any_of([self._leaf(name, factor, period).number.is_null() for name in names])
        return gaps & self._translated(factor, period).known.is_null() if factor.fills else gaps

    def _column(self, factor: Factor, part: Evaluated, choice: Choice) -> Any:
        if part.level != "pair":
            return self._uploaded(SIDES.index(part.level), choice.of(part.values.data))
        number = self.terms[factor].number
        if choice.weights is None:
            return number
        return (
            nw.when(number == 1).then(exact(choice.weights[1])).otherwise(exact(choice.weights[0]))
        )

    def _translated(self, factor: Factor, period: str, lost: Any = None) -> Value:
        spellings = {as_python_reads(name): name for name in factor.columns}
        spellings |= {name: name for name in factor.columns}

        def leaf(node: ast.expr) -> Value | None:
            name = spellings.get(COUNT if ast.unparse(node) == COUNT else name_of(node) or "")
            return None if name is None else self._leaf(name, factor, period, lost)

        try:
            if not factor.columns:
                raise Untranslatable(factor.code)
            return translate(factor, leaf)
        except Untranslatable as error:
            part = "" if str(error) == factor.code else f", because of {error}"
            raise DesignError(
                f"The term {factor.code} cannot be evaluated on an engine{part}. A pair-level term "
                "may use arithmetic, comparisons, count(), logs, roots, absolute values, caps and "
                "fillna. Compute anything else as a column in the engine, after adding up any "
                "duplicates. For a cap at a quantile, find it first and write the number. In a "
                "roster, a buyer's or a seller's covariate may be any term."
            ) from None

    def _leaf(self, name: str, factor: Factor, period: str, lost: Any = None) -> Value:
        for k, units in enumerate(self.experiment.units):
            if name in units.columns:
                return self._of_roster(k, units.columns[name].iloc[units.rows], factor)

        def column(suffix: str) -> Any:
            own = nw.col(period + suffix).cast(nw.Float64)
            return own if lost is None else nw.when(lost).then(exact(0)).otherwise(own)

        if name not in self.events.amounts:
            return Value(column("rows"), computed=False)
        alias = self.events.amounts[name]
        # Round-off matters to a transform, and to a ratio whose denominator cancels.
        is_plain = factor.kind == "column" and len(self.events.uses.outcomes) == 1
        number, parts = column(alias if is_plain else f"{alias}_exact"), None
        if self.events.is_long(alias, period):
            parts = (
                nw.when(~number.is_null()).then(column(f"{alias}_high")),
                column(f"{alias}_low"),
            )
        return Value(number, computed=False, parts=parts)

    def _of_roster(self, k: int, column: pd.Series, factor: Factor) -> Value:
        if not is_numeric(column):
            raise Untranslatable(factor.code)
        values, parts = column.to_numpy(), None
        if values.dtype.kind in "iu" and np.abs(values.astype(float)).max() >= 2**53:
            parts = (self._uploaded(k, values - values % SPLIT), self._uploaded(k, values % SPLIT))
        return Value(self._uploaded(k, values), computed=False, parts=parts)

    def _uploaded(self, k: int, values: Array) -> Any:
        own, values = self.uploads[k], values.astype(float)
        same = (name for name, held in own.items() if np.array_equal(held, values, equal_nan=True))
        name = next(same, f"{SIDES[k]}_column{len(own)}")
        own[name] = values
        return nw.col(name)


def _not_with_zeros(name: str, reason: str) -> DesignError:
    return DesignError(
        f"With absent='zero', the term {name} cannot be fitted, because it {reason}. Use terms of "
        "one roster's columns, or transforms of the data's columns that are defined at 0, such as "
        "np.log1p. Otherwise pass a row for every pair, and leave out absent='zero'."
    )
