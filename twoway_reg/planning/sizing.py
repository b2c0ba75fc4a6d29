"""Size an experiment from past outcomes."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from tqdm import tqdm

from ..design import EFFECTS
from ..errors import DesignError, check_choice, check_fraction, examples, warn
from ..linalg import Array
from ..reduction import FEW_NONZERO
from . import placebo, sensitivity
from .assignment import arm_sizes
from .history import History

FRACTIONS = ("buyer_fraction", "seller_fraction")

_SIGNS = {"increase": 1.0, "decrease": -1.0}
_TOO_SKEWED = 0.2
#: Seconds before the progress bar appears, on a terminal.
_PATIENCE = 3.0

Split = tuple[float, ...]


def power(
    history: Any,
    outcome: str,
    *,
    buyer_fraction: Any = 0.5,
    seller_fraction: Any = 0.5,
    alpha: float = 0.05,
    power: float = 0.8,
    direction: str = "increase",
    **keywords: Any,
) -> pd.DataFrame:
    """Find each effect's standard error and minimum detectable size, from past outcomes.

    The past outcomes stand for all four potential outcomes, which **assumes constant effects**.
    They should cover the experiment's own units, over a period as long as the experiment. The
    analysis is taken to be unadjusted. This function is the package's extension of the paper.

    Parameters
    ----------
    history : DataFrame
        A row per pair, or a sparse log with its rosters. It needs no treatment columns.
    outcome : str
        A column, or an expression such as ``"np.log1p(spend)"``.
    buyer_fraction, seller_fraction : float or list
        The shares treated. With lists, every combination is planned.
    alpha : float
        The level of the two-sided test.
    power : float
        The wanted chance of rejecting.
    direction : {"increase", "decrease"}
        The sign of the effect to detect. It matters for a skewed outcome with unequal arms.
    **keywords
        How to read `history`, as in `TwoSidedOLS.from_formula`: ``buyer_id``, ``seller_id``,
        ``buyers``, ``sellers``, ``absent``, ``duplicates`` and so on.

    Returns
    -------
    DataFrame
        A row per effect; with a list of fractions, per (buyer_fraction, seller_fraction, effect).
        ``std_error`` is exact over all assignments. ``mde`` is the minimum detectable effect with
        ``cov_type="refined"``; the other estimators can have much less power.
        ``relative_se`` and ``relative_mde`` are those over the absolute mean outcome.

    Warns
    -----
    InferenceWarning
        If the outcome is so sparse or so skewed that ``mde`` is only a rough guide.

    Notes
    -----
    ``mde`` comes from 4,000 placebo assignments with a fixed seed, which leaves it an error of
    about 1%. For a large history, or one on an engine, it comes from a model of the refined
    variance instead. ``attrs["method"]`` says which.
    """
    check_fraction("alpha", alpha)
    check_fraction("power", power)
    check_choice("direction", direction, _SIGNS)
    if power <= alpha:
        raise DesignError(
            f"power={power:g} must exceed alpha={alpha:g}, the chance of rejecting when there is "
            "no effect. The usual values are power=0.8 and alpha=0.05."
        )
    given = (buyer_fraction, seller_fraction)
    levels = [_fractions(name, value) for name, value in zip(FRACTIONS, given, strict=True)]
    past = History.read(history, outcome, keywords)
    spread = past.spread()
    designs = {split: arm_sizes(past.shape, split) for split in itertools.product(*levels)}
    active = _affordable(past)
    if active is None:
        cubes = past.cubes()
        draws = (sensitivity.modelled_draws(spread, cubes, sizes) for sizes in designs.values())
        skewed = [
            s for s, n in designs.items() if sensitivity.skewness(spread, cubes, n) > _TOO_SKEWED
        ]
    else:
        draws = (placebo.placebo_draws(active, sizes) for sizes in designs.values())
        skewed = []
    warn(_doubts(past, designs, skewed))

    rows = []
    splits = tqdm(designs.values(), "Splits", leave=False, delay=_PATIENCE, disable=None)
    for sizes, drawn in zip(splits, draws, strict=True):
        for std_error, errors, margins in zip(
            sensitivity.standard_errors(spread, sizes),
            _SIGNS[direction] * drawn.errors,
            drawn.margins(sizes, alpha),
            strict=True,
        ):
            rows.append(
                (std_error, std_error and sensitivity.smallest_effect(errors, margins, power))
            )
    absolute = np.array(rows)
    codes = np.indices([*map(len, levels), len(EFFECTS)]).reshape(3, -1)
    table = pd.DataFrame(
        np.hstack([absolute, absolute / (abs(past.mean) or np.nan)]),
        pd.MultiIndex([*levels, EFFECTS], list(codes), names=[*FRACTIONS, "effect"]),
        pd.Index(["std_error", "mde", "relative_se", "relative_mde"]),
    ).rename_axis(columns="assuming constant effects")
    if not any(pd.api.types.is_list_like(value) for value in given):
        table = table.droplevel(list(FRACTIONS))
    table.attrs.update(
        assumes="constant effects",
        cov_type="refined",
        alpha=float(alpha),
        power=float(power),
        direction=direction,
        method="model" if active is None else "placebo",
        outcome=outcome,
        mean=past.mean,
    )
    return table


def _fractions(name: str, given: Any) -> list[float]:
    """One fraction or several, distinct and in order."""
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    for value in values or [given]:
        check_fraction(name, value)
    # Rounding lets the 0.30000000000000004 of np.arange be looked up as 0.3.
    return sorted({round(float(value), 12) for value in values})


def _affordable(past: History) -> sparse.csr_matrix | None:
    """The active units' outcomes, if placebo assignments on them take only seconds."""
    matrix = past.deviations(placebo.BUDGET)
    if matrix is None:
        return None
    active = matrix[matrix.getnnz(axis=1) > 0][:, matrix.getnnz(axis=0) > 0]
    return active if active.nnz + placebo.UNIT_COST * sum(active.shape) <= placebo.BUDGET else None


def _doubts(past: History, designs: dict[Split, list[Array]], skewed: list[Split]) -> list[str]:
    share = past.pairs.nonzero().sum() / past.pairs.design.pairs
    few = [split for split, n in designs.items() if share * np.outer(*n).min() < FEW_NONZERO]
    reasons = {
        f"the smallest cell expects fewer than {FEW_NONZERO} non-zero outcomes, and a real "
        "effect would come as a few events, not as a constant": few,
        "the outcome's skew carries over to the estimate": skewed,
    }
    return [
        f"With the treated fractions {examples(splits)}, {reason}. std_error is exact, but mde is "
        "a rough guide. Use fractions nearer 0.5, a longer period, or a capped outcome."
        for reason, splits in reasons.items()
        if splits
    ]
