"""Turn the answers of many draws into figures with Monte Carlo errors."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ...linalg import Array, ratio

_FIGURES = ("bias", "sd", "rmse", "coverage", "length", "power")


@dataclass(frozen=True, slots=True)
class Answer:
    """What one draw says of one effect, or of several at once."""

    errors: tuple[float, ...]
    covered: bool
    length: float
    rejected: bool
    warned: bool


@dataclass(frozen=True)
class Tally:
    """The answers so far, and the reason for each draw that had none."""

    answers: list[Answer] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)

    def add(self, answer: Answer | str) -> None:
        if isinstance(answer, str):
            self.reasons.append(answer)
        else:
            self.answers.append(answer)

    def figures(self, alpha: float) -> dict[str, float]:
        """One row of the table that `simulate` returns. It takes two answers to make a figure."""
        enough = len(self.answers) > 1
        pairs = self._with_errors() if enough else [(np.nan, np.nan)] * len(_FIGURES)
        silent = [not (answer.covered or answer.warned) for answer in self.answers]
        named = dict(zip(_FIGURES, pairs, strict=True))
        return {
            **{name: value for name, (value, _) in named.items()},
            "ideal_length": self._ideal_length(alpha) if enough else np.nan,
            "warned": float(np.mean([a.warned for a in self.answers])) if enough else np.nan,
            "failed": len(self.reasons),
            **{f"{name}_mcse": error for name, (_, error) in named.items()},
            "silent_miss": float(np.mean(silent)) if enough else np.nan,
        }

    def _ideal_length(self, alpha: float) -> float:
        """The length of the normal interval, or region, that knows the estimate's covariance."""
        errors = np.array([answer.errors for answer in self.answers])
        rank = errors.shape[1]
        log_volume = np.linalg.slogdet(np.atleast_2d(np.cov(errors.T)))[1]
        return float(2 * np.sqrt(special.chdtri(rank, alpha) * np.exp(log_volume / rank)))

    def _with_errors(self) -> list[tuple[float, float]]:
        errors = np.array([answer.errors for answer in self.answers])
        draws, bias = len(errors), errors.mean(axis=0)
        sd = _root_mean(((errors - bias) ** 2).sum(axis=1) * draws / (draws - 1))
        rest = np.array([(a.covered, a.length, a.rejected) for a in self.answers], dtype=float)
        return [
            (float(bias[0] if len(bias) == 1 else np.linalg.norm(bias)), sd[0] / draws**0.5),
            sd,
            _root_mean((errors**2).sum(axis=1)),
            *(_mean(column) for column in rest.T),
        ]


def _mean(values: Array) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def _root_mean(squares: Array) -> tuple[float, float]:
    """The root of a mean, with its error by the delta method."""
    mean, error = _mean(squares)
    return mean**0.5, float(ratio(error, 2 * mean**0.5))
