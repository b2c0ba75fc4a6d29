"""Reproduce the three simulation tables of Tian, Liu, Shi and Ding, beside the printed values.

    python benchmarks/paper_tables.py [--draws 5000] [--processes 2] [--csv FILE]

The paper does not give its populations' seeds, so ours are different draws of the same designs.
The script also measures how much that matters, and how often a fit warns on these designs.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from twoway_reg import gaussian_population, marketplace_population, simulate

DESIGNS = ("gaussian", "marketplace")
FRACTIONS = (0.1, 0.2, 0.5)
COV_TYPES = ("twoway", "optimized", "liu", "sudijono", "masoero")
ADJUSTMENTS = ("none", "fisher", "lin")
EFFECT = "buyer_spillover"
POPULATION_SEED, ASSIGNMENT_SEED = 0, 1
OTHER_POPULATIONS = 200

# Coverage and length; a row per fraction, a column per cov_type.
PRINTED_VARIANCES = {
    "gaussian": [
        [(96.5, 1.959), (95.2, 1.848), (95.4, 1.868), (95.6, 1.894), (99.2, 2.464)],
        [(98.3, 1.434), (96.3, 1.238), (96.7, 1.258), (97.0, 1.293), (98.8, 1.536)],
        [(99.3, 1.370), (97.2, 1.138), (97.6, 1.169), (98.2, 1.223), (98.5, 1.253)],
    ],
    "marketplace": [
        [(96.7, 0.475), (95.2, 0.441), (95.2, 0.444), (95.8, 0.453), (98.9, 0.582)],
        [(98.4, 0.386), (95.9, 0.332), (96.2, 0.336), (96.8, 0.348), (98.8, 0.409)],
        [(99.1, 0.361), (97.3, 0.301), (97.5, 0.306), (98.1, 0.321), (98.3, 0.326)],
    ],
}
# 100 x bias, SD, RMSE, length and coverage; a row per design and adjustment.
PRINTED_ADJUSTMENTS = {
    EFFECT: [
        (0.949, 0.293, 0.293, 1.434, 98.3),
        (0.739, 0.272, 0.272, 1.373, 98.8),
        (0.271, 0.175, 0.175, 0.826, 98.2),
        (-0.049, 0.080, 0.080, 0.386, 98.4),
        (-0.058, 0.079, 0.079, 0.383, 98.4),
        (-0.024, 0.079, 0.079, 0.381, 98.3),
    ],
    "joint": [
        (1.512, 0.579, 0.579, 1.933, 96.1),
        (1.118, 0.478, 0.478, 1.713, 96.8),
        (0.495, 0.350, 0.350, 1.117, 94.5),
        (0.186, 0.179, 0.179, 0.578, 95.7),
        (0.185, 0.175, 0.175, 0.572, 95.7),
        (0.197, 0.171, 0.171, 0.558, 95.6),
    ],
}


def split(fraction):
    return {"buyer_fraction": fraction, "seller_fraction": fraction}


def population(design, fraction, seed=POPULATION_SEED):
    if design == "gaussian":
        return gaussian_population(seed=seed)
    return marketplace_population(seed=seed, **split(fraction))


def run(design, fraction, **options):
    units = population(design, fraction)
    return simulate(units, seed=ASSIGNMENT_SEED, progress=False, **split(fraction), **options)


def submit(pool, fractions, **options):
    return {(d, f): pool.submit(run, d, f, **options) for d in DESIGNS for f in fractions}


def gather(jobs):
    table = pd.concat({key: job.result() for key, job in jobs.items()}, names=["design", "treated"])
    table[["coverage", "coverage_mcse", "bias", "bias_mcse"]] *= 100
    return table


def beside(ours, printed, digits):
    return [f"{a:.{digits}f} ({b:.{digits}f})" for a, b in zip(ours, printed, strict=True)]


def with_printed(ours, printed):
    """Our figures, with the paper's beside them."""
    theirs = {f"printed_{name}": np.asarray(printed[name]) for name in printed}
    return ours[list(printed)].assign(**theirs)


def show(title, table, *notes):
    print(f"\n{title}\n\n{table.to_string()}\n", *notes, sep="\n")


def gaps(ours, coverage, length):
    return (
        f"Largest gaps: coverage {np.abs(ours.coverage - coverage).max():.1f} points, "
        f"length {np.abs(ours.length / length - 1).max():.1%}. Largest Monte Carlo errors: "
        f"coverage {ours.coverage_mcse.max():.2f}, 100 x bias {ours.bias_mcse.max():.2f}. "
        f"Draws with no answer: {ours.failed.sum()}."
    )


