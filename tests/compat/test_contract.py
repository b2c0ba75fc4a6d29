"""Everything inherited from statsmodels is right for this design, or raises a clear error."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FISHER, LIN, close, fit, same_fit
from statsmodels.graphics import regressionplots
from statsmodels.iolib.summary2 import summary_col
from statsmodels.regression.linear_model import OLS, OLSResults
from statsmodels.sandbox.regression.predstd import wls_prediction_std
from statsmodels.stats import diagnostic
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.contrast import ContrastResults
from statsmodels.stats.outliers_influence import OLSInfluence, reset_ramsey

from twoway_reg import DesignError, TwoSidedOLS, TwoSidedOLSResults

FORMULA = "y ~ C(wb3)*C(ws)*x + C(g)"
OTHER = "y ~ C(wb)*C(ws) + I(x**2)"

#: Equal to statsmodels' value, under two-way clustering where that matters.
EQUAL = {
    "model": "df_model df_resid endog endog_names exog exog_names formula k_constant nobs rank "
    "normalized_cov_params wendog wexog",
    "results": "bse centered_tss condition_number cov_params_default df_model df_resid "
    "df_resid_inference eigenvals ess fittedvalues k_constant mse_model mse_resid mse_total nobs "
    "normalized_cov_params params pvalues resid resid_pearson rsquared rsquared_adj scale ssr "
    "tvalues uncentered_tss use_t wresid",
}
#: Tested on their own, here or in the other files.
OWN = {
    "model": "data fit from_formula initialize predict weights whiten",
    "results": "conf_int cov_kwds cov_params cov_type f_pvalue f_test fvalue get_prediction "
    "get_robustcov_results load model predict remove_data save summary summary2 t_test "
    "t_test_pairwise wald_test wald_test_terms",
}


@pytest.fixture
def data(grid):
    grid["g"] = np.array(list("abc"))[(grid["buyer"] + grid["seller"]) % 3]
    return grid


@pytest.fixture
def results(data):
    keywords = {"intersection": False}
    return fit(FORMULA, data, "twoway", keywords, buyer_treatment="wb3")


@pytest.fixture
def peer(data, results):
    """statsmodels' fit on the same centred columns, with the sum of two one-way sandwiches."""
    model = smf.ols(FORMULA, data.assign(x=data["x"] - data["x"].mean()))
    model.exog = model.wexog = model.exog - model.exog.mean(axis=0) * [
        name.startswith("C(g)") for name in model.exog_names
    ]
    one, other = (
        model.fit(cov_type="cluster", cov_kwds={"groups": data[side], "use_correction": False})
        for side in ("seller", "buyer")
    )
    one._results.cov_params_default = one.cov_params_default + other.cov_params_default
    return one


@pytest.mark.parametrize("owner", ["model", "results"])
def test_every_public_name_is_audited(results, peer, owner):
    ours, theirs = (results.model, peer.model) if owner == "model" else (results, peer)
    names = {name for name in dir(theirs) if not name.startswith("_")} - {"n_groups"}
    for name in EQUAL[owner].split():
        expected = getattr(theirs, name)
        if isinstance(expected, str | list):
            assert getattr(ours, name) == expected
        else:
            close(getattr(ours, name), expected, atol=1e-10)
            assert isinstance(getattr(ours, name), pd.Series) == isinstance(expected, pd.Series)
    for name in names - set(EQUAL[owner].split()) - set(OWN[owner].split()):
        with pytest.raises(DesignError, match=f"{name} is not available"):
            getattr(ours, name)()


def test_classes(results, data):
    assert isinstance(results.model, OLS)
    assert isinstance(results._results, TwoSidedOLSResults)
    assert issubclass(TwoSidedOLSResults, OLSResults)
    assert not hasattr(results, "aic")
    assert (results.cov_type, results.cov_kwds["intersection"]) == ("twoway", False)
    close(results.model.whiten(data["y"]), data["y"])
    with pytest.raises(DesignError, match="from_formula"):
        TwoSidedOLS(data["y"], data[["wb", "ws"]])


