"""From checked pairs to all that a model keeps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..design.cells import Subgroups
from ..errors import DesignError, NoAnswer, check_choice
from ..formula.recipe import Recipe
from ..inference.doubts import WarnedTable, doubt_messages
from ..inference.effects import Scale
from ..inference.estimates import Inference
from ..inference.subgroups import SubgroupFit, SubgroupFits, effects_by, find
from ..pairs.sums import Pairs
from ..regression.fitting import Specification, fit_regression
from ..regression.solved import Regression
from .reading import Dataset


@dataclass(frozen=True, eq=False)
class Analysis:
    """A regression with its description. This is what is saved."""

    formula: str
    decompose: bool
    regression: Regression
    recipe: Recipe
    notes: tuple[str, ...]
    #: Doubts about the data. The regression has its own.
    warnings: tuple[str, ...]
    splits: Mapping[str, SubgroupFits] = field(default_factory=dict)

    @property
    def outcome(self) -> str:
        return self.regression.solution.name

    @property
    def history_columns(self) -> set[int]:
        """The covariate columns of ``history=``, which are those that the formula did not make."""
        fit, made = self.regression.solution, len(self.recipe.variables)
        return {k for k in range(1, fit.width) if fit.columns[k].variable >= made}


@dataclass(frozen=True, eq=False)
class Fitted:
    """An analysis under one variance estimator: what a result is handed, and what reports read."""

    analysis: Analysis
    inference: Inference

    def warnings(self) -> list[str]:
        return [*self.analysis.warnings, *self.inference.warnings()]

    def effects(self, scale: Scale, by: str | None, alpha: float) -> WarnedTable:
        """The effects of the whole experiment, or of each level of a subgroup column."""
        if by is not None:
            return effects_by(find(self.analysis.splits, by), self.inference, scale, alpha)
        found, index = scale.effects(self.inference), self.inference.regression.design.effect_index
        return WarnedTable(found.frame(index, alpha), doubt_messages(found.doubts))


def analyse(formula: str, reading: Dataset, decompose: bool) -> Analysis:
    """Fit a formula's own outcome."""
    check_choice("value of decompose=", decompose, (True, False))
    specification = reading.specification(decompose=bool(decompose))
    regression = fit_regression(reading.pairs, specification)
    splits = {
        column: fit_levels(reading.pairs, subgroups, [specification], second_pass=True)[0]
        for column, subgroups in reading.subgroups.items()
    }
    warnings = (*reading.warnings, *reading.outcome_warnings.get(0, ()))
    notes = tuple(reading.notes)
    analysis = Analysis(
        formula, bool(decompose), regression, reading.recipe, notes, warnings, splits
    )
    if reading.rows is None:  # An engine's table may change, or its connection close.
        regression.release_pairs()
    return analysis


def fit_levels(
    pairs: Pairs, subgroups: Subgroups, specifications: Sequence[Specification], second_pass: bool
) -> list[SubgroupFits]:
    """Fit each specification on each level's units alone, and let go of their pairs."""
    found: list[list[SubgroupFit | NoAnswer]] = [[] for _ in specifications]
    for level in range(len(subgroups.grouping.labels)):
        try:
            own, part = pairs.part(subgroups, level)
        except DesignError as error:
            for levels in found:
                levels.append(NoAnswer(str(error)))
            continue
        for levels, specification in zip(found, specifications, strict=True):
            try:
                regression = fit_regression(own, specification)
            except DesignError as error:
                levels.append(NoAnswer(str(error)))
            else:
                regression.release_pairs(second_pass)
                levels.append(SubgroupFit(part, regression))
    return [SubgroupFits(subgroups, levels) for levels in found]