def show_variances(results):
    ours = results.droplevel(["adjust", "effect"])
    coverage, length = np.reshape([PRINTED_VARIANCES[d] for d in DESIGNS], (-1, 2)).T
    ratios = [
        (lengths / lengths[:, [COV_TYPES.index("optimized")]]).ravel()
        for lengths in np.reshape([ours.length, length], (2, -1, len(COV_TYPES)))
    ]
    columns = {
        "coverage": beside(ours.coverage, coverage, 1),
        "length": beside(ours.length, length, 3),
        "over optimized": beside(*ratios, 3),
    }
    show(
        "Variance estimators for the buyer spillover: ours (printed)",
        pd.DataFrame(columns, ours.index),
        gaps(ours, coverage, length),
        f"Largest gap in a ratio of lengths: {np.abs(ratios[0] / ratios[1] - 1).max():.1%}.",
    )
    return with_printed(results, {"coverage": coverage, "length": length})


def show_adjustments(title, results, effect):
    ours = results.xs(effect, level="effect").droplevel(["treated", "cov_type"])
    digits = {"bias": 3, "sd": 3, "rmse": 3, "length": 3, "coverage": 1}
    printed = pd.DataFrame(PRINTED_ADJUSTMENTS[effect], ours.index, list(digits))
    columns = {name: beside(ours[name], printed[name], n) for name, n in digits.items()}
    table = pd.DataFrame(columns, ours.index).rename(columns={"bias": "100 x bias"})
    show(f"{title}: ours (printed)", table, gaps(ours, printed.coverage, printed.length))
    return with_printed(results.xs(effect, level="effect", drop_level=False), printed)


def population_spread(design, fraction):
    """Large-sample lengths and their ratios, over many populations; ours comes first."""
    rows = []
    for seed in range(POPULATION_SEED, POPULATION_SEED + OTHER_POPULATIONS):
        units = population(design, fraction, seed)
        lengths = units.variance_targets(**split(fraction)).loc[EFFECT] ** 0.5
        ratios = lengths[list(COV_TYPES)].drop("optimized") / lengths["optimized"]
        rows.append({"optimized": lengths["optimized"], **ratios.add_suffix(" ratio")})
    table = pd.DataFrame(rows)
    table = 100 * (table / table.mean() - 1)
    cells = [f"{ours:+.1f} ({sd:.1f})" for ours, sd in zip(table.iloc[0], table.std(), strict=True)]
    return pd.Series(cells, table.columns)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=5000)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--csv", help="put the three tables in this file")
    arguments = parser.parse_args()
    draws, start = arguments.draws, time.perf_counter()
    with ProcessPoolExecutor(arguments.processes) as pool:
        both = [EFFECT, "joint"]
        adjusted = submit(
            pool, [0.2], draws=draws, adjust=ADJUSTMENTS, cov_type="twoway", effects=both
        )
        variances = submit(pool, FRACTIONS, draws=draws, cov_type=COV_TYPES, effects=EFFECT)
        watched = ["twoway", "optimized", "guarded"]
        every = [*ADJUSTMENTS, "decomposed_fisher", "decomposed_lin"]
        warnings = submit(
            pool, [0.2, 0.5], draws=max(draws // 10, 2), adjust=every, cov_type=watched
        )
        spreads = {key: pool.submit(population_spread, *key) for key in variances}

    adjustments = gather(adjusted)
    tables = {
        "variances": show_variances(gather(variances)),
        "adjustment": show_adjustments("Adjustment, a fifth treated", adjustments, EFFECT),
        "joint": show_adjustments("Joint inference, a fifth treated", adjustments, "joint"),
    }
    if arguments.csv:
        table = pd.concat(tables, names=["table"]).round(3)
        table.rename(columns=lambda name: name.replace("bias", "bias_x100")).to_csv(arguments.csv)
    show(
        f"Large-sample lengths: our population's % from the mean of {OTHER_POPULATIONS} (their SD)",
        pd.DataFrame({key: job.result() for key, job in spreads.items()}).T,
    )
    rates = gather(warnings).warned.groupby(["design", "treated", "adjust"], sort=False).max()
    show(
        "Percentage of draws with a warning: the highest over effects and estimators",
        (100 * rates).unstack()[every].round(1),
    )
    print(f"{draws:,} draws a setting, in {time.perf_counter() - start:.0f} seconds.")


if __name__ == "__main__":
    main()
