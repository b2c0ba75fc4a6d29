"""Coverage and length of 95% intervals where the paper's conditions are strained.

    python benchmarks/coverage.py [--csv docs/coverage.csv]
    python benchmarks/coverage.py --report docs/coverage.csv

Every setting is screened with a few hundred assignments. Where `refined` covers under 93% for any
effect, it runs again on more, fresh assignments, and those replace its screening figures.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd
from tqdm import tqdm

from twoway_reg import InferenceWarning, Population, simulate

POPULATIONS = ("additive", "noise", "sparse", "heavy")
SHAPES = ((40, 30), (100, 75), (200, 150))
FRACTIONS = (0.1, 0.2, 0.5)
COV_TYPES = ("twoway", "optimized", "refined")
#: Each adjustment's coefficients that only one arm's units inform: its mean and unit-level slopes.
PER_ARM = {"none": 1, "fisher": 1, "lin": 2, "decomposed_fisher": 1, "decomposed_lin": 3}
LEAST_COVERAGE, TOO_LONG = 0.93, 1.5

DESIGN = ["population", "size", "treated"]
COLUMNS = ["draws", "failed", "coverage", "coverage_mcse", "relative_length", "warned"]
SHORT = {"total": "T", "buyer_spillover": "B", "seller_spillover": "S"}
SHORT |= {"interaction": "I", "joint": "J"}


def make_population(kind, shape):
    """Outcomes driven by a buyer's, a seller's and a pair's factor, each with a noisy proxy."""
    generator = np.random.default_rng([POPULATIONS.index(kind), *shape])
    buyer, seller, pair = (generator.normal(size=s) for s in ((shape[0], 1), (1, shape[1]), shape))
    factors = {"x_buyer": buyer, "x_seller": seller, "x_pair": pair + 0.3 * (buyer + seller)}
    covariates = {name: generator.normal(factor, 0.7) for name, factor in factors.items()}
    shifts, lifts = (0.3, 0.1, 0.1, 0.0), (1.3, 1.1, 1.1, 1.0)
    if kind == "additive":
        outcomes = [0.6 * buyer + 0.6 * seller + pair + shift for shift in shifts]
    elif kind == "noise":
        outcomes = [generator.normal(shift, 1.0, shape) for shift in shifts]
    elif kind == "sparse":
        index = 0.4 * buyer + 0.4 * seller + pair
        amounts = (index > np.quantile(index, 0.95)) * generator.lognormal(0.0, 0.5, shape)
        outcomes = [lift * amounts for lift in lifts]
    else:
        outcomes = [lift * np.exp(0.5 * buyer + 0.5 * seller + pair) for lift in lifts]
    return Population(outcomes, covariates)


def run(population, fraction, draws, **options):
    split = {"buyer_fraction": fraction, "seller_fraction": fraction}
    table = simulate(population, draws=draws, progress=False, **split, **options)
    return table.assign(draws=draws, relative_length=table.length / table.ideal_length)[COLUMNS]


def study(screen, confirm):
    tables = {}
    designs = list(itertools.product(POPULATIONS, SHAPES, FRACTIONS))
    for seed, (kind, shape, fraction) in enumerate(tqdm(designs, disable=None)):
        population = make_population(kind, shape)
        adjust = [name for name, used in PER_ARM.items() if fraction * min(shape) >= used + 2]
        table = run(population, fraction, screen, adjust=adjust, cov_type=COV_TYPES, seed=seed)
        refined = table.coverage.xs("refined", level="cov_type")
        low = [name for name in adjust if refined[name].min() < LEAST_COVERAGE]
        if low:
            fresh = len(designs) + seed
            again = run(population, fraction, confirm, adjust=low, cov_type="refined", seed=fresh)
            table.loc[again.index] = again
        tables[kind, "{}x{}".format(*shape), fraction] = table
    return pd.concat(tables, names=DESIGN).reset_index()


def overview(rows):
    return pd.Series(
        {
            "settings": len(rows),
            "median %": f"{100 * rows.coverage.median():.1f}",
            "lowest %": f"{100 * rows.coverage.min():.1f}",
            "under 93%": (rows.coverage < LEAST_COVERAGE).sum(),
            "median length": f"{rows.relative_length.median():.2f}",
            "over 1.5": (rows.relative_length > TOO_LONG).sum(),
        }
    )


def listing(rows, values, spec):
    """A line per design, with the effects at fault and the range of `values`, by adjustment."""
    lines = []
    for (kind, size, treated), design in rows.groupby(DESIGN, sort=False):
        effects = design.effect.map(SHORT).groupby(design.adjust, sort=False).sum()
        where = "; ".join(
            f"{', '.join(names.index)}: {of}" for of, names in effects.groupby(effects)
        )
        extremes = dict.fromkeys(format(v, spec) for v in values[design.index].agg(["min", "max"]))
        lines.append(
            f"{kind:<9}{size:<8}{treated:<5.0%}{'-'.join(extremes):<11}"
            f"{design.warned.mean():<6.0%}{where.replace('decomposed_', 'd_')}"
        )
    return "\n".join(lines) or "None."


def report(table):
    kind = np.where(table.effect == "joint", "joint", "scalar")
    groups = table.groupby([table.population, kind, table.cov_type], sort=False)
    print(pd.DataFrame({key: overview(rows) for key, rows in groups}).T.sort_index().to_string())
    refined = table[table.cov_type == "refined"]
    key = ", ".join(f"{letter} {name}" for name, letter in SHORT.items())
    print(f"\nColumns: population, size, treated, range, draws warned, settings ({key}).")
    low = refined[refined.coverage < LEAST_COVERAGE]
    print(f"\nrefined covers under 93% in {len(low)} of {len(refined)} settings:\n")
    print(listing(low, 100 * low.coverage, ".1f"))
    long = refined[refined.relative_length > TOO_LONG]
    print(f"\nrefined is over {TOO_LONG} times the ideal length in {len(long)} settings:\n")
    print(listing(long, long.relative_length, ".1f"))
    failed = table[table.failed > 0]
    print(f"\nPercentage of draws with no answer, in {len(failed)} settings of any estimator:\n")
    print(
        listing(
            failed.drop_duplicates([*DESIGN, "adjust", "effect"]),
            100 * failed.failed / failed.draws,
            ".1f",
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--screen", type=int, default=400, help="assignments for every setting")
    parser.add_argument("--confirm", type=int, default=1500, help="assignments for the low ones")
    parser.add_argument("--csv", help="write every setting's figures to this file")
    parser.add_argument("--report", help="report on such a file, and run nothing")
    arguments = parser.parse_args()
    if arguments.report:
        report(pd.read_csv(arguments.report))
        return
    # The report lists the draws with no answer.
    warnings.simplefilter("ignore", InferenceWarning)
    start = time.perf_counter()
    table = study(arguments.screen, arguments.confirm).round(4)
    if arguments.csv:
        table.to_csv(arguments.csv, index=False)
    report(table)
    print(f"\n{time.perf_counter() - start:.0f} seconds.")


if __name__ == "__main__":
    main()
