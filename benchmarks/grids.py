"""From a DataFrame to two-way clustered effects, beside statsmodels and pyfixest.

    python benchmarks/grids.py [BUYERSxSELLERS ...] [--csv FILE]

All three get the same formula, with numeric treatments, which is the peers' fastest form. The
peers get covariates that are already centred. twoway_reg runs all of its checks. The standard
errors of all three must agree.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.formula.api as smf
from measure import describe, extra_bytes, seconds

from twoway_reg import TwoSidedOLS

COVARIATES = ["x1", "x2", "x3", "x4"]
FORMULAS = {
    "saturated": "y ~ wb*ws",
    "Fisher": "y ~ wb*ws + x1 + x2 + x3 + x4",
    "Lin": "y ~ wb*ws*(x1 + x2 + x3 + x4)",
}


def make_grid(buyers, sellers):
    rng = np.random.default_rng(0)
    buyer, seller = np.indices((buyers, sellers)).reshape(2, -1)
    wb, ws = (rng.permutation(units) % 2 for units in (buyers, sellers))
    data = pd.DataFrame({"buyer": buyer, "seller": seller, "wb": wb[buyer], "ws": ws[seller]})
    for name in COVARIATES:
        x = (
            rng.normal(size=buyers)[buyer]
            + rng.normal(size=sellers)[seller]
            + rng.normal(size=len(data))
        )
        data[name] = x - x.mean()
    data["y"] = data.eval("x1 + wb*x2 + ws*x3 + wb*ws*(1 + x4)") + rng.normal(size=buyers)[buyer]
    return data


def ours(formula, data):
    return TwoSidedOLS.from_formula(formula, data).fit("twoway").effects()["std_error"].iloc[1]


def with_statsmodels(formula, data):
    keywords = {"groups": data[["buyer", "seller"]].to_numpy(), "use_correction": False}
    return smf.ols(formula, data).fit(cov_type="cluster", cov_kwds=keywords).bse["wb"]


def with_pyfixest(formula, data):
    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    return pyfixest.feols(formula, data, vcov={"CRV1": "buyer+seller"}, ssc=plain).se()["wb"]


def compare(formula, data):
    methods, errors = (ours, with_statsmodels, with_pyfixest), {}

    def run(method):
        errors[method] = method(formula, data)

    times = dict(zip(methods, seconds(*(partial(run, method) for method in methods)), strict=True))
    np.testing.assert_allclose(list(errors.values()), errors[ours], rtol=1e-6)
    used = data.drop(columns=[name for name in COVARIATES if name not in formula])
    return {
        "ours (ms)": 1000 * times[ours],
        "statsmodels (ms)": 1000 * times[with_statsmodels],
        "pyfixest (ms)": 1000 * times[with_pyfixest],
        "speed-up": min(times[with_statsmodels], times[with_pyfixest]) / times[ours],
        "memory / columns": extra_bytes(partial(ours, formula, data))
        / used.memory_usage(index=False).sum(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", nargs="*", default=["200x150", "1000x1000", "2000x2000"])
    parser.add_argument("--csv", help="put the figures in this file")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    describe("statsmodels", "pyfixest")
    for method in (ours, with_statsmodels, with_pyfixest):  # Imports and compilation do not count.
        method(FORMULAS["Lin"], make_grid(40, 30))
    rows = []
    for size in arguments.sizes:
        data = make_grid(*map(int, size.split("x")))
        shuffled = data.sample(frac=1, random_state=0).reset_index(drop=True)
        for name, formula in FORMULAS.items():
            for order, frame in (("sorted", data), ("shuffled", shuffled)):
                row = {"pairs": len(data), "model": name, "rows": order}
                rows.append(row | compare(formula, frame))
        table = pd.DataFrame(rows).round(1)
        print(table[table.pairs == len(data)].to_string(index=False), flush=True)
        if arguments.csv:
            table.to_csv(arguments.csv, index=False)


if __name__ == "__main__":
    main()
