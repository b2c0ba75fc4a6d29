"""Refuse a problem that is too large, before anything large is allocated for it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from .errors import DesignError

#: The most arms that one side may have.
MAX_ARMS = 50
#: The most columns that a regression may have.
MAX_COLUMNS = 2000
#: The most metrics that a scorecard may have on an engine.
MAX_METRICS_ON_ENGINE = 1000
#: The most outcomes that an engine may have to evaluate in one scan, beside those that it sums.
_MOST_UNSUMMED_OUTCOMES = 60
#: On an engine, a term can nest at least this many logs, caps, divisions and the like.
MAX_NESTING_ON_ENGINE = 40
#: The most looks that a scorecard may plan.
MAX_LOOKS = 1000
#: The most assignments that a randomization test may try, and the most that `simulate` may.
MAX_TEST_DRAWS = 100_000_000
MAX_SIMULATED_DRAWS = 10_000_000
#: A term can chain at least this many operations in memory, and at least the second number in an
#: event term or on an engine. Python's limit on recursion decides how many more.
LONGEST_CHAIN = 2500
LONGEST_TRANSLATED_CHAIN = 150

_BYTES_PER_FLOAT = 8
#: An allocation of up to this many bytes is allowed without asking the system for its memory.
_ALWAYS_ALLOWED = 2**28
#: The bytes of memory that a machine is taken to have if it does not say.
_ASSUMED_MEMORY = 16 * 2**30


def check_columns(widths: Mapping[str, int]) -> None:
    """Refuse a regression with too many columns, given how many each term makes."""
    count = sum(widths.values())
    if count <= MAX_COLUMNS:
        return
    widest = max(widths, key=lambda term: widths[term])
    culprit = ""
    if widths[widest] > 1:
        culprit = f" {widest} alone makes {widths[widest]:,}."
    raise DesignError(
        f"The formula makes at least {count:,} regression columns, and the limit is "
        f"{MAX_COLUMNS:,}.{culprit} Use fewer covariates or levels, or add them without the "
        "treatment interactions."
    )


def check_metrics_on_engine(count: int) -> None:
    """Refuse a scorecard with too many metrics for an engine."""
    if count > MAX_METRICS_ON_ENGINE:
        raise DesignError(
            f"The scorecard has {count:,} metrics, and on an engine the limit is "
            f"{MAX_METRICS_ON_ENGINE:,}. Divide them among several scorecards, and correct their "
            "p-values together with statsmodels' multipletests."
        )


def check_outcomes_in_one_scan(count: int) -> None:
    """Refuse a wide scorecard whose every scan would have to evaluate too many of its metrics."""
    if count > _MOST_UNSUMMED_OUTCOMES:
        raise DesignError(
            f"{count:,} metrics fill in some missing values and leave others, and very many pairs "
            f"are dropped. On an engine, the limit is then {_MOST_UNSUMMED_OUTCOMES} such metrics. "
            "Fill in or filter out the missing values in the engine, or divide the metrics among "
            "several scorecards."
        )


def check_nesting_on_engine(levels: int) -> None:
    """Refuse a term that an engine would have to compute in too many steps, one after another."""
    if levels > MAX_NESTING_ON_ENGINE:
        raise DesignError(
            f"A term nests more than {MAX_NESTING_ON_ENGINE} logs, roots, caps, divisions or "
            "comparisons within each other, which is the limit on an engine. Compute the inner "
            "part as a column in the engine. Outside sum_of and count, add up each pair's rows "
            "first."
        )


def check_draws(draws: int, most: int) -> None:
    """Refuse to try more than `most` assignments."""
    if draws > most:
        raise DesignError(
            f"draws= asks for {draws:,} assignments, and the limit is {most:,}. With draws=10_000, "
            "a p-value or a coverage already has a Monte Carlo error of at most 0.005."
        )


@contextlib.contextmanager
def refusing_deep_terms() -> Iterator[None]:
    """Refuse a term that is nested too deeply for Python to parse, or for an engine to be given."""
    try:
        yield
    except RecursionError:
        raise DesignError(
            f"A term chains too many operations. The limit is about {LONGEST_CHAIN:,}, and about "
            f"{LONGEST_TRANSLATED_CHAIN:,} within sum_of or count, or on an engine. Compute it as "
            "a column of the data, or group a long sum in parentheses, as in (a + b) + (c + d)."
        ) from None


def check_memory(
    floats: float, what: str, way_out: str, error: type[DesignError] = DesignError
) -> None:
    """Refuse to allocate more than half of the machine's memory.

    `what` names the `floats` in the message, and `way_out` says how to need fewer.
    """
    needed = _BYTES_PER_FLOAT * floats
    if needed > _ALWAYS_ALLOWED and needed > _memory() / 2:
        raise error(
            f"{what} would take {needed / 1e9:,.1f} GB, more than half of this machine's "
            f"memory. {way_out}"
        )


def _memory() -> int:
    """Return the machine's bytes of memory, or the container's limit if that is lower."""
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=_ASSUMED_MEMORY)
