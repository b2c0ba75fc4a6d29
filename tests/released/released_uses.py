"""What a user does with each kind of public object. Each function returns what the user sees.

Only documented names are used, so these functions run unchanged on every release.
"""

import re

import numpy as np
import released_data as data

from twoway_reg import DesignError, simulate

JOINT = "total = 1, buyer_spillover = 0, seller_spillover = 0"
_FIGURE = re.compile(r"-?\d[\d,]*\.\d+(?:e[-+]\d+)?")


def answer(call, *args, **keywords):
    """The call's result, or the fact that the package refuses the call."""
    try:
        return call(*args, **keywords)
    except DesignError:
        return "refused"


def page(summary):
    """A page's decimal figures, without its words or layout, and the formats that render."""
    formats = {}
    for name in ("as_text", "as_html", "as_latex", "as_csv", "as_markdown", "_repr_html_"):
        if hasattr(summary, name):
            formats[name] = bool(_FIGURE.search(getattr(summary, name)()))
    return {"figures_shown": _FIGURE.findall(str(summary)), "formats": formats}


def page_with_tables(summary):
    """A page, and the cells of its tables, which are DataFrames or statsmodels' SimpleTables."""
    cells = []
    for table in summary.tables:
        cells.append(table.to_csv(float_format="%.5f") if hasattr(table, "loc") else table.as_csv())
    return page(summary) | {"tables": {"figures_shown": _FIGURE.findall("\n".join(cells))}}


def table_of_fits(table):
    return page_with_tables(table) | {"frame": table.frame}


def t_test(test):
    return {
        "effect": test.effect,
        "sd": test.sd,
        "statistic": test.statistic,
        "pvalue": test.pvalue,
        "df_denom": test.df_denom,
        "conf_int": test.conf_int(),
        "labels": list(test.summary_frame().index),
        "figures_shown": _FIGURE.findall(str(test)),
    }


def wald_test(test):
    return {
        "statistic": test.statistic,
        "pvalue": test.pvalue,
        "df_denom": test.df_denom,
        "distribution": test.distribution,
        "prints": bool(str(test)),
    }


def term_tests(tests):
    """The table alone: statsmodels cannot print this class from an older statsmodels' pickle."""
    return {"table": tests.table}


def pairwise_tests(tests):
    return {"frame": tests.result_frame, "labels": tests.contrast_labels}


def prediction(predicted):
    return {
        "mean": predicted.predicted_mean,
        "se_mean": predicted.se_mean,
        "conf_int": predicted.conf_int(alpha=0.1),
        "frame": predicted.summary_frame(),
        "se_obs": answer(getattr, predicted, "se_obs"),
    }


def randomization(test):
    names = ("effect", "statistic", "pvalue", "null", "draws", "enumerated")
    seen = {name: getattr(test, name) for name in names}
    return seen | {"figures_shown": _FIGURE.findall(repr(test))}


def estimates(results):
    """The figures that depend on a fit's variance estimator."""
    joint = answer(results.wald_test, JOINT)
    return {
        "cov_type": results.cov_type,
        "effects": results.effects(),
        "bse": results.bse.to_numpy(),
        "joint": joint if joint == "refused" else wald_test(joint),
    }


def fit(results):
    """A fit's main tables."""
    balance = answer(results.balance)
    if not isinstance(balance, str):
        balance = balance[["estimate", "std_error", "df"]]
    return estimates(results) | {
        "params": results.params,
        "cell_means": results.cell_means()[["estimate", "std_error", "df"]],
        "lifts": results.effects(relative=True)[["estimate", "std_error", "df"]],
        "compare_variances": results.compare_variances(),
        "balance": balance,
        "nobs": results.nobs,
        "rsquared": results.rsquared,
        "fvalue": answer(getattr, results, "fvalue"),
        "summary": page(results.summary(slim=True)),
    }


def subgroups(results, by):
    """The tables of a fit or a scorecard that split it by a column."""
    return {
        "by": results.effects(by=by)[["estimate", "std_error", "df"]],
        "subgroup_test": answer(results.subgroup_test, by),
    }


def whole_fit(results):
    """Everything that a fit gives without its pairs."""
    new_rows = data.grid().iloc[[0, 150, 479]]
    return fit(results) | {
        "cov_kwds": results.cov_kwds,
        "use_t": results.use_t,
        "per_buyer": results.effects(0.1, per="buyer").iloc[:1],
        "cov_effects": answer(results.cov_effects),
        "variance_components": answer(results.variance_components),
        "contrast": results.contrast({(1, 1): 1, (1, 0): -1}),
        "sample_ratio": results.sample_ratio(0.4, 0.5),
        "cov_params": np.diag(results.cov_params()),
        "condition_number": results.condition_number,
        "refitted": results.get_robustcov_results("refined").effects()["std_error"],
        "predict": answer(results.predict, new_rows),
        "summary": page(results.summary(relative=True)),
    }


def fit_of_0_1_0(results):
    """Everything that release 0.1.0 gave for a fit without its pairs."""
    return estimates(results) | {
        "params": results.params,
        "cell_means": results.cell_means(),
        "balance": answer(results.balance),
        "compare_variances": results.compare_variances(),
        "refitted": results.get_robustcov_results("twoway").effects()["std_error"],
        "predict": answer(results.predict, data.grid().iloc[[0, 150, 479]]),
    }


def card(scorecard):
    return {
        "effects": scorecard.effects(),
        "lifts": scorecard.effects(relative=True)[["estimate", "std_error", "p_adjusted"]],
        "per_seller": scorecard.effects(per="seller")["estimate"].to_numpy(),
        "cell_means": scorecard.cell_means()[["estimate", "std_error", "df"]],
        "sample_ratio": scorecard.sample_ratio(0.4, 0.5),
        "summary": page(scorecard.summary()),
    }


def sample(rows):
    """An experiment that a population drew: its columns, assignments and a few outcomes."""
    return {
        "columns": list(rows.columns),
        "rows": len(rows),
        "wb": rows.groupby("buyer")["wb"].first().to_numpy(),
        "ws": rows.groupby("seller")["ws"].first().to_numpy(),
        "y": rows["y"].to_numpy()[::50],
        "sum_of_y": rows["y"].sum(),
    }


def population(people):
    return {
        "shape": people.shape,
        "outcomes": {str(cell): matrix.sum() for cell, matrix in people.outcomes.items()},
        "covariates": {name: matrix.sum() for name, matrix in people.covariates.items()},
        "effects": people.effects,
        "sample": sample(people.sample(seed=1)),
        "simulate": simulate(people, draws=3, effects="total", seed=2, progress=False),
        "exact_covariance": answer(people.exact_covariance),
        "first_order_covariance": answer(people.first_order_covariance, of="cell_means"),
        "variance_targets": answer(people.variance_targets),
        "prints": bool(repr(people)),
    }


def table_with_attrs(table):
    return {"table": table, "attrs": table.attrs}


def error(raised):
    bases = [base.__name__ for base in type(raised).__mro__]
    return {"message": str(raised), "bases": dict.fromkeys(bases, True)}
