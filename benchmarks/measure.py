"""Timing and memory measurements that the benchmarks share."""

import platform
import resource
import sys
import time
import tracemalloc
from importlib.metadata import version
from os import cpu_count


def seconds(call, budget=2.0, least=3):
    """The median time of a call, over at least `least` runs and about `budget` seconds."""
    times = []
    while len(times) < least or sum(times) < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2]


def extra_bytes(call):
    """The peak of what a call allocates through Python and NumPy."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def process_peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def describe(*packages):
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", *packages))
    machine = f"{cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {versions}\n")
