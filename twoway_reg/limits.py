"""Sizes that are refused before anything large is allocated."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

from .errors import DesignError

MAX_ARMS = 50
MAX_COLUMNS = 2000


def check_columns(widths: Mapping[str, int]) -> None:
    """Refuse a regression with too many columns, given how many each term makes."""
    count = sum(widths.values())
    if count > MAX_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        share = f" {widest} alone makes {widths[widest]:,}." if widths[widest] > 1 else ""
        raise DesignError(
            f"The formula makes at least {count:,} regression columns, and the limit is "
            f"{MAX_COLUMNS:,}.{share} Use fewer covariates or levels, or add them without the "
            "treatment interactions."
        )


def check_memory(
    floats: float, what: str, way_out: str, error: type[DesignError] = DesignError
) -> None:
    """Refuse to allocate more than half of the machine's memory."""
    needed = 8 * floats
    if needed > 2**28 and needed > _memory() / 2:
        raise error(
            f"{what} would take {needed / 1e9:,.1f} GB, more than half of this machine's "
            f"memory. {way_out}"
        )


def _memory() -> int:
    """Bytes of memory, or the container's limit if that is lower."""
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=16 * 2**30)
