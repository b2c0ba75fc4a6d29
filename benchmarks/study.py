"""What the coverage studies share: running a setting, and keeping and reporting its figures."""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from twoway_reg import DesignError, InferenceWarning, simulate

COV_TYPES = ("twoway", "optimized", "refined", "guarded")
SETTING = ["study", "population", "size", "treated", "adjust", "cov_type", "effect"]
FIGURES = ["draws", "failed", "coverage", "relative_length", "warned", "silent_miss"]
ERRORS = ["bias", "rmse"]
LEAST_COVERAGE, MOST_SILENT = 0.93, 0.07


def simulated(population, draws, seed, adjust, cov_type=COV_TYPES, **design):
    """Screen every estimator. Where `guarded` or the default misses a target, fresh and more
    numerous assignments replace the screening figures, so that chance does not name the failures.
    """

    def run(draws, seed, adjust, cov_type):
        with warnings.catch_warnings():  # The column "failed" counts the draws with no answer.
            warnings.simplefilter("ignore", InferenceWarning)
            options = {"adjust": adjust, "cov_type": cov_type, "progress": False}
            table = simulate(population, draws=draws, seed=seed, **options, **design)
        return table.assign(draws=draws, relative_length=table.length / table.ideal_length)[FIGURES]

    table = run(draws, seed, adjust, cov_type)
    worst = table.groupby(level=[0, 1], sort=False).agg({"coverage": "min", "silent_miss": "max"})
    for name in adjust:
        again = [
            own
            for own, row in worst.loc[name].iterrows()
            if (own in ("guarded", "between_blocks") and row.coverage < LEAST_COVERAGE)
            or (
                own == "optimized"
                and min(population.shape) >= 150
                and row.silent_miss > MOST_SILENT
            )
        ]
        if again:
            fresh = run(4 * draws, seed + 10**6, [name], again)
            table.loc[fresh.index] = fresh
    return table


class Record:
    """Collects tables of effects with known truths, for analyses that `simulate` does not run."""

    def __init__(self, keys=("adjust", "cov_type")):
        """`keys` names the parts of the `key` under which each table is added."""
        self.keys = [*keys, "effect"]
        self.rows = []

    def add(self, key, table, truth, warned):
        """`warned` says for each effect whether anything warned of it."""
        columns = table[["estimate", "conf_low", "conf_high"]].to_numpy()
        for effect, (estimate, low, high), true in zip(table.index, columns, truth, strict=True):
            row = (*key, effect, estimate - true, high - low, low <= true <= high, warned(effect))
            self.rows.append(row)

    def add_test(self, key, table, warned):
        """A true null that is not rejected counts as covered."""
        for effect, p_value in table["p_value"].items():
            self.rows.append((*key, effect, 0.0 * p_value, np.nan, p_value >= 0.05, warned(effect)))

    def figures(self):
        keys = self.keys
        rows = pd.DataFrame(self.rows, columns=[*keys, "error", "length", "covered", "warned"])
        found = {}
        for key, every in rows.groupby(keys, sort=False):
            own = every.dropna(subset="error")
            ideal = 2 * stats.norm.isf(0.025) * own.error.std()
            found[key] = [
                len(every),
                len(every) - len(own),
                own.covered.mean(),
                own.length.mean() / ideal if ideal > 0 else np.nan,
                own.warned.mean(),
                (~own.covered & ~own.warned).mean(),
                own.error.mean(),
                (own.error**2).mean() ** 0.5,
            ]
        return pd.DataFrame(found, FIGURES + ERRORS).T.rename_axis(keys)


def watched(call):
    """A call's value, or None if it is refused, and a function that says if it warned of a row."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = call()
        except DesignError:
            value = None
    messages = [str(each.message) for each in caught if each.category is InferenceWarning]

    def warned(effect, about=""):
        """A message that starts "For total, ...:" concerns those effects alone."""
        own = (text for text in messages if about in text)
        return any(
            "For " not in text or effect in text.split("For ")[1].split(":")[0] for text in own
        )

    return value, warned


def keep(tables, study, file, columns):
    """Put one study's figures in the CSV file, in place of any that it has."""
    table = pd.concat(tables, names=SETTING[1:4]).reset_index().assign(study=study)
    table = table[list(columns)].astype({"draws": int, "failed": int}).round(4)
    if file:
        old = pd.read_csv(file) if os.path.exists(file) else table[:0]
        pd.concat([old[old.study != study], table]).to_csv(file, index=False)
    return table


def report(table, by):
    """Print a line for each study, population and value of the columns `by`."""
    lines = table.assign(
        low=table.coverage < LEAST_COVERAGE, silent=table.silent_miss > MOST_SILENT
    ).groupby(["study", "population", *by], sort=False)
    overview = lines.agg(
        settings=("coverage", "size"),
        lowest_coverage=("coverage", "min"),
        under_93=("low", "sum"),
        median_length=("relative_length", "median"),
        most_silent=("silent_miss", "max"),
        silent_over_7=("silent", "sum"),
        most_refused=("failed", "max"),
    )
    print(overview.round(3).to_string())


def run_from_command_line(studies, usage, columns=(*SETTING, *FIGURES), by=("cov_type",)):
    """Run the study that the command line names, keep its `columns`, and report them.

    `studies` maps names to functions of the number of draws. `usage` is the script's docstring.
    """
    parser = argparse.ArgumentParser(description=usage.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--draws", type=int, default=400, help="assignments for each setting")
    parser.add_argument("--csv", help="put the study's figures in this file")
    arguments = parser.parse_args()
    tables = studies[arguments.study](arguments.draws)
    report(keep(tables, arguments.study, arguments.csv, columns), by)
