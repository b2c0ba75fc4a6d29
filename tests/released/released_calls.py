"""The calls whose results are on record, made through the public interface alone.

Each table maps a case's name to a function of no arguments. record.py runs them on a release, and
the tests run them on this checkout. Pickles name `Neyman` in this module, so both names are fixed.
"""

import inspect
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import released_data as data
import released_uses as use
from released_records import ADDED_WARNINGS
from scipy import sparse

import twoway_reg as tw

PLAIN = "y ~ C(wb)*C(ws)"
FISHER = "y ~ C(wb)*C(ws) + x + C(colour)"
LIN = "y ~ C(wb)*C(ws)*x"
SPEND = "spend ~ C(wb)*C(ws)"

STRATA = {"buyer_strata": "buyer_stratum", "seller_strata": "seller_stratum"}
CLUSTERS = {"buyer_clusters": "buyer_cluster", "seller_clusters": "seller_cluster"}
DESIGNS = {
    "plain": {},
    "strata": STRATA,
    "clusters": CLUSTERS,
    "clusters_in_strata": STRATA | CLUSTERS,
    "blocks": {"blocks": "city"},
}


class Neyman(tw.VarianceEstimator):
    """The manual's example of a user's estimator."""

    def variance(self, contrast):
        buyers, sellers = contrast.arm_variances
        smallest = min(sizes.min() for sizes in contrast.arm_sizes)
        return tw.Variance(buyers.sum() + sellers.sum(), df=smallest - 1)


# Fits and scorecards


def pairs_of(keywords):
    return data.blocked_grid() if "blocks" in keywords else data.grid()


def grid_model(formula=PLAIN, **keywords):
    return tw.TwoSidedOLS.from_formula(formula, pairs_of(keywords), **keywords)


def grid_fit(formula=PLAIN, cov_type="guarded", cov_kwds=None, use_t=None, **keywords):
    return grid_model(formula, **keywords).fit(cov_type, cov_kwds, use_t)


@cache
def duckdb_connection():
    import duckdb

    return duckdb.connect(config={"threads": 1})


def in_duckdb(table):
    return duckdb_connection().from_df(table)


def log_fit(formula=SPEND, cov_type="guarded", engine=False, **keywords):
    events = in_duckdb(data.log()) if engine else data.log()
    model = tw.TwoSidedOLS.from_formula(formula, events, **data.log_keywords(), **keywords)
    return model.fit(cov_type)


def engine_fit():
    return log_fit(SPEND + " + buyer_size", engine=True, history=in_duckdb(data.history()))


def three_arm_fit(cov_type="guarded"):
    rows = data.grid().assign(wb=lambda rows: rows["wb3"])
    return tw.TwoSidedOLS.from_formula(PLAIN + " + x", rows).fit(cov_type)


def excluded_fit(cov_type="guarded"):
    eligible = data.grid().query("(buyer + 2 * seller) % 7 > 0")
    return tw.TwoSidedOLS.from_formula(PLAIN + " + x", eligible, absent="exclude").fit(cov_type)


def dropped_fit():
    rows = data.grid().copy()
    rows.loc[::37, "y"] = np.nan
    return tw.TwoSidedOLS.from_formula(PLAIN, rows, missing="drop").fit("refined")


def matrix_fit(outcomes, covariates=None):
    treatments = (data.buyers()["wb"].to_numpy(), data.sellers()["ws"].to_numpy())
    return tw.TwoSidedOLS.from_matrix(outcomes, *treatments, covariates).fit()


def strip_plot_fit():
    model = tw.TwoSidedOLS.from_formula(PLAIN, data.strip_plot(), blocks="replicate")
    return model.fit("between_blocks")


def full_card():
    """A scorecard with a ratio, history, strata, and a metric and a subgroup with no answer."""
    metrics = {
        "spend": "spend",
        "order value": tw.Ratio("spend", "count()"),
        "no ratio": tw.Ratio("spend", "refund"),
        "no answer": tw.Ratio("spend", "voucher"),
    }
    return tw.scorecard(
        data.log(),
        metrics,
        history=data.history(),
        subgroups="tier",
        seller_strata="seller_stratum",
        **data.log_keywords(),
    )


