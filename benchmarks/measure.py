"""Timing and memory measurements that the benchmarks share."""

import gc
import itertools
import multiprocessing
import platform
import resource
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from os import cpu_count

import numpy as np


def seconds(*calls, budget=5.0, least=3):
    """The median time of each call, over at least `least` rounds and about `budget` seconds.

    The calls take turns, so that a busy moment on the machine slows them all. A turn repeats its
    call for at least a tenth of a second.
    """
    times = [[] for _ in calls]
    for done in itertools.count():
        if done >= least and sum(map(sum, times)) >= budget:
            break
        for call, own in zip(calls, times, strict=True):
            gc.collect()  # A peer's finished fits can hold gigabytes in reference cycles.
            turn = time.perf_counter()
            while (start := time.perf_counter()) < turn + 0.1:
                call()
                own.append(time.perf_counter() - start)
    return np.array([np.median(own) for own in times])


def extra_bytes(call):
    """The peak of what a call allocates through Python and NumPy."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def grown_bytes(call):
    """The most that the process grows during a call. This counts an engine's memory too."""
    import psutil

    gc.collect()
    process = psutil.Process()
    sizes = [process.memory_info().rss]
    done = threading.Event()

    def watch():
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    call()
    done.set()
    watcher.join()
    return max(sizes) - sizes[0]


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def process_peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def describe(*packages):
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", *packages))
    machine = f"{cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {versions}\n")
