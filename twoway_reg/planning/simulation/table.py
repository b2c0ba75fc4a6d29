"""Repeat an experiment on a known population, through the same code as a user's fit."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ...covariance import make_estimator
from ...covariance.base import Estimator
from ...design.cells import CELLS, EFFECTS
from ...errors import DesignError, check_choice, check_count, check_fraction, warn
from ...inference.doubts import design_doubts
from ...inference.estimates import Inference
from ...linalg import Array, square_roots
from ...pairs.sums import Pairs
from ...regression.fitting import Specification, fit_regression
from ...regression.regressors import Layout, Regressor
from ...regression.solved import Regression
from ..population import Population, rehearsal
from ..potential_outcomes import theory
from ..potential_outcomes.theory import Adjustment
from ..progress import PATIENCE
from .figures import Answer, Tally

JOINT = "joint"


def simulate(
    population: Population,
    *,
    draws: int = 1000,
    buyer_fraction: Any = None,
    seller_fraction: Any = None,
    adjust: str | Sequence[str] = "none",
    cov_type: Any = "optimized",
    effects: str | Sequence[str] = (*EFFECTS, JOINT),
    alpha: float = 0.05,
    seed: int | None = None,
    progress: bool = True,
    buyer_strata: Any = None,
    seller_strata: Any = None,
    buyer_clusters: Any = None,
    seller_clusters: Any = None,
    blocks: Any = None,
) -> pd.DataFrame:
    """Measure estimates, intervals and tests over repeated assignments of one population.

    Every adjustment and variance estimator sees the same assignments.

    Parameters
    ----------
    population : Population
    draws : int
        The number of assignments.
    buyer_fraction, seller_fraction : float or mapping, optional
        The shares treated: 0.5, or those for which the population was built. A mapping gives each
        stratum, or each block, its own.
    adjust : str or list
        Any of ``"none"``, ``"fisher"``, ``"lin"``, ``"decomposed_fisher"`` and
        ``"decomposed_lin"``. An adjustment uses all of the population's covariates.
    cov_type : str, VarianceEstimator, list or dict
        One or more of what ``fit`` accepts. A dict maps labels of your own to estimators, and
        there ``(cov_type, cov_kwds)`` also serves.
    effects : str or list
        Any of the four effects, and ``"joint"`` for the Wald region of the total effect and the
        two spillovers.
    alpha : float
        One minus the confidence level.
    seed : int, optional
        Fixes the assignments.
    progress : bool
        Whether to show a progress bar once a run has taken three seconds.
    buyer_strata, seller_strata, buyer_clusters, seller_clusters : array or str, optional
        A label for each unit, or the name of one of the population's covariates. Every draw is
        assigned and analysed with them. A population keeps those of its history.
    blocks : pair of arrays or names, optional
        The buyers' blocks and the sellers'. Only pairs within a block count, in the truth too.

    Returns
    -------
    DataFrame
        A row per (adjust, cov_type, effect), with the columns

        - ``truth``, ``bias``, ``sd`` and ``rmse`` of the estimate;
        - ``coverage`` and mean ``length`` of the interval;
        - ``power``, the share of tests that reject no effect;
        - ``ideal_length``, that of a normal interval that knows the true ``sd``;
        - ``warned``, the share of draws in which a fit would warn of the design or of this row;
        - ``failed``, the number of draws with no answer, which the other columns leave out;
        - the Monte Carlo standard error of ``bias`` to ``power``, as ``bias_mcse`` and so on;
        - ``silent_miss``, the share of draws in which the interval misses and nothing warns.

        For ``"joint"``, bias is a Euclidean norm, sd and rmse add over the three effects in
        squares, and length is the geometric mean of the region's three axes.

    Warns
    -----
    InferenceWarning
        If any draw has no answer, with the reason.

    Examples
    --------
    >>> from twoway_reg import gaussian_population, simulate
    >>> population = gaussian_population(40, 30, seed=0)
    >>> table = simulate(population, draws=50, cov_type="guarded", effects="total", seed=1)
    >>> table["truth"].round(2).tolist()
    [4.0]
    """
    if not isinstance(population, Population):
        raise DesignError(
            f"simulate needs a Population, not {type(population).__name__}. To make one from past "
            "outcomes, use Population.from_history."
        )
    check_count("draws", draws, 2)
    check_fraction("alpha", alpha)
    named = [(buyer_strata, buyer_clusters), (seller_strata, seller_clusters)]
    plan = rehearsal(population, (buyer_fraction, seller_fraction), named, blocks)
    covariates = list(population.covariates)
    adjustments = {a: theory.adjustment(a, bool(covariates)) for a in _names("adjust", adjust)}
    estimators = _estimators(cov_type)
    wanted = _names("effects", effects)
    for name in wanted:
        check_choice("effect", name, (*EFFECTS, JOINT))

    question = _Question(wanted, plan.truth, alpha)
    layouts = {name: _layout(covariates, a) for name, a in adjustments.items()}
    tallies = {key: Tally() for key in itertools.product(adjustments, estimators, wanted)}
    drawn = itertools.islice(plan.experiments(seed), draws)
    for pairs in tqdm(drawn, "Assignments", draws, False, delay=PATIENCE, disable=not progress):
        for name, adjustment in adjustments.items():
            regression = _fit(pairs, layouts[name], adjustment)
            for label, estimator in estimators.items():
                for effect, answer in question.answers(regression, estimator).items():
                    tallies[name, label, effect].add(answer)

    warn(_failures(tallies, draws))
    truth = dict(zip(EFFECTS, question.truth, strict=True))
    rows = [{"truth": truth.get(key[2], np.nan)} | t.figures(alpha) for key, t in tallies.items()]
    return pd.DataFrame(rows, _index(list(adjustments), list(estimators), wanted))


@dataclass(frozen=True, eq=False)
class _Question:
    """What to ask of every fit. A string in place of an answer says why there is none."""

    effects: Sequence[str]
    truth: Array
    alpha: float

    def answers(
        self, regression: Regression | str, estimator: Estimator
    ) -> dict[str, Answer | str]:
        if isinstance(regression, str):
            return dict.fromkeys(self.effects, regression)
        try:
            inference = Inference(regression, estimator)
            warned = bool(design_doubts(regression, estimator))
            answers = self._scalars(inference, warned)
        except DesignError as error:
            return dict.fromkeys(self.effects, str(error))
        if JOINT in self.effects:
            answers[JOINT] = self._joint(inference, warned)
        return answers

    def _scalars(self, inference: Inference, warned: bool) -> dict[str, Answer | str]:
        names = [name for name in self.effects if name != JOINT]
        if not names:
            return {}
        at = [EFFECTS.index(name) for name in names]
        found = inference.estimates(inference.effect_rows[at], names)
        doubted = dict(found.doubts)
        answers: dict[str, Answer | str] = {}
        for name, truth, estimate, margin in zip(
            names, self.truth[at], found.estimate, found.half_length(self.alpha), strict=True
        ):
            error = estimate - truth
            # An interval of no length still covers a truth that it misses by round-off.
            covered = abs(error) <= margin + 1e-12 * np.abs(self.truth).max()
            answers[name] = (
                "The estimator has no variance for this effect."
                if np.isnan(margin)
                else Answer(
                    (error,), covered, 2 * margin, abs(estimate) > margin, warned or name in doubted
                )
            )
        return answers

    def _joint(self, inference: Inference, warned: bool) -> Answer | str:
        rows, truth = inference.effect_rows[:3], self.truth[:3]
        try:
            test = inference.wald(rows, truth)
        except DesignError as error:
            return str(error)
        estimate, radius = inference.regression.solution.estimate(rows), test.radius(self.alpha)
        root, whitener = square_roots(test.covariance)
        if root.shape[1] < 3:
            return "The joint covariance matrix is singular: the outcomes vary too little."
        return Answer(
            tuple(estimate - truth),
            test.p_value >= self.alpha,
            2 * radius * np.exp(np.linalg.slogdet(root)[1] / 3),
            bool(np.linalg.norm(estimate @ whitener) > radius),
            warned or bool(test.doubts),
        )


def _layout(covariates: Sequence[str], adjustment: Adjustment) -> Layout:
    """A mean for every cell, and the adjustment's slopes."""
    cells = {f"cell{p}{q}": coding for (p, q), coding in zip(CELLS, np.eye(4), strict=True)}
    regressors = [Regressor(cell, "cell", 0, coding) for cell, coding in cells.items()]
    codings = {0: {}, 1: {"all": np.ones(4)}, 4: cells}[adjustment.slopes]
    for k, name in enumerate(covariates, start=1):
        regressors += [
            Regressor(f"{name}:{at}", name, k, c, len(name)) for at, c in codings.items()
        ]
    return Layout(regressors)


