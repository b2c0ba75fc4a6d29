"""Everything that a result inherits from statsmodels' ``OLSResults``, answered from the design.

Each inherited name is either right for a two-sided experiment or refused with a reason. The methods
return bare arrays, as statsmodels' do, and the wrapper in ``results`` puts labels on them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, OLSResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from ..errors import DesignError, UnavailableError, check_keywords, warn
from ..inference.doubts import doubt_messages
from ..inference.estimates import Inference
from ..inference.wald import WaldTest
from ..linalg import Array
from ..pipeline.states import ResultState
from ..regression.solved import Regression
from . import hypotheses, pairwise, refusals
from .hypotheses import with_warnings
from .pair_columns import PairColumns, as_design_matrix, columns_of_experiment, columns_of_new_rows
from .prediction import MeanPrediction, estimate_means
from .restrictions import read_restrictions
from .rows import RemovableRows


class DesignBasedOLSResults(OLSResults):
    """The base of `TwoSidedOLSResults`: statsmodels' tests, coefficients and predictions."""

    k_constant = 1

    def __init__(self, model: OLS, state: ResultState, rows: RemovableRows) -> None:
        # statsmodels' own constructors are not called, because they need the data as arrays.
        self.model = model
        self.df_model = model.df_model
        self.df_resid = model.df_resid
        self.df_resid_inference = state.regression.cluster_df
        #: Reports reach this through `pipeline.states.result_states`.
        self._state = state
        self._rows = rows
        #: Where statsmodels keeps the attributes that it derives from ours.
        self._cache: dict[str, Any] = {}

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
        return hypotheses.t_test(inference, read_restrictions(inference, r_matrix))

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
        restrictions = read_restrictions(inference, r_matrix)
        return hypotheses.wald_test(inference, restrictions, scalar is not False)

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
        return hypotheses.wald_test_terms(
            self._inference, skip_single, extra_constraints or (), combine_terms or ()
        )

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
        methods = [method] if isinstance(method, str) else method
        return pairwise.t_test_pairwise(self._state, term_name, methods, alpha, factor_labels)

    # Coefficients

    @property
    def params(self) -> Array:
        return self._inference.params.estimate.copy()

    @property
    def bse(self) -> Array:
        return with_warnings(self._inference.params).std_error.copy()

    @property
    def tvalues(self) -> Array:
        return with_warnings(self._inference.params).statistic.copy()

    @property
    def pvalues(self) -> Array:
        return with_warnings(self._inference.params).p_value

    def conf_int(self, alpha: float = 0.05) -> Array:
        """An interval for each coefficient."""
        return with_warnings(self._inference.params).interval(alpha)

    @property
    def cov_params_default(self) -> Array:
        """The estimator's covariance matrix of `params`, which ``cov_params()`` returns."""
        to_params = self._regression.layout.to_params
        return to_params @ self._inference.estimator.matrix(self._regression) @ to_params.T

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
        inference = replace(self._inference, use_t=value)
        self._state = replace(self._state, inference=inference)

    # Goodness of fit. statsmodels derives ess, rsquared_adj and the mean squares from these.

    @property
    def nobs(self) -> float:
        return self._regression.nobs

    @property
    def ssr(self) -> float:
        refusals.check_caller()  # The tools that would ignore the design all read this or `exog`.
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
        return self._overall_test().statistic

    @property
    def f_pvalue(self) -> float:
        return self._overall_test().p_value

    @property
    def eigenvals(self) -> Array:
        """The eigenvalues of ``exog.T @ exog``, the largest first."""
        solution = self._regression.solution
        cross_products = solution.assemble(solution.moments.products, solution.layout.coding)
        return np.linalg.eigvalsh(cross_products)[::-1]

    @property
    def condition_number(self) -> float:
        """The square root of the largest of `eigenvals` over the smallest."""
        # The smallest eigenvalue would lose its digits, so the inverse's largest is used instead.
        largest_of_inverse = np.linalg.eigvalsh(self.normalized_cov_params)[-1]
        return float(np.sqrt(self.eigenvals[0] * largest_of_inverse))

    # A value for each pair

    @property
    def fittedvalues(self) -> Array:
        return self._pair_columns("fittedvalues").fitted_values()

    @property
    def resid(self) -> Array:
        return self._pair_columns("resid").residuals()

    wresid = resid

    @property
    def resid_pearson(self) -> Array:
        """The residuals over their standard deviation. An exact fit's are left as zeros."""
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
        columns, index = columns_of_new_rows(self._state.model, exog)
        return pd.Series(columns.fitted_values(), index=index)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, row_labels: Any = None, **unknown: Any
    ) -> MeanPrediction:
        """As `predict`, with a standard error and an interval for each predicted mean."""
        check_keywords("keyword of get_prediction:", unknown, ("exog", "transform", "row_labels"))
        layout = self._regression.layout
        if exog is None:
            regressors = self._pair_columns("get_prediction").design_matrix(layout.basis)
            index = self.model.data.row_labels
        elif transform:
            columns, index = columns_of_new_rows(self._state.model, exog)
            regressors = columns.design_matrix(layout.basis)
        else:
            regressors = as_design_matrix(exog, len(layout.names)) @ layout.to_params
            index = None
        means = with_warnings(estimate_means(self._inference, regressors))
        return MeanPrediction(means, index if row_labels is None else row_labels)

    # Refused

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
        return self._state.inference

    @property
    def _regression(self) -> Regression:
        return self._state.regression

    def _pair_columns(self, purpose: str) -> PairColumns:
        """Return the columns of the experiment's pairs. Any error names `purpose`."""
        return columns_of_experiment(self._state.model, self._rows.require_to_write(purpose))

    def _with_reference(self, use_t: bool | None, **unsupported: None) -> Inference:
        """Return the inference for one test, under its own choice of reference if it makes one.

        The keywords are those of statsmodels that would replace the variance, and must be None.
        """
        for keyword, value in unsupported.items():
            if value is not None:
                raise DesignError(
                    f"{keyword}= is not supported: the variance and its degrees of freedom come "
                    "from cov_type. For another variance, pass your own VarianceEstimator to fit."
                )
        return self._inference if use_t is None else replace(self._inference, use_t=use_t)

    def _overall_test(self) -> WaldTest:
        """Make the F test that all cells have the same mean and every slope is zero."""
        layout = self._regression.layout
        equal_means = layout.cell_rows(self._state.design.equal_means)
        slopes = np.eye(len(layout.names))[layout.is_slope]
        rows = np.vstack([equal_means, slopes])
        try:
            test = self._with_reference(use_t=True).wald(rows, np.zeros(len(rows)))
        except DesignError as error:
            raise UnavailableError(f"fvalue is not available. {error}") from None
        warn(doubt_messages(test.doubts))
        return test
