"""A randomization test of 1,999 draws at 200 x 150, beside a fit of our own for each draw.

python benchmarks/randomization.py
"""

from functools import partial

import numpy as np
from measure import describe, seconds

from twoway_reg import TwoSidedOLS

DRAWS = 1999


def refit(y, wb, ws):
    rng = np.random.default_rng(0)
    for _ in range(DRAWS):
        TwoSidedOLS.from_matrix(y, rng.permutation(wb), rng.permutation(ws)).fit().effects()


if __name__ == "__main__":
    describe()
    y = np.random.default_rng(0).normal(size=(200, 150))
    wb, ws = np.arange(200) % 2, np.arange(150) % 2
    results = TwoSidedOLS.from_matrix(y, wb, ws).fit()
    effects = ("total", "buyer_spillover")
    tests = [partial(results.randomization_test, effect, DRAWS, seed=0) for effect in effects]
    peer, *times = seconds(partial(refit, y, wb, ws), *tests)
    for effect, ours in zip(effects, times, strict=True):
        print(f"{effect}: {1000 * ours:.0f} ms, refitting {peer:.1f} s, speed-up {peer / ours:.0f}")