def _fit(pairs: Pairs, layout: Layout, adjustment: Adjustment) -> Regression | str:
    outcome = len(pairs.variables) - 1
    covariates = range(outcome if adjustment.slopes else 0)
    try:
        return fit_regression(
            pairs, Specification(layout, outcome, covariates, decompose=adjustment.decompose)
        )
    except DesignError as error:
        return str(error)


def _names(what: str, given: Any) -> list[str]:
    names = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        hint = " For no adjustment, use 'none'." if what == "adjust" else ""
        raise DesignError(f"{what} must be a name or a list of names, not {given!r}.{hint}")
    return list(dict.fromkeys(names))


def _estimators(cov_type: Any) -> dict[str, Estimator]:
    if isinstance(cov_type, Mapping):
        labelled = {
            label: make_estimator(*given) if isinstance(given, tuple) else make_estimator(given)
            for label, given in cov_type.items()
        }
    else:
        listed = cov_type if isinstance(cov_type, list | tuple) else [cov_type]
        labelled = {estimator.name: estimator for estimator in map(make_estimator, listed)}
        if len(labelled) < len(listed):
            raise DesignError("Two cov_types have one name. Pass a dict from labels to them.")
    if not labelled:
        raise DesignError("cov_type is empty. Name at least one estimator, such as 'guarded'.")
    return labelled


def _index(*levels: Sequence[str]) -> pd.MultiIndex:
    """Every combination in the order asked for, coded so that pandas takes it as sorted."""
    codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
    return pd.MultiIndex(levels, list(codes), names=["adjust", "cov_type", "effect"])


def _failures(tallies: Mapping[tuple[str, str, str], Tally], draws: int) -> list[str]:
    """One message for each regression and estimator that ever had no answer."""
    messages = []
    for (adjust, label), group in itertools.groupby(tallies.items(), lambda item: item[0][:2]):
        failed = {key[2]: tally.reasons for key, tally in group if tally.reasons}
        if failed:
            worst = max(failed.values(), key=len)
            messages.append(
                f"With adjust={adjust!r} and cov_type={label!r}, up to {len(worst):,} of {draws:,} "
                f"draws have no answer for {', '.join(failed)}. The column 'failed' counts them, "
                f"and the others leave them out. The first reason: {worst[0]}"
            )
    return messages