def grid_card():
    return tw.scorecard(
        data.grid(),
        ["y", tw.Ratio("spend", "I(spend > 0)")],
        covariates="x",
        adjust="lin",
        cov_type="refined",
        correction="fdr_bh",
        **CLUSTERS,
    )


def engine_card():
    metrics = {"capped": "np.minimum(spend, 40)", "order value": tw.Ratio("spend", "count()")}
    return tw.scorecard(in_duckdb(data.log()), metrics, **data.log_keywords())


def use_with_tiers(results):
    return use.whole_fit(results) | use.subgroups(results, "tier")


def use_card_with_tiers(card):
    return use.card(card) | use.subgroups(card, "tier")


# Planning


def assignment(**keywords):
    buyers = data.buyers().drop(columns="wb")
    sellers = data.sellers().drop(columns="ws")
    fractions = {"buyer_fraction": 0.4} | keywords
    buyers, sellers = tw.assign(buyers, sellers, seed=7, **fractions)
    return {"wb": buyers["wb"].to_numpy(), "ws": sellers["ws"].to_numpy()}


def past_population(**keywords):
    past = pairs_of(keywords).drop(columns=["wb", "ws"])
    effects = {"total": 1.0, "buyer_spillover": 0.25}
    return tw.Population.from_history(past, "y", covariates=["x"], **effects, **keywords)


def labels_of(design):
    """A design's keywords as `sample` and `simulate` take them, with a label for each unit."""
    labels = {}
    for keyword, column in design.items():
        if keyword == "blocks":
            labels[keyword] = (data.buyers()[column].to_numpy(), data.sellers()[column].to_numpy())
        elif keyword.startswith("buyer"):
            labels[keyword] = data.buyers()[column].to_numpy()
        else:
            labels[keyword] = data.sellers()[column].to_numpy()
    return labels


def sample(design):
    return use.sample(past_population().sample(buyer_fraction=0.4, seed=8, **labels_of(design)))


def simulation(design, adjust=("none", "fisher"), cov_type="guarded"):
    return tw.simulate(
        past_population(),
        draws=4,
        adjust=adjust,
        cov_type=cov_type,
        effects=["total", "joint"],
        seed=9,
        progress=False,
        **labels_of(design),
    )


def randomization_tests(make_fit):
    results = make_fit()
    tests = {}
    for effect in ("total", "buyer_spillover", "seller_spillover", "interaction"):
        tests[effect] = use.randomization(results.randomization_test(effect, draws=19, seed=10))
    return tests


def grid_plan(**keywords):
    return tw.power(pairs_of(keywords).drop(columns=["wb", "ws"]), "y", **keywords)


def small_plan(corner, **keywords):
    """A plan that refits the past. With so few units it tries every assignment, and is quick."""
    past = data.grid().query(corner).drop(columns=["wb", "ws"])
    return tw.power(past, "y", cov_type="guarded", **keywords)


def log_plan(engine=False, **keywords):
    reading = data.log_keywords()
    reading["buyers"] = reading["buyers"].drop(columns="wb")
    reading["sellers"] = reading["sellers"].drop(columns="ws")
    events = in_duckdb(data.log()) if engine else data.log()
    return tw.power(events, "spend", cov_type="guarded", lift=0.5, **reading, **keywords)


# The interface


def signatures():
    """The parameters of every public function and method, each as [name, kind, default]."""
    callables = {}
    for name in tw.__all__:
        public = getattr(tw, name)
        if inspect.isfunction(public) or name in ("Population", "Ratio", "Variance"):
            callables[name] = public
        if inspect.isclass(public):
            for method, member in vars(public).items():
                is_method = inspect.isfunction(member) or isinstance(member, classmethod)
                if is_method and not method.startswith("_"):
                    callables[f"{name}.{method}"] = getattr(public, method)
    callables["TwoSidedOLSResults.load"] = tw.TwoSidedOLSResults.load
    return {name: parameters_of(public) for name, public in callables.items()}


def parameters_of(function):
    listed = []
    for parameter in inspect.signature(function).parameters.values():
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        listed.append([parameter.name, parameter.kind.name, default])
    return listed


