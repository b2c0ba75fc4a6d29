"""TwoSidedOLSResults: statsmodels' contract, with the work delegated."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.regression.linear_model import OLS, OLSResults, RegressionResultsWrapper
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from . import storage
from .compat import hypotheses, prediction, refusals
from .covariance.custom import VarianceEstimator
from .errors import DesignError, UnavailableError, check_keywords, warn
from .inference import diagnostics, subgroups
from .inference.doubts import doubt_messages
from .inference.effects import Scale, cell_means
from .inference.estimates import Estimates, Inference, WaldTest
from .inference.randomization import RandomizationResult, randomization_test
from .inference.sample_ratio import sample_ratio
from .linalg import Array
from .pipeline.analysis import Fitted
from .reporting import plots
from .reporting.render import FramesSummary, TablesSummary
from .reporting.summary import summarize


class TwoSidedOLSResults(OLSResults):
    """A fitted two-sided experiment, as `TwoSidedOLS.fit` returns it.

    Every table of inference is a DataFrame with the columns ``estimate``, ``std_error``,
    ``statistic``, ``p_value``, ``conf_low``, ``conf_high`` and ``df``, which is ``inf`` for a
    normal reference.

    ``bse`` and every test of one contrast use that contrast's own variance. Except under
    ``twoway`` and ``between_blocks``, this is not the diagonal of ``cov_params()``.
    """

    k_constant = 1

    def __init__(self, model: OLS, fitted: Fitted, kept: prediction.KeptRows) -> None:
        self.model = model
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.df_resid_inference = fitted.inference.regression.cluster_df
        #: The state that the package's own reports read. It is not part of the public interface.
        self.fitted = fitted
        self._analysis, self._kept = fitted.analysis, kept
        self._regression = fitted.inference.regression
        self._design = self._regression.design
        self._cache: dict[str, Any] = {}

    # The experiment

    def effects(
        self,
        alpha: float = 0.05,
        relative: bool = False,
        *,
        by: str | None = None,
        per: str = "pair",
    ) -> pd.DataFrame:
        """The total effect, the buyer and seller spillovers, and the interaction.

        Parameters
        ----------
        alpha : float
            The intervals cover with probability ``1 - alpha``.
        relative : bool
            Divide by the absolute value of the control cell's mean, by the delta method.
        by : str, optional
            One of the model's ``subgroups``: give the effects within each of its levels.
        per : {"pair", "buyer", "seller", "market"}
            Multiply by the number of pairs per buyer, per seller, or in all. A relative effect is
            the same on every scale.

        Returns
        -------
        DataFrame
            With more than two arms, the four effects for each pair of treated levels.
        """
        return self.fitted.effects(Scale(relative, per), by, alpha).shown()

    def subgroup_test(self, by: str) -> pd.DataFrame:
        """Test that each effect is the same at every level of one of the model's ``subgroups``.

        ``guarded``, ``refined`` and ``between_blocks`` have their own tests. Every other
        ``cov_type`` uses the matrix of the joint tests of ``optimized``.

        Returns
        -------
        DataFrame
            A row per effect, with ``statistic``, ``df_num``, ``df_denom`` and ``p_value``. The
            statistic is F, or chi-squared where ``df_denom`` is infinite.
        """
        split = subgroups.find(self._analysis.splits, by)
        return subgroups.subgroup_test(split, self._inference).shown()

    def sample_ratio(self, buyer_fraction: Any = 0.5, seller_fraction: Any = 0.5) -> pd.DataFrame:
        """Test that the arms have the sizes intended (a sample ratio mismatch, or SRM, check).

        Parameters
        ----------
        buyer_fraction, seller_fraction : float or mapping
            The share that was meant to be treated; or a mapping from each stratum to its share;
            or, with more arms, from each arm to its share.

        Returns
        -------
        DataFrame
            A row per side, which counts clusters where there are any. ``p_value`` is from the
            exact binomial test or, with a mapping, Pearson's. One under 0.001 raises a warning.
        """
        return sample_ratio(self._design, (buyer_fraction, seller_fraction)).shown()

    def cov_effects(self) -> pd.DataFrame:
        """The covariance matrix that joint tests of the effects use.

        Under ``guarded`` and ``refined`` the matrix depends on the test. This one is that of the
        total and the two spillovers, from which the interaction's row follows.
        """
        return diagnostics.effects_covariance(self._inference).shown()

    def cell_means(self, alpha: float = 0.05) -> pd.DataFrame:
        """The adjusted mean of each cell, from the last level to the control on each side."""
        return _doubted(cell_means(self._inference)).frame(self._design.cell_index, alpha)

    def contrast(self, weights: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate any contrasts of the cell means, each on its own.

        Parameters
        ----------
        weights : array_like or mapping
            A vector or the rows of a matrix, in the order of `cell_means`; or a mapping from
            (buyer level, seller level) to a weight, such as ``{(1, 0): 1, (0, 0): -1}``.
        alpha : float
            The intervals cover with probability ``1 - alpha``.
        """
        matrix = hypotheses.cell_contrasts(self._design, weights)
        names = [f"c{k}" for k in range(len(matrix))]
        found = self._inference.estimates(self._regression.layout.cell_rows(matrix), names)
        return _doubted(found).frame(pd.Index(names), alpha)

    def compare_variances(self) -> pd.DataFrame:
        """Standard errors: a row for each effect, a column for each estimator that applies."""
        return diagnostics.compare_variances(self._inference).shown()

    def variance_components(self) -> pd.DataFrame:
        """How much of each effect's variance comes from buyers, sellers and pair noise.

        Each row adds up to the ``refined`` variance, whatever this fit's ``cov_type``.
        """
        return diagnostics.variance_components(self._inference)

    def balance(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each covariate's four contrasts between cells, tested under this fit's ``cov_type``."""
        rows = self._kept.rows
        pairs = None if isinstance(rows, str) else rows.pairs
        return diagnostics.balance(self._inference, pairs, alpha).shown()

    def randomization_test(
        self, effect: Any, draws: int = 1999, seed: int | None = None
    ) -> RandomizationResult:
        """Test a sharp null exactly, by redrawing the assignments.

        For a spillover, the null is that the spillover is zero for every pair; the other effects
        may be anything. For the total and the interaction, it is no effect of any kind.

        Parameters
        ----------
        effect : str
            An effect's name. With more arms, write ``"total[2,1]"`` or ``(2, 1, "total")``.
        draws : int
            If there are no more assignments than this, all of them are used.
        seed : int, optional
            Makes the draws reproducible.
        """
        pairs = self._kept.get("randomization_test").pairs
        return randomization_test(self._regression, pairs, effect, draws, seed)

    def plot_effects(
        self,
        *others: Any,
        labels: Sequence[str] | None = None,
        alpha: float = 0.05,
        relative: bool = False,
        ax: Any = None,
    ) -> Any:
        """Plot the effects with their intervals, and return the matplotlib ``Axes``.

        Parameters
        ----------
        *others : TwoSidedOLSResults
            More fits, to set beside this one.
        labels : sequence of str, optional
            A name for each fit, this one first.
        alpha, relative
            As in `effects`.
        ax : Axes, optional
            Where to draw.
        """
        if len(others) == 1 and isinstance(others[0], list | tuple):
            others = tuple(others[0])
        return plots.plot_effects([self, *others], labels, alpha, relative, ax)

    def plot_cell_means(self, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """Plot the cell means with their intervals, and return the matplotlib ``Axes``."""
        return plots.plot_cell_means(self.cell_means(alpha), self.model.endog_names, alpha, ax)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
        *,
        relative: bool = False,
    ) -> TablesSummary:
        """The design, the effects, the joint test, the coefficients, and notes.

        The arguments are statsmodels'. ``slim=True`` leaves out the coefficients, and
        ``relative=True`` adds each effect as a percentage of the control mean. The result prints as
        text, and has ``as_html`` and ``as_latex``.
        """
        analysis, inference = self._analysis, self._inference
        return summarize(analysis, inference, yname, xname, title, alpha, slim, relative=relative)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> FramesSummary:
        """As `summary`, but its ``tables`` are DataFrames: design, coefficients and effects."""
        analysis, inference = self._analysis, self._inference
        shown = summarize(analysis, inference, yname, xname, title, alpha, False, float_format)
        return FramesSummary(shown, self, xname, alpha)

    def get_robustcov_results(
        self,
        cov_type: str | VarianceEstimator = "optimized",
        use_t: bool | None = None,
        **kwds: Any,
    ) -> TwoSidedOLSResultsWrapper:
        """The same fit under another estimator, whose ``cov_kwds`` are the keywords here."""
        if use_t is None and self._inference.use_t:
            use_t = True
        return self.model.fit(cov_type, kwds.pop("cov_kwds", None) or kwds, use_t)

    # Tests

    def t_test(
        self, r_matrix: Any, cov_p: None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each restriction on its own.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text may use the names of effects and parameters, as in ``"total = 2"``. An array R, or
            a tuple (R, q), refers to `params`. Contrasts of the cell means are written as for
            `contrast`, as in ``[{(1, 1): 1, (0, 0): -1}]``, and may take the place of R.
        cov_p : None
            Not supported: pass your own estimator as ``cov_type``.
        use_t : bool, optional
            Overrides the fit's reference distribution.
        """
        inference = self._with_reference(use_t, cov_p=cov_p)
        return hypotheses.t_test(inference, hypotheses.restrictions(inference, r_matrix))

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: None = None,
        invcov: None = None,
        use_f: bool | None = None,
        df_constraints: None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test restrictions together. Write them as for `t_test`. Redundant ones do not count."""
        inference = self._with_reference(
            use_f, cov_p=cov_p, invcov=invcov, df_constraints=df_constraints
        )
        tested = hypotheses.restrictions(inference, r_matrix)
        return hypotheses.wald_test(inference, tested, scalar is not False)

    def f_test(self, r_matrix: Any, cov_p: None = None, invcov: None = None) -> ContrastResults:
        """`wald_test` with F as the reference."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint test of the coefficients of each of the formula's terms."""
        extra, combine = extra_constraints or (), combine_terms or ()
        return hypotheses.wald_test_terms(self._inference, skip_single, extra, combine)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every two levels of a categorical term, correcting for multiple tests.

        As in statsmodels, only that term's coefficients count: for ``C(wb)`` in ``C(wb)*C(ws)``,
        the sellers are at their reference level.
        """
        levels, rows = hypotheses.level_rows(self._regression, self._analysis.recipe, term_name)
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise DesignError(f"factor_labels needs a label for each of {len(levels)} levels.")
        coding = (levels if factor_labels is None else factor_labels, rows)
        methods = [method] if isinstance(method, str) else method
        return hypotheses.t_test_pairwise(self._inference, term_name, coding, methods, alpha)

    # Coefficients

    @property
    def params(self) -> Array:
        return self._inference.params.estimate.copy()

    @property
    def bse(self) -> Array:
        return _doubted(self._inference.params).std_error.copy()

    @property
    def tvalues(self) -> Array:
        return _doubted(self._inference.params).statistic.copy()

    @property
    def pvalues(self) -> Array:
        return _doubted(self._inference.params).p_value

    def conf_int(self, alpha: float = 0.05) -> Array:
        """An interval for each coefficient."""
        return _doubted(self._inference.params).interval(alpha)

    @property
    def cov_params_default(self) -> Array:
        change = self._regression.layout.to_params
        return change @ self._inference.estimator.matrix(self._regression) @ change.T

    @property
    def normalized_cov_params(self) -> Array:
        return self.model.normalized_cov_params

    @property
    def cov_type(self) -> str:
        return self._inference.estimator.name

    @property
    def cov_kwds(self) -> dict[str, Any]:
        return self._inference.estimator.arguments().cov_kwds

    @property
    def use_t(self) -> bool:
        return self._inference.uses_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self.fitted = replace(self.fitted, inference=replace(self._inference, use_t=value))

    # Fit. statsmodels derives ess, rsquared_adj and the mean squares from these.

    @property
    def nobs(self) -> float:
        return self._regression.nobs

    @property
    def ssr(self) -> float:
        refusals.check_caller()
        return self._regression.ssr

    @property
    def scale(self) -> float:
        return self.ssr / self.df_resid

    @property
    def centered_tss(self) -> float:
        return self._regression.solution.total_squares

    @property
    def uncentered_tss(self) -> float:
        return self.centered_tss + self.nobs * self._regression.solution.mean**2

    @property
    def rsquared(self) -> float:
        return 1 - self.ssr / self.centered_tss if self.centered_tss else np.nan

    @property
    def fvalue(self) -> float:
        """The F statistic, under ``cov_type``, for no effects and no slopes."""
        return self._overall().statistic

    @property
    def f_pvalue(self) -> float:
        return self._overall().p_value

    @property
    def eigenvals(self) -> Array:
        fit = self._regression.solution
        return np.linalg.eigvalsh(fit.assemble(fit.moments.products, fit.layout.coding))[::-1]

    @property
    def condition_number(self) -> float:
        return float(
            np.sqrt(self.eigenvals[0] * np.linalg.eigvalsh(self.normalized_cov_params)[-1])
        )

    # Pairs

    @property
    def fittedvalues(self) -> Array:
        return (
            self._kept.points(self._analysis, "fittedvalues").centred_fit()
            + self._regression.solution.mean
        )

    @property
    def resid(self) -> Array:
        points = self._kept.points(self._analysis, "resid")
        return points.column(self._regression.solution.outcome) - points.centred_fit()

    wresid = resid

    @property
    def resid_pearson(self) -> Array:
        return self.resid / np.sqrt(self.scale or 1.0)

    def predict(self, exog: Any = None, transform: bool = True, **unknown: Any) -> Any:
        """Predict the outcome, with the centres and levels of the fit.

        Parameters
        ----------
        exog : table, optional
            The assignments and the covariates, and with ``decompose=True`` the ids. By default,
            the experiment's own pairs.
        transform : bool
            False means that `exog` is already coded and centred, like ``model.exog``.
        """
        check_keywords("keyword of predict:", unknown, ("exog", "transform"))
        if exog is None:
            return self.fittedvalues
        if not transform:
            return self.model.predict(self.params, exog)
        points, index = prediction.new_points(self._analysis, exog)
        return pd.Series(points.centred_fit() + self._regression.solution.mean, index=index)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, row_labels: Any = None, **unknown: Any
    ) -> prediction.MeanPrediction:
        """As `predict`, with a standard error and an interval for each predicted mean."""
        check_keywords("keyword of get_prediction:", unknown, ("exog", "transform", "row_labels"))
        layout = self._regression.layout
        if exog is None:
            rows = self._kept.points(self._analysis, "get_prediction").regressors(layout.basis)
            index = self.model.data.row_labels
        elif transform:
            points, index = prediction.new_points(self._analysis, exog)
            rows = points.regressors(layout.basis)
        else:
            rows, index = prediction.as_regressors(exog, len(layout.names)) @ layout.to_params, None
        found = _doubted(prediction.estimate_rows(self._inference, rows))
        return prediction.MeanPrediction(found, index if row_labels is None else row_labels)

    # Storage

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle to a path or a binary file. The sums are saved, and never the pairs."""
        storage.save(self, self.cov_type, fname)
        if remove_data:
            self.remove_data()

    def remove_data(self) -> None:
        """Free the model's copy of the pairs. All inference still works."""
        self._regression.release_pairs()
        self._kept.remove()

    def __reduce__(self) -> tuple[Any, ...]:
        restore, (state,) = self.model.__reduce__()
        return restore, (state | {"fit": storage.pack_fit(self._inference)},)

    def __copy__(self) -> TwoSidedOLSResults:
        return type(self)(self.model, self.fitted, self._kept)

    def __deepcopy__(self, memo: Any) -> TwoSidedOLSResults:
        kept = memo[id(self._kept)] = copy.copy(self._kept)
        return type(self)(copy.deepcopy(self.model, memo), self.fitted, kept)

    HC0_se = refusals.attribute(refusals.ROBUST)
    HC1_se = refusals.attribute(refusals.ROBUST)
    HC2_se = refusals.attribute(refusals.ROBUST)
    HC3_se = refusals.attribute(refusals.ROBUST)
    cov_HC0 = refusals.attribute(refusals.ROBUST)
    cov_HC1 = refusals.attribute(refusals.ROBUST)
    cov_HC2 = refusals.attribute(refusals.ROBUST)
    cov_HC3 = refusals.attribute(refusals.ROBUST)
    llf = refusals.attribute(refusals.LIKELIHOOD)
    aic = refusals.attribute(refusals.LIKELIHOOD)
    bic = refusals.attribute(refusals.LIKELIHOOD)
    info_criteria = refusals.method(refusals.LIKELIHOOD)
    conf_int_el = refusals.method(refusals.LIKELIHOOD)
    el_test = refusals.method(refusals.LIKELIHOOD)
    compare_f_test = refusals.method(refusals.COMPARISON)
    compare_lm_test = refusals.method(refusals.COMPARISON)
    compare_lr_test = refusals.method(refusals.COMPARISON)
    get_influence = refusals.method(refusals.INFLUENCE)
    outlier_test = refusals.method(refusals.INFLUENCE)
    initialize = refusals.method("a result cannot be given other parameters. Call model.fit().")

    @property
    def _inference(self) -> Inference:
        return self.fitted.inference

    def _with_reference(self, use_t: bool | None, **unsupported: None) -> Inference:
        if given := [name for name, value in unsupported.items() if value is not None]:
            raise DesignError(
                f"{given[0]}= is not supported: the variance and its degrees of freedom come from "
                "cov_type. For another variance, pass your own VarianceEstimator to fit."
            )
        return self._inference if use_t is None else replace(self._inference, use_t=use_t)

    def _overall(self) -> WaldTest:
        layout = self._regression.layout
        slopes = np.eye(len(layout.names))[layout.is_slope]
        rows = np.vstack([layout.cell_rows(self._design.equal_means), slopes])
        try:
            test = self._with_reference(True).wald(rows, np.zeros(len(rows)))
        except DesignError as error:
            raise UnavailableError(f"fvalue is not available. {error}") from None
        warn(doubt_messages(test.doubts))
        return test


class TwoSidedOLSResultsWrapper(RegressionResultsWrapper):
    """Labels the arrays of `TwoSidedOLSResults`."""

    _wrap_methods: ClassVar = {"conf_int": "columns", "cov_params": "cov"}

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "use_t":
            self._results.use_t = value
        else:
            super().__setattr__(name, value)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __copy__(self) -> TwoSidedOLSResultsWrapper:
        return type(self)(copy.copy(self._results))

    def __deepcopy__(self, memo: Any) -> TwoSidedOLSResultsWrapper:
        return type(self)(copy.deepcopy(self._results, memo))


populate_wrapper(TwoSidedOLSResultsWrapper, TwoSidedOLSResults)


def _doubted(estimates: Estimates) -> Estimates:
    warn(doubt_messages(estimates.doubts))
    return estimates
