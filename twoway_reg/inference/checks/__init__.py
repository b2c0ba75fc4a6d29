"""Four checks that the data look as the declared design says they should. An extension.

A check is some tests, each of which asks whether a side's assignment could have been drawn by the
declared scheme, given something that it should not affect. They read only the design and the sums
of one regression, so they are the same for every reader, and take no pass over the pairs.

- `shares`: no categorical covariate or subgroup has more than its share of an arm.
- `independence`: an id that is on both sides is not in the same arm on both too often.
- `covariates`: no covariate is constant in a cell just because of the assignment.
- `attrition`: the arms lose pairs alike.

`verdict` turns a check's tests into its result, and `chance` has the p-value that they share.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...design.cells import Design, UnitCategory
from ...linalg import Array
from ...regression.solved import Regression
from .attrition import equal_attrition
from .covariates import WholeCovariates, fixed_before_assignment
from .independence import independent_sides
from .shares import equal_shares, two_valued_covariates
from .verdict import Check


@dataclass(frozen=True, eq=False)
class CheckInputs:
    """What the checks need to know of the data, beyond a regression's sums."""

    #: The design as it was randomized, before any unit was left out.
    randomized: Design
    #: For each side, the number in `randomized` of each unit that remains; None if all do.
    remaining: Sequence[Array | None]
    #: The formula's covariates, by their places among the variables.
    covariates: Sequence[int]
    #: The categorical covariates and the subgroups that describe one side's units.
    categories: Sequence[UnitCategory]


def check_design(inputs: CheckInputs, regression: Regression) -> tuple[Check, ...]:
    """Run every check. The outcome plays no part, so any regression of the data will do."""
    covariates = WholeCovariates.of(regression.solution, inputs.covariates)
    fixed, not_fixed = fixed_before_assignment(covariates)

    # A covariate that the assignment decides is no stratum, and needs no second warning.
    categories = []
    for category in (*inputs.categories, *two_valued_covariates(covariates, inputs.categories)):
        if not (category.variables and not_fixed.issuperset(category.variables)):
            categories.append(category)

    independent = independent_sides(inputs.randomized)
    return (
        equal_shares(regression.design, categories),
        independent,
        fixed,
        equal_attrition(inputs.randomized, inputs.remaining, regression, independent.failed),
    )