def contrast_seen():
    """Every documented attribute of the first `Contrast` that a user's estimator is handed."""
    contrasts = []

    class Curious(tw.VarianceEstimator):
        def variance(self, contrast):
            contrasts.append(contrast)
            return 1.0

    grid_fit(LIN, Curious()).effects()
    names = ("weights", "arm_sizes", "arm_variances", "scores", "pair_noise")
    return {name: getattr(contrasts[0], name) for name in names}


def statsmodels_attributes():
    """The attributes of a fit and of its model that the manual names."""
    results = grid_fit(LIN)
    seen = {}
    whole = (
        "tvalues pvalues f_pvalue rsquared_adj ssr ess scale mse_model mse_resid mse_total "
        "centered_tss uncentered_tss eigenvals df_model df_resid df_resid_inference"
    )
    for name in whole.split():
        seen[name] = getattr(results, name)
    for name in ("resid", "resid_pearson", "fittedvalues"):
        seen[name] = getattr(results, name)[::100]
    for name in ("formula", "nobs", "endog_names", "exog_names", "df_model", "df_resid"):
        seen[f"model.{name}"] = getattr(results.model, name)
    for name in ("endog", "exog"):
        seen[f"model.{name}"] = getattr(results.model, name)[::100]
    for name in ("HC0_se", "HC3_se", "cov_HC1", "llf", "aic", "bic"):
        seen[name] = use.answer(getattr, results, name)
    seen["conf_int"] = results.conf_int(0.1).to_numpy()
    seen["cov_params"] = results.cov_params()
    seen["f_test"] = use.wald_test(results.f_test(use.JOINT))
    return seen


# Pickles


class Saved(NamedTuple):
    """How to make an object, and how to use the object once it is made or loaded."""

    make: Callable
    use: Callable

    def fresh(self):
        return self.use(self.make())


