"""The dataset: what reading gives, and all that anything after reading may know of the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..data.windows import Timing
from ..design.cells import Subgroups
from ..formula.recipe import Recipe
from ..inference.checks import CheckInputs
from ..memory.running import RunningPairs
from ..memory.store import Rows
from ..pairs.sums import Pairs
from ..regression.fitting import Specification
from ..regression.regressors import Layout


@dataclass(frozen=True, eq=False)
class Dataset:
    """Checked pairs, and the part that each of their variables plays, by its place among them."""

    pairs: Pairs
    layout: Layout
    recipe: Recipe
    #: The variable of each of the layout's covariate columns, after the constant.
    covariates: Sequence[int]
    #: The variable of the formula's outcome, and then of any others, in the order asked for.
    outcomes: Sequence[int]
    #: With ``history=``, the variable of each outcome's past.
    histories: Sequence[int]
    subgroups: Mapping[str, Subgroups]
    #: The pairs as the user's rows. None on an engine.
    rows: Rows | None
    notes: Sequence[str]
    #: The warnings that concern every outcome, and those of each one, by its place in `outcomes`.
    warnings: Sequence[str]
    outcome_warnings: Mapping[int, Sequence[str]]
    #: The further warnings of each outcome, for a ratio that divides it by a sum over events, and
    #: whether each outcome is such a sum.
    numerator_warnings: Mapping[int, Sequence[str]]
    is_total: Sequence[bool]
    check_inputs: CheckInputs
    #: The experiment's timing, its number of events, and the dates of each period in words.
    timing: Timing | None
    events: int
    dates: Sequence[str | None]
    #: The pairs at each look before the window's end, if they can be had without reading again.
    running: RunningPairs | None

    def warnings_of(self, outcome: int = 0, denominator: int | None = None) -> tuple[str, ...]:
        """The warnings about one outcome, or about its ratio to another, without repeats."""
        warnings = list(self.outcome_warnings[outcome])
        if denominator is not None:
            warnings += self.outcome_warnings[denominator]
            if self.is_total[denominator]:
                warnings += self.numerator_warnings[outcome]
        return tuple(dict.fromkeys(warnings))

    def specification(
        self, outcome: int = 0, denominator: int | None = None, decompose: bool = False
    ) -> Specification:
        """The regression of one outcome, or of its ratio to another, by places in `outcomes`."""
        used = [outcome]
        denominator_variable = None
        if denominator is not None:
            denominator_variable = self.outcomes[denominator]
            if denominator != outcome:
                used.append(denominator)
        histories = [self.histories[place] for place in used] if self.histories else []
        return Specification(
            self.layout,
            self.outcomes[outcome],
            self.covariates,
            denominator_variable,
            histories,
            decompose,
        )
