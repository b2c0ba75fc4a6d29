"""What a model and a result keep, behind the public classes. Reports and storage read these.

A `ModelState` does not depend on the variance estimator, so all the results of one model share it.
A `ResultState` adds the estimator. Neither holds the user's tables.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..design.cells import Design
from ..errors import check_choice
from ..formula.logarithms import share_of_logarithm
from ..formula.recipe import Recipe
from ..inference import subgroups
from ..inference.checks.verdict import Check
from ..inference.dominant_units import dominant_unit_warnings
from ..inference.doubts import RefusedTable, WarnedTable, doubt_messages
from ..inference.effects import Scale, cell_means
from ..inference.estimates import Inference
from ..inference.launch import launch_table
from ..inference.lifts import lifts_table, log_lifts
from ..regression.solved import Regression


@dataclass(frozen=True, eq=False)
class ModelState:
    """All that a model keeps and saves: a solved regression, and what is needed to describe it."""

    formula: str
    decompose: bool
    regression: Regression
    #: How to make the covariate columns again, for predictions on new rows.
    recipe: Recipe
    #: Remarks on how the data were read, for the summary.
    notes: tuple[str, ...]
    #: Doubts about the data. Those about the regression are in ``regression.warnings``.
    warnings: tuple[str, ...]
    #: For each column named in ``subgroups=``, the regressions within its levels.
    subgroup_fits: Mapping[str, subgroups.SubgroupFits]
    #: The checks of the design. A scorecard keeps its own, and its metrics have none.
    checks: tuple[Check, ...] = ()

    @property
    def design(self) -> Design:
        return self.regression.design

    @property
    def subgroup_designs(self) -> list[Design]:
        """The design of each subgroup that has a fit."""
        designs = []
        for fits in self.subgroup_fits.values():
            for level in fits.levels:
                if isinstance(level, subgroups.SubgroupFit):
                    designs.append(level.part.design)
        return designs

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self.regression.solution.name

    @property
    def history_columns(self) -> set[int]:
        """The places of the covariate columns that ``history=`` added.

        Their variables are numbered after all of those that the formula made.
        """
        solution = self.regression.solution
        formula_variables = len(self.recipe.variables)
        covariates = range(1, solution.width)
        return {k for k in covariates if solution.columns[k].variable >= formula_variables}


@dataclass(frozen=True, eq=False)
class ResultState:
    """A model under one variance estimator: the state of a result, or of a scorecard's metric."""

    model: ModelState
    inference: Inference

    @property
    def regression(self) -> Regression:
        return self.model.regression

    @property
    def design(self) -> Design:
        return self.model.design

    def warnings(self) -> list[str]:
        """Return every warning about the data, the regression and the effects' intervals."""
        inference = self.inference
        return [*self.model.warnings, *inference.warnings(), *dominant_unit_warnings(inference)]

    def effects(self, scale: Scale, by: str | None, alpha: float) -> WarnedTable:
        """Tabulate the effects in the whole experiment, or in each level of the column `by`."""
        table = self._tabulate(scale.table, by, alpha)
        return self._of_shares(table) if scale.relative else table

    def lifts(self, by: str | None, alpha: float) -> WarnedTable:
        """Tabulate the lifts in the whole experiment, or in each level of the column `by`."""
        return self._of_shares(self._tabulate(lifts_table, by, alpha))

    def launch(self, alpha: float) -> WarnedTable:
        """Tabulate the lift of a full launch, and those of the two one-sided tests."""
        return self._of_shares(launch_table(self.inference, alpha))

    def lifts_and_launch(self, alpha: float) -> tuple[WarnedTable, WarnedTable]:
        """Make both tables from one set of log lifts, which are too large to keep."""
        logs = log_lifts(self.inference)
        lifts = self._of_shares(lifts_table(self.inference, alpha, logs))
        launch = self._of_shares(launch_table(self.inference, alpha, logs))
        return lifts, launch

    def cell_means(self, alpha: float) -> WarnedTable:
        """Tabulate the adjusted mean of each cell."""
        means = cell_means(self.inference)
        table = means.frame(self.design.cell_index, alpha)
        return WarnedTable(table, doubt_messages(means.doubts))

    def subgroup_test(self, by: str, relative: bool) -> WarnedTable:
        """Test that each effect, or each lift, is the same in every level of the column `by`."""
        check_choice("value of relative=", relative, (True, False))
        fits = subgroups.find(self.model.subgroup_fits, by)
        table = subgroups.subgroup_test(fits, self.inference, relative)
        return self._of_shares(table) if relative else table

    def share_warnings(self) -> list[str]:
        """Return the warnings that go with any lift or relative effect of this outcome."""
        numerator = self.regression.solution.outcomes[0]
        return share_of_logarithm(numerator.name)

    def _of_shares(self, warned: WarnedTable) -> WarnedTable:
        """Add `share_warnings` to a table. A refusal keeps them in its one reason."""
        if isinstance(warned, RefusedTable):
            reason = " ".join([*warned.warnings, *self.share_warnings()])
            return RefusedTable(warned.table, [reason])
        return WarnedTable(warned.table, [*self.share_warnings(), *warned.warnings])

    def _tabulate(self, tabulate: subgroups.Tabulate, by: str | None, alpha: float) -> WarnedTable:
        if by is None:
            return tabulate(self.inference, alpha)
        fits = subgroups.find(self.model.subgroup_fits, by)
        return subgroups.table_by(fits, self.inference, tabulate, alpha)


def result_states(results: Iterable[Any]) -> list[ResultState] | None:
    """Return the state of each of a user's results, or None if anything else is among them.

    This is how reports reach a result's private ``_state``. They lie below the class of results,
    and cannot import it.
    """
    states = []
    for result in results:
        state = getattr(result, "_state", None)
        if not isinstance(state, ResultState):
            return None
        states.append(state)
    return states
