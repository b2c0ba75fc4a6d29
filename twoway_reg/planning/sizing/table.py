"""Size an experiment from past outcomes."""

from __future__ import annotations

import itertools
import math
import numbers
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ...covariance import make_estimator
from ...design.cells import EFFECTS
from ...design.randomizer import Randomizer
from ...errors import DesignError, check_choice, check_fraction, examples, warn
from ..past import History
from ..randomizers import by_stratum, randomizers
from . import refits, sensitivity
from .planner import Planner

FRACTIONS = ("buyer_fraction", "seller_fraction")

_SIGNS = {"increase": 1.0, "decrease": -1.0}
#: Rounding lets the 0.30000000000000004 of np.arange be looked up as 0.3.
_DIGITS = 12


def power(
    history: Any,
    outcome: str,
    *,
    buyer_fraction: Any = 0.5,
    seller_fraction: Any = 0.5,
    alpha: float = 0.05,
    power: float = 0.8,
    direction: str = "increase",
    cov_type: Any = "refined",
    covariates: str | Sequence[str] = (),
    earlier: Any = None,
    lift: float | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Find each effect's standard error and minimum detectable size, from past outcomes.

    The past outcomes stand for all four potential outcomes, which **assumes constant effects**.
    They should cover the experiment's own units, over a period as long as the experiment. This
    function is the package's extension of the paper.

    Parameters
    ----------
    history : DataFrame
        A row per pair, or a sparse log with its rosters. It needs no treatment columns.
    outcome : str
        A column, or an expression such as ``"np.log1p(spend)"``.
    buyer_fraction, seller_fraction : float, list or mapping
        The shares treated. With lists, every combination is planned. A mapping gives each stratum
        its own share, as in `assign`.
    alpha : float
        The level of the two-sided test.
    power : float
        The wanted chance of rejecting.
    direction : {"increase", "decrease"}
        The sign of the effect to detect. It matters for a skewed outcome with unequal arms.
    cov_type : str or VarianceEstimator
        The variance that the fit will use; we recommend ``"guarded"``. That and ``"refined"`` work
        at any size, and the others on a history that is small enough to refit.
    covariates : str or list
        Columns or terms that the fit will adjust for, each with one slope for all cells.
    earlier : DataFrame, optional
        The period before `history`. It plays the part that ``history=`` will play in the fit.
    lift : float, optional
        An effect as a share of the mean outcome, such as 0.05. It is a fall if it is negative, or
        if `direction` says so.
    **keywords
        How to read `history`, as in `TwoSidedOLS.from_formula`: ``buyers``, ``sellers``,
        ``absent``, ``duplicates`` and so on. They include the design: ``buyer_strata``,
        ``seller_strata``, ``buyer_clusters``, ``seller_clusters`` and ``blocks``.

    Returns
    -------
    DataFrame
        A row per effect; with a list of fractions, per (buyer_fraction, seller_fraction, effect).
        ``std_error`` is the estimate's standard deviation over all assignments, and ``mde`` the
        minimum detectable effect. ``relative_se`` and ``relative_mde`` are those over the absolute
        mean outcome. With `lift`, ``power`` is the chance of detecting it.

    Warns
    -----
    InferenceWarning
        If the outcome is so sparse or so skewed that the figures are only a rough guide.

    Notes
    -----
    ``mde`` and ``power`` come from placebo assignments with a fixed seed, which leaves ``mde`` an
    error of 1% to 2%. For a large history, or one on an engine, they come from a model of the
    variance instead. ``attrs["method"]`` says which.

    ``std_error`` is exact, with strata, blocks and clusters of equal size too. With slopes or
    clusters of uneven size it is that of the placebos or, under the model, a first-order value.

    Examples
    --------
    >>> from twoway_reg import gaussian_population, power
    >>> past = gaussian_population(60, 50, seed=0).sample(seed=0)[["buyer", "seller", "y"]]
    >>> plan = power(past, "y", cov_type="guarded", lift=0.5)
    >>> plan.columns.tolist()
    ['std_error', 'mde', 'relative_se', 'relative_mde', 'power']
    """
    _check_question(alpha, power, direction, lift)
    estimator = make_estimator(cov_type)
    past = History.read(history, outcome, covariates, earlier, keywords)
    given = list(map(by_stratum, past.pairs.design.sides, (buyer_fraction, seller_fraction)))
    fractions = [_fractions(name, value) for name, value in zip(FRACTIONS, given, strict=True)]
    if lift is not None and not past.mean:
        raise DesignError("The mean outcome is zero, so no lift is a share of it. Drop lift=.")
    planner = Planner.of(past, estimator, alpha)
    splits = [randomizers(past.pairs.design, split) for split in itertools.product(*fractions)]
    levels = [
        [_share(randomizer)] if isinstance(own[0], Mapping) else own
        for own, randomizer in zip(fractions, splits[0], strict=True)
    ]

    sign, level = _SIGNS[direction], abs(past.mean) or np.nan
    rows, doubted = [], defaultdict(list)
    bar = tqdm(splits, "Splits", leave=False, delay=refits.PATIENCE, disable=None)
    for sides, label in zip(bar, itertools.product(*levels), strict=True):
        std_errors, draws = planner.plan(sides)
        for doubt in planner.doubts(sides, std_errors, draws):
            doubted[doubt].append(label)
        for std_error, errors, margins in zip(std_errors, *draws, strict=True):
            mde = sensitivity.smallest_effect(sign * errors, margins, power) if std_error else 0.0
            row = {"std_error": std_error, "mde": mde}
            row |= {"relative_se": std_error / level, "relative_mde": mde / level}
            if lift is not None:
                effect = level * (lift if lift < 0 else sign * lift)
                row["power"] = float(sensitivity.rejected(errors, margins, effect))
            rows.append(row)
    warn(past.warnings)
    warn(f"With the treated fractions {examples(at)}, {doubt}" for doubt, at in doubted.items())

    codes = np.indices([*map(len, levels), len(EFFECTS)]).reshape(3, -1)
    index = pd.MultiIndex([*levels, EFFECTS], list(codes), names=[*FRACTIONS, "effect"])
    table = pd.DataFrame(rows, index).rename_axis(columns="assuming constant effects")
    if not any(map(_is_list, given)):
        table = table.droplevel(list(FRACTIONS))
    table.attrs.update(
        assumes="constant effects",
        cov_type=estimator.name,
        alpha=float(alpha),
        power=float(power),
        direction=direction,
        method="model" if planner.modelled else "placebo",
        outcome=outcome,
        mean=past.mean,
    )
    return table


def _check_question(alpha: float, power: float, direction: str, lift: Any) -> None:
    check_fraction("alpha", alpha)
    check_fraction("power", power)
    check_choice("direction", direction, _SIGNS)
    if power <= alpha:
        raise DesignError(
            f"power={power:g} must exceed alpha={alpha:g}, the chance of rejecting when there is "
            "no effect. The usual values are power=0.8 and alpha=0.05."
        )
    number = isinstance(lift, numbers.Real) and not isinstance(lift, bool) and math.isfinite(lift)
    if lift is not None and not number:
        raise DesignError(f"lift must be one number, such as 0.05 for 5%, not {lift!r}.")


def _is_list(given: Any) -> bool:
    return pd.api.types.is_list_like(given) and not isinstance(given, Mapping)


def _fractions(name: str, given: Any) -> list[Any]:
    """One mapping, or one fraction or several, distinct and in order."""
    if isinstance(given, Mapping):
        return [given]
    values = list(given) if _is_list(given) else [given]
    for value in values or [given]:
        if isinstance(value, Mapping):
            raise DesignError(f"{name} takes one mapping at a time. Call power once for each.")
        check_fraction(name, value)
    return sorted({round(float(value), _DIGITS) for value in values})


def _share(randomizer: Randomizer) -> float:
    """The share that is treated, over all strata."""
    return round(float(randomizer.scheme.sizes[0] / randomizer.scheme.sizes.sum()), _DIGITS)
