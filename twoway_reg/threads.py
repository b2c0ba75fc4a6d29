"""Share large pieces of NumPy work between the processor's cores.

NumPy releases Python's lock inside its loops, so plain threads are enough. BLAS, the library
behind matrix products, has threads too, and is held to one while this module's threads run.
"""

from __future__ import annotations

import math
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
_MOST_THREADS = 4
#: Held by the one caller that has limited BLAS's threads.
_BLAS_LOCK = threading.Lock()


def in_parallel(
    work: Callable[[T], R], pieces: Sequence[T], numbers: int, most: int = _MOST_THREADS
) -> list[R]:
    """Do the work on each piece, and return the results in order.

    `numbers` says how much data there is in all, and `most` caps the threads. The caller cuts the
    pieces without regard to the number of threads, so that every machine gives the same result.
    """
    if numbers < _WORTH_IT or len(pieces) <= 1:
        return [work(piece) for piece in pieces]
    # A new thread does not inherit the caller's handling of floating-point errors.
    error_settings = np.geterr()

    def run(piece: T) -> R:
        with np.errstate(**error_settings):
            return work(piece)

    threads = min(_allowed(), most)
    with _serial_blas(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, pieces))


def in_stripes(work: Callable[[slice], R], length: int, numbers: int) -> list[R]:
    """Do the work on a few slices that cover `length` rows, or on one if there is little to do."""
    count = _MOST_THREADS if numbers >= _WORTH_IT else 1
    rows_in_stripe = max(math.ceil(length / count), 1)
    stripes = cut(slice(0, length), rows_in_stripe)
    return in_parallel(work, stripes, numbers)


def cut(whole: slice, size: int) -> list[slice]:
    """Cut a slice into consecutive slices of `size` rows. The last may be shorter."""
    starts = range(whole.start, whole.stop, size)
    return [slice(start, min(start + size, whole.stop)) for start in starts]


@contextmanager
def _serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, so that it does not compete with the pool's threads."""
    # The limit applies to the whole process. If another caller has set it, that caller lifts it.
    if not _BLAS_LOCK.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _BLAS_LOCK.release()


@cache
def _libraries() -> ThreadpoolController:
    """Find the BLAS libraries that are loaded. The search is slow, so it is made once."""
    return ThreadpoolController()


def _allowed() -> int:
    """Return how many threads to start: one for each core, or fewer if OMP_NUM_THREADS says so."""
    threads = min(_cores(), _MOST_THREADS)
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit():
        threads = min(threads, int(limit))
    return max(threads, 1)


def _cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