def raised(call):
    """The error or the `InferenceWarning` that the call raises."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", tw.InferenceWarning)
        for added in ADDED_WARNINGS:
            warnings.filterwarnings("ignore", f".*{added}")
        try:
            call()
        except (tw.DesignError, tw.InferenceWarning) as error:
            return error
    raise AssertionError("The call raised nothing.")


def refined_fit():
    return grid_fit(LIN, "refined")


#: Objects that every release can make.
OBJECTS = {
    "variance": Saved(
        lambda: tw.Variance(np.eye(2), df=12.0, warning="few units"),
        lambda variance: [variance.value, variance.df, variance.warning],
    ),
    "user_estimator": Saved(Neyman, lambda estimator: use.estimates(grid_fit(PLAIN, estimator))),
    "population": Saved(past_population, use.population),
    "randomization": Saved(
        lambda: refined_fit().randomization_test("total", draws=19, seed=1), use.randomization
    ),
    "summary": Saved(lambda: refined_fit().summary(), use.page_with_tables),
    "summary2": Saved(lambda: refined_fit().summary2(), use.page_with_tables),
    "prediction": Saved(lambda: refined_fit().get_prediction(data.grid()[::200]), use.prediction),
    "t_test": Saved(lambda: refined_fit().t_test("total = 1, interaction = 0"), use.t_test),
    "z_test": Saved(lambda: grid_fit(LIN, "optimized").t_test("total = 1"), use.t_test),
    "f_test": Saved(lambda: refined_fit().f_test(use.JOINT), use.wald_test),
    "wald_test": Saved(lambda: grid_fit(LIN, "optimized").wald_test(use.JOINT), use.wald_test),
    "term_tests": Saved(lambda: refined_fit().wald_test_terms(), use.term_tests),
    "pairwise_tests": Saved(
        lambda: grid_fit(FISHER, "refined").t_test_pairwise("C(colour)"), use.pairwise_tests
    ),
    "effects": Saved(lambda: refined_fit().effects(), use.table_with_attrs),
    "simulation": Saved(partial(simulation, {}, cov_type="refined"), use.table_with_attrs),
    "plan": Saved(partial(grid_plan, buyer_fraction=[0.3, 0.5]), use.table_with_attrs),
    "design_error": Saved(partial(raised, lambda: grid_fit(cov_type="refind")), use.error),
    "keyword_error": Saved(partial(raised, lambda: grid_model(absnet="zero")), use.error),
    "unavailable_error": Saved(partial(raised, lambda: refined_fit().aic), use.error),
    "warning": Saved(partial(raised, lambda: grid_fit(LIN, "optimized")), use.error),
}

SAVED_BY_0_1_0 = OBJECTS | {
    "model": Saved(partial(grid_model, FISHER), lambda model: use.fit_of_0_1_0(model.fit())),
    "fit_twoway": Saved(
        partial(grid_fit, PLAIN, "twoway", {"intersection": False}, True), use.fit_of_0_1_0
    ),
    "fit_log": Saved(partial(log_fit, cov_type="refined"), use.fit_of_0_1_0),
    "fit_excluded": Saved(partial(excluded_fit, "optimized"), use.fit_of_0_1_0),
    "fit_three_arms": Saved(partial(three_arm_fit, "refined"), use.fit_of_0_1_0),
    "fit_user_estimator": Saved(partial(grid_fit, PLAIN, Neyman()), use.fit_of_0_1_0),
}

SAVED_BY_0_2_0 = OBJECTS | {
    "model": Saved(partial(grid_model, FISHER), lambda model: use.whole_fit(model.fit())),
    "fit_plain": Saved(grid_fit, use.whole_fit),
    "fit_lin": Saved(partial(grid_fit, LIN, "refined", decompose=True), use.whole_fit),
    "fit_twoway": Saved(
        partial(grid_fit, PLAIN, "twoway", {"intersection": False}, True), use.whole_fit
    ),
    "fit_clusters_in_strata": Saved(partial(grid_fit, **STRATA, **CLUSTERS), use.whole_fit),
    "fit_blocks": Saved(partial(grid_fit, PLAIN + " + x", blocks="city"), use.whole_fit),
    "fit_subgroups": Saved(partial(grid_fit, subgroups="tier"), use_with_tiers),
    "fit_history": Saved(partial(log_fit, history=data.history()), use.whole_fit),
    "fit_excluded": Saved(excluded_fit, use.whole_fit),
    "fit_user_estimator": Saved(partial(grid_fit, PLAIN, Neyman()), use.whole_fit),
    "scorecard": Saved(full_card, use_card_with_tiers),
    "scorecard_summary": Saved(lambda: full_card().summary(), use.page_with_tables),
    "effects_table": Saved(
        lambda: tw.effects_table({"Plain": grid_fit(), "Lin": refined_fit()}), use.table_of_fits
    ),
    "ratio": Saved(
        lambda: tw.Ratio("spend", "count()"),
        lambda ratio: [ratio.numerator, ratio.denominator, ratio == tw.Ratio("spend", "count()")],
    ),
    "population_clusters_in_strata": Saved(
        partial(past_population, **STRATA, **CLUSTERS), use.population
    ),
    "population_blocks": Saved(partial(past_population, blocks="city"), use.population),
}

SAVED = {"0.1.0": SAVED_BY_0_1_0, "0.2.0": SAVED_BY_0_2_0}


# Figures. Each object of SAVED_BY_0_2_0 is also made afresh, so those fits are not repeated here.


def fit_figures(make_fit, *args, **keywords):
    return lambda: use.fit(make_fit(*args, **keywords))


def estimator_figures(cov_type, cov_kwds=None, use_t=None, formula=PLAIN, **keywords):
    return lambda: use.estimates(grid_fit(formula, cov_type, cov_kwds, use_t, **keywords))


def subgroup_figures(make_fit, by, *args, **keywords):
    return lambda: use.subgroups(make_fit(*args, subgroups=by, **keywords), by)


FIGURES = {
    "optimized": estimator_figures("optimized"),
    "optimized_with_t": estimator_figures("optimized", use_t=True, formula=LIN),
    "twoway": estimator_figures("twoway", formula=FISHER),
    "twoway_corrected": estimator_figures("twoway", {"use_correction": True}),
    "twoway_clusters": estimator_figures("twoway", **STRATA, **CLUSTERS),
    "family": estimator_figures("family", {"t_buyer": 2.0, "t_seller": 0.5}),
    "liu": estimator_figures("liu"),
    "sudijono": estimator_figures("sudijono"),
    "masoero": estimator_figures("masoero"),
    "between_blocks": fit_figures(strip_plot_fit),
    "lin": fit_figures(grid_fit, LIN + " + buyer_size"),
    "decomposed_fisher": fit_figures(grid_fit, PLAIN + " + x", decompose=True),
    "restricted": fit_figures(grid_fit, "y ~ wb + ws + x"),
    "restricted_joint": lambda: use.wald_test(grid_fit("y ~ wb + ws").wald_test("wb, ws")),
    "three_arms": fit_figures(three_arm_fit),
    "three_arms_joint": lambda: use.wald_test(three_arm_fit().wald_test(np.eye(7)[1:6])),
    "missing_dropped": fit_figures(dropped_fit),
    "strata": fit_figures(grid_fit, LIN, **STRATA),
    "clusters": fit_figures(grid_fit, PLAIN + " + x", **CLUSTERS),
    "matrix": fit_figures(lambda: matrix_fit(data.matrix("y"), {"x": data.matrix("x")})),
    "sparse_matrix": fit_figures(lambda: matrix_fit(sparse.csr_matrix(data.matrix("spend")))),
    "log": fit_figures(log_fit, "np.log1p(spend) ~ C(wb)*C(ws)*buyer_size + seller_size"),
    "log_clusters_in_strata": fit_figures(log_fit, **STRATA, **CLUSTERS),
    "duckdb": fit_figures(engine_fit),
    "subgroups_of_sellers": subgroup_figures(grid_fit, "seller_stratum", LIN, "optimized"),
    "subgroups_of_a_log": subgroup_figures(log_fit, "buyer_stratum", **STRATA),
    "sample_ratio_by_stratum": lambda: grid_fit(**STRATA).sample_ratio({"even": 0.3, "odd": 0.5}),
    "scorecard_of_a_grid": lambda: use.card(grid_card()),
    "scorecard_in_duckdb": lambda: use.card(engine_card()),
    "population_audit": lambda: past_population().audit(),
    "contrast": contrast_seen,
    "statsmodels_attributes": statsmodels_attributes,
}


def seeded_draws():
    cases = {
        "assign_by_stratum": partial(
            assignment, buyer_fraction={"even": 0.25, "odd": 0.5}, **STRATA
        ),
        "gaussian_population": lambda: use.population(tw.gaussian_population(12, 10, seed=1)),
        "marketplace_population": lambda: use.population(
            tw.marketplace_population(12, 10, buyer_fraction=0.4, seed=1)
        ),
        "simulate_adjustments": partial(
            simulation, {}, ["lin", "decomposed_fisher", "decomposed_lin"], "twoway"
        ),
        "randomization_test_log": partial(randomization_tests, log_fit),
        "randomization_test_lin": partial(randomization_tests, refined_fit),
        "randomization_test_strip_plot": partial(randomization_tests, strip_plot_fit),
    }
    for name, design in DESIGNS.items():
        cases[f"assign_{name}"] = partial(assignment, **design)
        cases[f"sample_{name}"] = partial(sample, design)
        cases[f"simulate_{name}"] = partial(simulation, design)
        make_fit = partial(grid_fit, **design)
        cases[f"randomization_test_{name}"] = partial(randomization_tests, make_fit)
    return cases


DRAWS = seeded_draws()

#: In these plans `std_error` is exact. `mde` and `power` may be Monte Carlo figures.
PLANS = {
    "placebos": partial(grid_plan, buyer_fraction=[0.3, 0.5]),
    "placebos_of_a_log": partial(log_plan, direction="decrease"),
    "refitted_strata": partial(
        small_plan, "buyer < 8 and seller < 4", buyer_strata="buyer_stratum"
    ),
    "refitted_clusters": partial(small_plan, "buyer < 8 and seller < 8", **CLUSTERS),
    "refitted_blocks": lambda: tw.power(
        data.strip_plot().query("replicate < 3").drop(columns=["wb", "ws"]),
        "y",
        cov_type="between_blocks",
        blocks="replicate",
    ),
    "refitted_covariate": partial(small_plan, "buyer < 6 and seller < 4", covariates="x"),
    "modelled_in_duckdb": lambda: log_plan(engine=True, earlier=in_duckdb(data.history())),
}