@pytest.mark.parametrize("use_t", [False, True])
def test_tests_equal_statsmodels(results, peer, use_t):
    results.use_t = peer._results.use_t = use_t
    close(results.conf_int(0.1), peer.conf_int(0.1))
    rows = np.random.default_rng(0).normal(size=(3, len(peer.params)))
    for hypothesis in ("x = 1", "x, C(ws)[T.1] = 2*C(g)[T.b]", rows, (rows, [1, 2, 3]), rows[0]):
        ours, theirs = results.t_test(hypothesis), peer.t_test(hypothesis)
        assert isinstance(ours, ContrastResults)
        assert np.shape(ours.tvalue) == np.shape(theirs.tvalue)
        close(ours.summary_frame(), theirs.summary_frame())
        assert "Test for Constraints" in str(ours)
        ours, theirs = results.wald_test(hypothesis), peer.wald_test(hypothesis, scalar=True)
        close([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue])
        ours, theirs = results.f_test(hypothesis), peer.f_test(hypothesis)
        close([ours.fvalue, ours.pvalue, ours.df_denom], [theirs.fvalue, theirs.pvalue, 23])
    close(results.cov_params(rows), rows @ peer.cov_params() @ rows.T)
    overall = peer.f_test(np.eye(len(peer.params))[1:])
    close([results.fvalue, results.f_pvalue], [overall.fvalue, overall.pvalue])

    ours, theirs = (
        r.wald_test_terms(combine_terms=["x"], scalar=True).table for r in (results, peer)
    )
    assert list(ours.index) == list(theirs.index)
    close(ours, theirs)
    for term in ("C(wb3)", "C(g)"):
        ours, theirs = (r.t_test_pairwise(term).result_frame for r in (results, peer))
        pd.testing.assert_frame_equal(ours, theirs)
    close(results.summary2().tables[1], peer.summary2().tables[1])


def test_redundant_and_contradictory_restrictions(grid):
    for cov_type in ("twoway", "optimized", "refined"):
        results = fit(LIN, grid, cov_type)
        once, twice = results.f_test("total = 5"), results.f_test("total = 5, 2*total = 10")
        close([twice.df_num, twice.pvalue], [1, once.pvalue])
        three = results.f_test("total, buyer_spillover, seller_spillover")
        four = results.f_test(list(results.effects().index))
        close([four.df_num, four.pvalue], [3, three.pvalue])
        with pytest.raises(DesignError, match="contradict"):
            results.wald_test("total = 1, buyer_spillover, seller_spillover, interaction")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.t_test("totl"), "may use the names"),
        (lambda r: r.t_test([1, 0]), "each of the 12 params"),
        (lambda r: r.t_test(np.full(12, np.nan)), "missing"),
        (lambda r: r.t_test("total", cov_p=np.eye(12)), "cov_p="),
        (lambda r: r.contrast([1, -1]), "each of the 4 cells"),
        (lambda r: r.contrast({(2, 0): 1}), r"Unknown cell.*\(2, 0\)"),
        (lambda r: r.effects(alpha=95), "between 0 and 1"),
        (lambda r: r.t_test_pairwise("x"), "categorical"),
        (lambda r: r.t_test_pairwise("C(wb):C(ws)"), "categorical"),
        (lambda r: r.model.fit(cov_typ="twoway"), "'cov_type'"),
        (lambda r: r.get_robustcov_results("twoway", kernel=1), "'intersection'"),
        (lambda r: r.predict({"wb": 1, "ws": 0, "x": 1}), "'age'"),
        (lambda r: r.predict({"wb": 2, "ws": 0, "x": 1, "age": 1}), "did not see: 2"),
        (lambda r: r.predict({"wb": 1, "ws": 0, "x": np.nan, "age": 1}), "missing"),
        (lambda r: r.predict(np.ones((1, 12))), "transform=False"),
        (lambda r: r.get_prediction().conf_int(obs=True), "independent"),
    ],
)
def test_errors(grid, call, message):
    with pytest.raises(DesignError, match=message):
        call(fit(LIN, grid))


@pytest.mark.parametrize("decompose", [False, True])
def test_predict_uses_the_stored_centres_and_levels(data, decompose):
    formula = "y ~ C(wb)*C(ws)*(x + np.log(age)) + g + bs(x**2, 4) + I(x > 3)"
    results = fit(formula, data, decompose=decompose)
    for k in (0, 77, 719):
        for row in (data.iloc[[k]], data.iloc[k], data.iloc[k].to_dict()):
            close(results.predict(row), results.fittedvalues[k])
    close(results.predict(), results.fittedvalues)
    close(results.predict(results.model.exog, transform=False), results.fittedvalues)
    with pytest.raises(DesignError, match="did not see: 'z'"):
        results.predict(data.assign(g="z"))
    if decompose:
        with pytest.raises(DesignError, match="own units"):
            results.predict(data.assign(buyer=99))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "x.clip(upper=x.mean() + 2*x.std())"])
def test_predict_refuses_a_term_that_depends_on_other_rows(grid, term):
    with pytest.raises(DesignError, match="other rows"):
        fit(f"y ~ wb*ws + {term}", grid).predict(grid[:5])


def test_get_prediction(results, peer, data):
    ours = results.get_prediction(data[:5]).summary_frame(0.1)
    close(
        ours,
        peer.get_prediction(peer.model.exog[:5], transform=False).summary_frame(0.1).iloc[:, :4],
    )
    close(results.get_prediction().summary_frame(0.1)[:5], ours)
    plain = fit("y ~ wb*ws", data, "refined")
    means = plain.cell_means()
    close(plain.get_prediction(means.index.to_frame()).conf_int(), means[["conf_low", "conf_high"]])


