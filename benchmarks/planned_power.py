"""Simulated power at the effect size that `power` reports for 80%.

    python benchmarks/planned_power.py plain      # refined, with no adjustment
    python benchmarks/planned_power.py earlier    # guarded, adjusted for the period before
    python benchmarks/planned_power.py designs    # the same, with strata, clusters or blocks

The four effects are simulated on the period that was planned on, which tests the calculation. The
column `next` is the total effect one period later, when the outcomes have been drawn afresh.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd

from twoway_reg import InferenceWarning, Population, power, simulate

KINDS = ("additive", "noise", "sparse", "heavy")
#: The correlation of a pair's own part between any two periods. The units' parts do not change.
PERSISTENCE = 0.5


def make_periods(kind, shape):
    """Three periods' outcomes."""
    generator = np.random.default_rng([KINDS.index(kind), *shape])
    buyer, seller, lasting = (generator.normal(size=s) for s in ((shape[0], 1), shape[1], shape))
    for _ in range(3):
        fresh = generator.normal(size=shape)
        pair = PERSISTENCE**0.5 * lasting + (1 - PERSISTENCE) ** 0.5 * fresh
        yield make_outcome(kind, buyer + seller, pair, generator)


def make_history(kind, shape):
    generator = np.random.default_rng([KINDS.index(kind), *shape])
    buyer, seller, pair = (generator.normal(size=s) for s in ((shape[0], 1), shape[1], shape))
    return make_outcome(kind, buyer + seller, pair, generator)


def make_outcome(kind, units, pair, generator):
    if kind == "sparse":
        index = 0.4 * units + pair
        return (index > np.quantile(index, 0.95)) * generator.lognormal(size=pair.shape)
    if kind == "heavy":
        return np.exp(0.5 * units + pair)
    return pair + (kind == "additive") * 0.6 * units


def as_table(y, labels):
    """A row per pair, with a column for each design keyword. Blocks keep their own pairs."""
    buyer, seller = np.indices(y.shape).reshape(2, -1)
    table = pd.DataFrame({"buyer": buyer, "seller": seller, "y": y.ravel()})
    for keyword, own in labels.items():
        if keyword == "blocks":
            table = table.assign(blocks=own[0][buyer])[own[0][buyer] == own[1][seller]]
        else:
            table[keyword] = own[buyer if keyword.startswith("buyer") else seller]
    return table


def measure(periods, fraction, labels, draws):
    """Plan on one period, or on the second of three, and count the rejections."""
    earlier, history, later = periods if len(periods) == 3 else (None, *periods, None)
    shared = {"buyer_fraction": fraction, "seller_fraction": fraction}
    shared["cov_type"] = "refined" if earlier is None else "guarded"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        before = None if earlier is None else as_table(earlier, labels)
        columns = {keyword: keyword for keyword in labels}
        plan = power(as_table(history, labels), "y", earlier=before, **shared, **columns)
    run = partial(simulate, draws=draws, seed=1, progress=False, **shared, **labels)

    def found(y, past, names, **effects):
        # On a complete grid, this adjustment is that of history=.
        covariates, adjust = ({}, "none") if past is None else ({"past": past}, "decomposed_fisher")
        population = Population.from_history(y, covariates=covariates, **effects)
        return (100 * run(population, adjust=adjust, effects=names).power).round(1).tolist()

    three = plan.mde.drop("interaction").to_dict()
    powers = found(history, earlier, [*three], **three)
    powers += found(history, earlier, "interaction", total=plan.mde["interaction"])
    row = {"method": plan.attrs["method"], "warned": bool(caught)}
    row |= dict(zip(("total", "buyer", "seller", "interaction"), powers, strict=True))
    if later is not None:
        [row["next"]] = found(later, history, "total", total=three["total"])
    return row


def plain():
    """The two largest histories are too large for placebo assignments, so they test the model."""
    histories = [*itertools.product(KINDS, [(40, 30), (200, 150)])]
    histories += [("additive", (1000, 600)), ("heavy", (1000, 600))]
    for (kind, shape), fraction in itertools.product(histories, (0.1, 0.2, 0.5)):
        yield kind, [make_history(kind, shape)], fraction, {}


def earlier():
    """The larger size is just too large to refit, so it tests the model."""
    kinds, shapes = ("heavy", "sparse", "additive"), [(640, 480), (120, 90)]
    for shape, kind, fraction in itertools.product(shapes, kinds, (0.1, 0.5)):
        yield kind, [*make_periods(kind, shape)], fraction, {}


def designs():
    periods = [*make_periods("heavy", (120, 90))]
    by_size = [periods[0].mean(axis=axis).argsort().argsort() for axis in (1, 0)]
    studied = {
        "strata": {"buyer_strata": by_size[0] // 30, "seller_strata": by_size[1] // 30},
        "clusters": {"buyer_clusters": np.repeat(np.arange(40), [1, 2, 3, 6] * 10)},
        "blocks": {"blocks": (np.arange(120) % 3, np.arange(90) % 3)},
    }
    for name, labels in studied.items():
        yield f"heavy, {name}", periods, 0.3, labels


def main():
    studies = {study.__name__: study for study in (plain, earlier, designs)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies, nargs="?", default="earlier")
    parser.add_argument("--draws", type=int, default=1500)
    arguments = parser.parse_args()
    for k, (name, periods, fraction, labels) in enumerate(studies[arguments.study]()):
        row = {"history": name, "size": "{}x{}".format(*periods[0].shape), "treated": fraction}
        row |= measure(periods, fraction, labels, arguments.draws)
        for line in [row, row.values()] if k == 0 else [row.values()]:
            first, *rest = map(str, line)
            print(first.ljust(16), *(each.rjust(11) for each in rest), flush=True)


if __name__ == "__main__":
    main()
