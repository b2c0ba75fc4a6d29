"""Share large pieces of NumPy work between the processor's cores."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

#: Below this many numbers, starting threads costs more than it saves.
_WORTH_IT = 2**21
#: The work is bound by memory, so more threads than this gain nothing.
_MOST = 4
_LIMITING = threading.Lock()


def in_parallel(
    work: Callable[[T], R], pieces: Sequence[T], numbers: int, most: int = _MOST
) -> list[R]:
    """Do the work on each piece, and return the results in order.

    `numbers` says how much data there is in all. The caller cuts the pieces without regard to the
    number of threads, so that no result depends on it.
    """
    if numbers < _WORTH_IT or len(pieces) <= 1:
        return [work(piece) for piece in pieces]
    settings = np.geterr()

    def run(piece: T) -> R:
        with np.errstate(**settings):
            return work(piece)

    with _serial_blas(), ThreadPoolExecutor(min(_allowed(), most)) as pool:
        return list(pool.map(run, pieces))


def in_stripes(work: Callable[[slice], R], length: int, numbers: int) -> list[R]:
    """Do the work on a few slices that cover `length` rows, or on one if there is little to do."""
    step = max(-(-length // _MOST) if numbers >= _WORTH_IT else length, 1)
    stripes = [slice(start, min(start + step, length)) for start in range(0, length, step)]
    return in_parallel(work, stripes, numbers)


@contextmanager
def _serial_blas() -> Iterator[None]:
    """Keep BLAS's own threads from competing with ours. The setting is the whole process's."""
    if not _LIMITING.acquire(blocking=False):  # Whoever set the limit will also lift it.
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _allowed() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores or 1, int(limit) if limit.isdigit() else _MOST, _MOST) or 1
