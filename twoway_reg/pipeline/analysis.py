"""From a dataset to a model's state: the regression, and one within each level of any subgroups."""

from __future__ import annotations

from collections.abc import Sequence

from ..design.cells import Subgroups
from ..errors import DesignError, NoAnswer, check_choice
from ..inference.checks import check_design
from ..inference.checks.verdict import warnings_of
from ..inference.subgroups import SubgroupFit, SubgroupFits
from ..pairs.sums import Pairs
from ..regression.fitting import Specification, fit_regression
from .dataset import Dataset
from .states import ModelState


def analyse(formula: str, dataset: Dataset, decompose: bool) -> ModelState:
    """Fit the regression of a dataset's first outcome, which is the left side of `formula`."""
    check_choice("value of decompose=", decompose, (True, False))
    decompose = bool(decompose)
    specification = dataset.specification(decompose=decompose)
    regression = fit_regression(dataset.pairs, specification)
    # The estimator is chosen later, and may be one that needs the second pass.
    [subgroup_fits] = fit_subgroups(dataset, [specification], second_pass=True)
    if dataset.rows is None:  # An engine's table may change, or its connection close.
        regression.release_pairs()
    checks = check_design(dataset.check_inputs, regression)
    return ModelState(
        formula=formula,
        decompose=decompose,
        regression=regression,
        recipe=dataset.recipe,
        notes=tuple(dataset.notes),
        warnings=(*warnings_of(checks), *dataset.warnings, *dataset.warnings_of()),
        subgroup_fits=subgroup_fits,
        checks=checks,
    )


def fit_subgroups(
    dataset: Dataset, specifications: Sequence[Specification], second_pass: bool
) -> list[dict[str, SubgroupFits]]:
    """Fit some specifications within every level of the dataset's subgroup columns.

    Returns, for each specification, its fits by column. They keep no pairs, so `second_pass` says
    whether to take the sums that a sandwich needs while the pairs are still at hand.
    """
    fits: list[dict[str, SubgroupFits]] = [{} for _ in specifications]
    for column, subgroups in dataset.subgroups.items():
        # Levels are the outer loop so that a level's pairs are taken out only once.
        fits_by_level = []
        for level in range(len(subgroups.grouping.labels)):
            fits_by_level.append(
                _fit_level(dataset.pairs, subgroups, level, specifications, second_pass)
            )
        for k, fits_by_column in enumerate(fits):
            levels = [level_fits[k] for level_fits in fits_by_level]
            fits_by_column[column] = SubgroupFits(subgroups, levels)
    return fits


def _fit_level(
    pairs: Pairs,
    subgroups: Subgroups,
    level: int,
    specifications: Sequence[Specification],
    second_pass: bool,
) -> list[SubgroupFit | NoAnswer]:
    """Fit each specification on the pairs of one level's units."""
    try:
        level_pairs, part = pairs.part(subgroups, level)
    except DesignError as error:
        return [NoAnswer(str(error))] * len(specifications)

    fits: list[SubgroupFit | NoAnswer] = []
    for specification in specifications:
        try:
            regression = fit_regression(level_pairs, specification)
        except DesignError as error:
            fits.append(NoAnswer(str(error)))
        else:
            regression.release_pairs(second_pass)
            fits.append(SubgroupFit(part, regression))
    return fits
