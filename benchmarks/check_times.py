"""What the checks of the design add to the time of the other benchmarks' fits.

    python benchmarks/check_times.py

Each line is the time inside the checks, over the time of the rest of the same calls.
"""

import itertools
import time
import warnings
from functools import partial

import logs
import numpy as np
from against_release import grid_calls, log_calls
from measure import describe

from twoway_reg import TwoSidedOLS
from twoway_reg.inference.checks import check_design
from twoway_reg.pipeline import analysis, scorecard_fit

LEAST_CALLS = 5
BUDGET = 2.0


def calls_with_much_to_check():
    """A log with text ids, a category, a dummy and missing values."""
    log = logs.make_log(10**5, 10**4, 10**6)
    rosters = logs.make_rosters(10**5, 10**4)
    rng = np.random.default_rng(0)
    buyers = rosters["buyers"]
    buyers["region"] = rng.integers(10, size=len(buyers))
    buyers["member"] = 1.0 * (rng.random(len(buyers)) < 0.2)
    buyers.loc[::100, "tenure"] = np.nan
    for side in ("buyer", "seller"):
        for table in (log, rosters[f"{side}s"]):
            table[side] = "u" + table[side].astype(str)

    def analyse(formula):
        model = TwoSidedOLS.from_formula(formula, log, missing="drop", **logs.LOG, **rosters)
        return model.fit("guarded").effects()

    formula = "y ~ C(wb)*C(ws) + tenure + member + C(region)"
    yield "1,000,000 events, with something for every check", partial(analyse, formula)


def added_share(call):
    """The median time in the checks, over the median time outside them."""
    inside = []
    outside = []

    def timed(*arguments):
        start = time.perf_counter()
        checks = check_design(*arguments)
        inside.append(time.perf_counter() - start)
        return checks

    analysis.check_design = scorecard_fit.check_design = timed
    while len(outside) < LEAST_CALLS or sum(outside) < BUDGET:
        start = time.perf_counter()
        call()
        outside.append(time.perf_counter() - start - inside[-1])
    return np.median(inside) / np.median(outside)


if __name__ == "__main__":
    describe()
    warnings.simplefilter("ignore")
    for name, call in itertools.chain(
        grid_calls(None), log_calls(None), calls_with_much_to_check()
    ):
        print(f"{name}: {added_share(call):.1%}", flush=True)
