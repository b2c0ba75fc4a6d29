"""How `effects_table` writes its figures, under ``stars``, ``below``, ``digits`` and ``scale``."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError, check_choice, check_fraction
from . import formatting

_USUAL_LEVELS = (0.1, 0.05, 0.01)
#: A float holds no more decimals than this.
_MOST_DIGITS = 15
#: What may stand under an estimate, and the note that says so.
_BELOW = {
    "std_error": "Standard errors are in parentheses.",
    "p_value": "Two-sided p-values are in brackets.",
    "interval": "{intervals} are in brackets.",
}


@dataclass(frozen=True)
class FigureStyle:
    """The keywords, checked."""

    #: A p-value gets a star for each of these that it is below. They descend.
    star_levels: Sequence[float]
    below: Sequence[str]
    digits: int | None
    scale: float

    @classmethod
    def of(cls, stars: Any, below: Any, digits: Any, scale: Any) -> FigureStyle:
        kinds = list(below) if isinstance(below, list | tuple) else [below]
        for kind in kinds or [below]:
            check_choice("value of below=", kind, _BELOW)
        is_count = isinstance(digits, numbers.Integral) and not isinstance(digits, bool)
        if digits is not None and not (is_count and 0 <= digits <= _MOST_DIGITS):
            raise DesignError(
                f"digits must be a number of decimals from 0 to {_MOST_DIGITS}, not {digits!r}."
            )
        is_number = isinstance(scale, numbers.Real) and not isinstance(scale, bool)
        if not (is_number and 0 < scale < np.inf):
            raise DesignError(f"scale must be a positive number, such as 1e4, not {scale!r}.")
        return cls(_star_levels(stars), list(dict.fromkeys(kinds)), digits, float(scale))

    @property
    def shows_tests(self) -> bool:
        """Whether the table shows any p-value, star or interval."""
        return bool(self.star_levels) or list(self.below) != ["std_error"]

    def number(self, value: float, precision: float) -> str:
        """Write a figure in the outcome's units. Without `digits`, it suits the `precision`."""
        if self.digits is None:
            return formatting.number(value * self.scale, precision * self.scale)
        return formatting.fixed(value * self.scale, self.digits)

    def cells(self, effect: Mapping[str, float], precision: float) -> list[str]:
        """Write an effect's estimate and what stands under it, given its row of `effects`."""
        stars = "*" * sum(effect["p_value"] < level for level in self.star_levels)
        error = self.number(effect["std_error"], precision)
        low = self.number(effect["conf_low"], precision)
        high = self.number(effect["conf_high"], precision)
        p_value = formatting.p_value(effect["p_value"])
        by_kind = {
            "std_error": f"({error})" if error else "",
            "p_value": f"[{p_value}]" if p_value else "",
            "interval": f"[{low}, {high}]" if low else "",
        }
        estimate = self.number(effect["estimate"], precision)
        return [estimate + stars, *(by_kind[kind] for kind in self.below)]

    def notes(self, alphas: Sequence[float]) -> list[str]:
        """Explain what is below the estimates, the stars and any factor, given columns' alphas."""
        names = dict.fromkeys(f"{formatting.interval_name(alpha)}s" for alpha in alphas)
        below = " ".join(_BELOW[kind] for kind in self.below)
        notes = [below.format(intervals=" or ".join(names))]
        if self.star_levels:
            by_count = enumerate(self.star_levels, start=1)
            notes.append(
                ", ".join(f"{'*' * count} p < {level:g}" for count, level in by_count) + "."
            )
        if self.scale != 1:
            scaled = {"std_error": "standard errors", "interval": "intervals"}
            figures = ["Estimates", *(scaled[kind] for kind in self.below if kind in scaled)]
            notes.append(
                f"{', '.join(figures)} and control means are multiplied by {self.scale:,.15g}."
            )
        return notes


def _star_levels(stars: Any) -> list[float]:
    if stars is None or isinstance(stars, bool | np.bool_):
        return list(_USUAL_LEVELS) if stars else []
    if isinstance(stars, Mapping):
        raise DesignError("stars must be True, or a list of levels such as [0.05, 0.01, 0.001].")
    levels = list(stars) if pd.api.types.is_list_like(stars) else [stars]
    for level in levels:
        check_fraction("Each level in stars=", level)
    return sorted(set(map(float, levels)), reverse=True)