def test_get_robustcov_results_equals_a_new_fit(grid):
    same_fit(fit(LIN, grid).get_robustcov_results("refined"), fit(LIN, grid, "refined"))
    assert np.isinf(fit(LIN, grid, "refined").get_robustcov_results("twoway").effects()["df"]).all()


def test_remove_data_keeps_all_inference(grid):
    results = fit(LIN, grid)
    results.remove_data()
    same_fit(results, fit(LIN, grid))
    with pytest.raises(AttributeError, match="remove_data"):
        _ = results.resid


def shows(text, results):
    text, name = re.sub(r"\s", "", str(text)), "C(wb)[T.1]"
    return f"{results.params[name]:.3f}" in text and f"({results.bse[name]:.3f})" in text


@pytest.mark.parametrize("removed", [False, True])
@pytest.mark.parametrize("package", ["statsmodels", "stargazer.stargazer", "maketables"])
def test_table_packages_print_our_errors(grid, package, removed):
    module = pytest.importorskip(package)
    fits = [fit(FISHER, grid), fit(LIN, grid, "refined")]
    if removed:
        fits[0].remove_data()
    if package == "statsmodels":
        text = summary_col(fits, float_format="%.3f")
    elif package == "maketables":
        text = module.ETable(fits, coef_fmt="b:.3f \n (se:.3f)").df.to_string()
    else:
        text = module.Stargazer(fits).render_html()
    assert all(shows(text, results) for results in fits)


@pytest.mark.parametrize(
    ("tool", "arguments", "way_out"),
    [
        (diagnostic.linear_reset, (), "wald_test"),
        (diagnostic.linear_rainbow, (), "wald_test"),
        (diagnostic.compare_j, (OTHER,), "wald_test"),
        (diagnostic.compare_cox, (OTHER,), "wald_test"),
        (diagnostic.compare_encompassing, (OTHER,), "wald_test"),
        (reset_ramsey, (), "wald_test"),
        (anova_lm, (), "wald_test"),
        (anova_lm, (LIN,), "wald_test"),
        (OLSInfluence, (), "fit again without it"),
        (wls_prediction_std, (), "get_prediction"),
        (regressionplots.plot_fit, (4,), "vlines=False"),
        (regressionplots.plot_regress_exog, (4,), "get_prediction"),
        (regressionplots.plot_ceres_residuals, (4,), "plot_ccpr"),
        (regressionplots.plot_added_variable, (4,), "plot_ccpr"),
    ],
)
def test_statsmodels_tools_that_ignore_the_design_are_refused(grid, tool, arguments, way_out):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    arguments = [fit(each, grid) if isinstance(each, str) else each for each in arguments]
    with pytest.raises(DesignError, match=f"{tool.__name__} is not available.*{way_out}"):
        tool(fit(FISHER, grid), *arguments)
    pyplot.close("all")


def test_the_tools_that_those_refusals_name_work(grid):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    results = fit(FISHER, grid)
    points = regressionplots.plot_fit(results, "x", vlines=False).axes[0].lines[1].get_ydata()
    close(np.sort(points), np.sort(results.fittedvalues))
    points = regressionplots.plot_ccpr(results, "x").axes[0].lines[0].get_ydata()
    close(points, results.resid + results.params["x"] * (grid["x"] - grid["x"].mean()))
    pyplot.close("all")
    larger = fit(f"{FISHER} + I(x**2)", grid)
    close(larger.wald_test("I(x ** 2)").pvalue, larger.pvalues["I(x ** 2)"])


def test_marginaleffects_does_not_recognize_the_class(grid):
    marginaleffects = pytest.importorskip("marginaleffects")
    with pytest.raises((ValueError, TypeError, AttributeError), match=r"(?i)model|centring"):
        marginaleffects.avg_comparisons(fit(LIN, grid), variables="wb")


def test_either_formula_engine_of_statsmodels(grid, monkeypatch):
    pytest.importorskip("formulaic")
    import statsmodels.formula

    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("this statsmodels has one formula engine")
    expected = fit(LIN, grid)
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    results = fit(LIN, grid)
    same_fit(results, expected)
    close(results.t_test("C(wb)[T.1]").sd, expected.bse["C(wb)[T.1]"])
    close(results.wald_test_terms().pvalues, expected.wald_test_terms().pvalues)


def test_extras_are_imported_only_when_used():
    extras = "{'ibis', 'polars', 'duckdb', 'pyspark', 'matplotlib'}"
    code = (
        "import sys, statsmodels.regression.linear_model; before = set(sys.modules); "
        f"import twoway_reg; assert not {extras} & set(sys.modules) - before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
