"""Simulated power of `refined` at the effect size that `power` reports for 80%.

python benchmarks/planned_power.py [--draws 1500]
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd

from twoway_reg import InferenceWarning, Population, power, simulate

KINDS = ("additive", "noise", "sparse", "heavy")
#: The last two are too large for placebo assignments, so they test the model.
HISTORIES = [
    *itertools.product(KINDS, [(40, 30), (200, 150)]),
    ("additive", (1000, 600)),
    ("heavy", (1000, 600)),
]


def make_history(kind, shape):
    generator = np.random.default_rng([KINDS.index(kind), *shape])
    buyer, seller, pair = (generator.normal(size=s) for s in ((shape[0], 1), shape[1], shape))
    if kind == "sparse":
        index = 0.4 * (buyer + seller) + pair
        return (index > np.quantile(index, 0.95)) * generator.lognormal(size=shape)
    if kind == "heavy":
        return np.exp(0.5 * (buyer + seller) + pair)
    return pair + (kind == "additive") * 0.6 * (buyer + seller)


def measure(y, fraction, draws):
    split = {"buyer_fraction": fraction, "seller_fraction": fraction}
    history = pd.DataFrame(y).rename_axis(index="buyer", columns="seller").stack()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        plan = power(history.rename("y").reset_index(), "y", **split)
    row = {"method": plan.attrs["method"], "warned": bool(caught)}
    three = plan.mde.drop("interaction").to_dict()
    for effects, names in ((three, [*three]), ({"total": plan.mde["interaction"]}, "interaction")):
        population = Population.from_history(y, **effects)
        options = {"cov_type": "refined", "effects": names, "seed": 1, "progress": False}
        found = simulate(population, draws=draws, **options, **split).power["none", "refined"]
        row |= (100 * found).round(1).to_dict()
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=1500)
    draws = parser.parse_args().draws
    rows = {
        (kind, "{}x{}".format(*shape), fraction): measure(
            make_history(kind, shape), fraction, draws
        )
        for (kind, shape), fraction in itertools.product(HISTORIES, (0.1, 0.2, 0.5))
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.rename_axis(["history", "size", "treated"]).to_string())


if __name__ == "__main__":
    main()
