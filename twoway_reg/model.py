"""TwoSidedOLS, the entry point for one outcome.

Making a model reads the data and solves the regression. Fitting it only chooses the variance
estimator, so one model can be fitted under many at little cost.
"""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import patsy
from statsmodels.regression.linear_model import OLS

from . import storage
from .compat import refusals
from .compat.labels import OutputLabels
from .compat.pair_columns import as_design_matrix, columns_of_experiment
from .compat.rows import NOT_SAVED, ON_AN_ENGINE, RemovableRows
from .covariance import make_estimator
from .covariance.custom import VarianceEstimator
from .data.matrix import matrix_tables
from .data.options import Options
from .errors import DesignError, NoAnswer, check_keywords, warn
from .formula.parsing import adjusted, caller_scope, quoted
from .inference.estimates import Inference
from .linalg import Array
from .memory.store import Rows
from .pipeline.analysis import analyse
from .pipeline.inputs import open_inputs
from .pipeline.read import read
from .pipeline.states import ModelState, ResultState
from .results import TwoSidedOLSResults, TwoSidedOLSResultsWrapper


class TwoSidedOLS(OLS):
    """Least squares for an experiment that randomizes buyers and sellers separately.

    Make one with `from_formula` or `from_matrix`, then call `fit`. The data are checked and
    reduced to a few sums at once, so later changes to them do not affect the model.

    References
    ----------
    Tian, P., Liu, J., Shi, L. and Ding, P. *Causal inference in two-sided randomization designs:
    factorial regression, two-way clustering, and covariate adjustment.*
    """

    k_constant = 1
    weights = 1.0
    _state: ModelState
    _rows: RemovableRows

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise DesignError(
            "TwoSidedOLS needs to know each row's buyer, seller and assignments. Use "
            "TwoSidedOLS.from_formula(formula, data) or TwoSidedOLS.from_matrix(...)."
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        buyer_id: str = "buyer",
        seller_id: str = "seller",
        buyer_treatment: str = "wb",
        seller_treatment: str = "ws",
        control: Any = None,
        decompose: bool = False,
        buyers: Any = None,
        sellers: Any = None,
        absent: str = "raise",
        pair_covariates: Sequence[str] = (),
        duplicates: str = "raise",
        missing: str = "raise",
        eval_env: int | patsy.EvalEnvironment = 0,
        buyer_strata: str | Sequence[str] | None = None,
        seller_strata: str | Sequence[str] | None = None,
        buyer_clusters: str | Sequence[str] | None = None,
        seller_clusters: str | Sequence[str] | None = None,
        blocks: str | Sequence[str] | None = None,
        history: Any = None,
        subgroups: str | Sequence[str] = (),
        time: str | None = None,
        window: tuple[Any, Any] | None = None,
        history_window: tuple[Any, Any] | None = None,
        exposure: str | None = None,
        **unknown: Any,
    ) -> TwoSidedOLS:
        """Make a model from a patsy formula and a table with a row for each buyer-seller pair.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ C(wb)*C(ws)"``. Add ``+ x`` for Fisher's adjustment, or ``* x`` for
            Lin's. Covariates are centred for you. A formula runs code, so it must be trusted.
            In the outcome, ``sum_of(value, where=...)`` and ``count(where=...)`` read each of a
            pair's rows before they are added up.
        data : table
            A pandas, Polars or Arrow table; or a Polars lazy frame, a DuckDB relation, a PySpark
            DataFrame or an Ibis table, which stays in its engine.
        subset : array_like, optional
            A boolean mask or index labels: the rows to use.
        buyer_id, seller_id : str
            The id columns.
        buyer_treatment, seller_treatment : str
            The assignment columns.
        control : label or pair of labels, optional
            The control arm. Not needed for 0, False or "control" in any letter case.
        decompose : bool
            Split each covariate into its buyer, seller and pair parts (ANOVA).
        buyers, sellers : table, optional
            Rosters: every randomized unit once, with its id, assignment and own covariates.
        absent : {"raise", "zero", "exclude"}
            What a pair with no row means. With "zero" nothing happened, and every pair-level
            column is 0; this needs both rosters. With "exclude" the pair was not eligible, as
            fixed before assignment.
        pair_covariates : sequence of str
            With ``absent="zero"``, the covariates in `data` that were fixed before assignment and
            are truly 0 for every absent pair. All others must come from a roster.
        duplicates : {"raise", "sum"}
            "sum" adds up the numeric pair-level columns of a pair's rows, before any transform.
        missing : {"raise", "drop"}
            "drop" excludes the pairs with a missing outcome or covariate.
        eval_env : int or patsy.EvalEnvironment
            Where the formula finds its functions: so many frames above the caller, or -1 for none.
        buyer_strata, seller_strata : str or list of str, optional
            The side was randomized within these groups, perhaps at different fractions. Each names
            a column of `data` or of a roster, and a list means the columns' combinations.
        buyer_clusters, seller_clusters : str or list of str, optional
            Whole groups were assigned together. Clusters may lie within strata.
        blocks : str or list of str, optional
            Separate markets. Pairs exist only within a block, and both sides were randomized
            within it. A unit is its block and its id, so ids may repeat across blocks.
        history : table, optional
            A table like `data` from before the assignment (CUPED). Its outcome adds the covariates
            ``history[buyer]``, ``history[seller]`` and ``history[pair]``, with one slope each.
        subgroups : str or list of str
            Columns that describe a buyer or a seller and were fixed before assignment, for
            ``effects(by=...)`` and ``subgroup_test``.
        time : str, optional
            The column of each row's time: timestamps, dates, ISO text or numbers.
        window : (start, end), optional
            Use the rows from `start` up to, but not including, `end`. Either may be None, or ISO
            text. One with no time zone is read in the column's.
        history_window : (start, end), optional
            The same for last period, which is taken from `history` if that is given, and from
            `data` if not. It must be over when the experiment begins.
        exposure : str, optional
            A column of times in either roster, or in both. A row counts once both of its units are
            exposed. Treatment must not affect when that is.

        Raises
        ------
        DesignError
            If the input cannot be analysed.
        """
        _check_keywords(cls.from_formula, unknown)
        scope = caller_scope(eval_env)
        options = Options(
            buyer_id=buyer_id,
            seller_id=seller_id,
            buyer_treatment=buyer_treatment,
            seller_treatment=seller_treatment,
            control=control,
            buyers=buyers,
            sellers=sellers,
            absent=absent,
            pair_covariates=pair_covariates,
            duplicates=duplicates,
            missing=missing,
            buyer_strata=buyer_strata,
            seller_strata=seller_strata,
            buyer_clusters=buyer_clusters,
            seller_clusters=seller_clusters,
            blocks=blocks,
            history=history,
            subgroups=subgroups,
            time=time,
            window=window,
            history_window=history_window,
            exposure=exposure,
        )
        dataset = read(formula, open_inputs(data, subset, options), scope)
        rows = ON_AN_ENGINE if dataset.rows is None else dataset.rows
        return cls._from_state(analyse(formula, dataset, decompose), rows)

    @classmethod
    def from_matrix(
        cls,
        outcomes: Any,
        buyer_treatment: Any,
        seller_treatment: Any,
        covariates: Mapping[str, Any] | None = None,
        adjust: str = "lin",
        decompose: bool = False,
        control: Any = None,
        *,
        missing: str = "raise",
        **unknown: Any,
    ) -> TwoSidedOLS:
        """Make a model from a matrix with a row for each buyer and a column for each seller.

        Parameters
        ----------
        outcomes : array_like or sparse matrix, I x J
            In a sparse matrix, the entries that are not stored are 0.
        buyer_treatment, seller_treatment : array_like
            The assignments. If `outcomes` is a DataFrame, Series are matched to its labels.
        covariates : mapping, optional
            From a name to an I x J, I x 1 or 1 x J array.
        adjust : {"lin", "fisher"}
            A slope for each cell, or one for all.
        decompose, control, missing
            As in `from_formula`.

        Notes
        -----
        The parameters are named as for ``"y ~ C(wb)*C(ws)"``.
        """
        _check_keywords(cls.from_matrix, unknown)
        if covariates is None:
            covariates = {}
        if not isinstance(covariates, Mapping):
            raise DesignError("covariates must map each name to a matrix, as in {'x': x}.")
        data, keywords, matrix_warnings = matrix_tables(
            outcomes, (buyer_treatment, seller_treatment), covariates
        )
        terms = [quoted(name) for name in covariates]
        formula = "y ~ " + adjusted(("wb", "ws"), terms, adjust)
        options = Options(control=control, missing=missing, **keywords)
        dataset = read(formula, open_inputs(data, None, options), {})
        dataset = replace(dataset, warnings=[*matrix_warnings, *dataset.warnings])
        # The user never saw the table that was read, so label its rows by buyer and seller.
        assert dataset.rows is not None
        rows = replace(dataset.rows, index=None)
        return cls._from_state(analyse(formula, dataset, decompose), rows)

    def fit(
        self,
        cov_type: str | VarianceEstimator = "optimized",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> TwoSidedOLSResultsWrapper:
        """Estimate the effects and their variances.

        Parameters
        ----------
        cov_type : str or VarianceEstimator
            The default is the paper's "optimized". We recommend "guarded", which holds up with
            small arms, fitted slopes, and sparse or skewed outcomes. The others are "refined",
            "twoway", "between_blocks", "family", "liu", "sudijono", "masoero", and your own.
        cov_kwds : dict, optional
            ``intersection`` and ``use_correction`` for "twoway", ``score`` for "optimized", and
            ``t_buyer`` and ``t_seller`` for "family".
        use_t : bool, optional
            Whether the reference is t, with min(I, J) - 1 degrees of freedom, or normal. By default
            it is normal, but "guarded", "refined" and "between_blocks" use t with their own.

        Returns
        -------
        TwoSidedOLSResults
            Wrapped as statsmodels wraps its results.

        Warns
        -----
        InferenceWarning
            If the intervals deserve doubt.
        """
        _check_keywords(self.fit, unknown)
        results = self._fit_silently(cov_type, cov_kwds, use_t)
        warn(results._state.warnings())
        return results

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Multiply rows like those of `exog`, which are coded and centred, by `params`."""
        width = len(self.data.xnames)
        rows = self.exog if exog is None else as_design_matrix(exog, width)
        coefficients = as_design_matrix(params, width)[0]
        return rows @ coefficients

    @property
    def endog(self) -> Array:
        """The outcome on every pair, written out when asked for."""
        rows = self._rows.require_to_write("endog")
        solution = self._state.regression.solution
        outcome = solution.columns[solution.outcome]
        return rows.pairs.values_at(outcome.variable, rows.position())

    @property
    def exog(self) -> Array:
        """The design matrix, with centred covariates, written out when asked for."""
        refusals.check_caller()
        columns = columns_of_experiment(self._state, self._rows.require_to_write("exog"))
        return columns.design_matrix(self._state.regression.layout.coding)

    # statsmodels' names for the whitened data, which for OLS are the data themselves.
    wendog = endog
    wexog = exog

    @property
    def data(self) -> OutputLabels:
        """The labels that statsmodels puts on output."""
        names = self._state.regression.layout.names
        return OutputLabels(self.formula, self._state.outcome, names, self._row_labels)

    @property
    def df_model(self) -> float:
        return float(self.rank - 1)

    @property
    def df_resid(self) -> float:
        """Pairs less parameters. No test or interval uses it."""
        return self.nobs - self.rank

    @property
    def normalized_cov_params(self) -> Array:
        """The inverse of ``exog.T @ exog``."""
        regression = self._state.regression
        to_params = regression.layout.to_params
        return to_params @ regression.solution.bread @ to_params.T

    def initialize(self) -> None:
        """Do nothing: the model is ready once it is made."""

    fit_regularized = refusals.method(refusals.PENALTY)
    get_distribution = refusals.method(refusals.LIKELIHOOD)
    hessian = refusals.method(refusals.LIKELIHOOD)
    hessian_factor = refusals.method(refusals.LIKELIHOOD)
    information = refusals.method(refusals.LIKELIHOOD)
    loglike = refusals.method(refusals.LIKELIHOOD)
    score = refusals.method(refusals.LIKELIHOOD)
    pinv_wexog = refusals.attribute(refusals.NO_MATRIX)
    wexog_singular_values = refusals.attribute(refusals.NO_MATRIX)

    @classmethod
    def _from_state(cls, state: ModelState, rows: Rows | NoAnswer) -> TwoSidedOLS:
        """Make a model from its state, and its pairs or the reason why it has none."""
        model = cls.__new__(cls)  # `__init__` exists only to point users to the constructors.
        model._state = state
        model._rows = RemovableRows(rows)
        model.formula = state.formula
        model.nobs = state.regression.nobs
        model.rank = len(state.regression.layout.regressors)
        return model

    def _row_labels(self) -> pd.Index:
        return self._rows.require_to_write("row_labels").labels()

    def _fit_silently(self, cov_type: Any, cov_kwds: Any, use_t: Any) -> TwoSidedOLSResultsWrapper:
        """As `fit`, but with no warnings, and so with no variance computed yet."""
        estimator = make_estimator(cov_type, cov_kwds)
        state = ResultState(self._state, Inference(self._state.regression, estimator, use_t))
        return TwoSidedOLSResultsWrapper(TwoSidedOLSResults(self, state, self._rows))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (storage.pack_model(self._state),)

    def __copy__(self) -> TwoSidedOLS:
        return self._from_state(self._state, self._rows.rows)

    def __deepcopy__(self, memo: Any) -> TwoSidedOLS:
        """Copy without duplicating any array. A result that is copied with it shares its pairs."""
        model = self.__copy__()
        model._rows = memo.setdefault(id(self._rows), model._rows)
        return model


def _restore(packed: storage.Packed) -> Any:
    """Rebuild a saved model or result. Saved files name this function, so its name is fixed."""
    model = TwoSidedOLS._from_state(storage.unpack_model(packed), NOT_SAVED)
    if "fit" in packed:
        return model._fit_silently(**packed["fit"])
    return model


# Files then name ``twoway_reg._restore``, and do not depend on where it is defined.
_restore.__module__ = "twoway_reg"


def _check_keywords(method: Any, unknown: Mapping[str, Any]) -> None:
    """Refuse any keyword that fell into a method's ``**unknown``, and list those that it takes."""
    if unknown:
        choices = [name for name in inspect.signature(method).parameters if name != "unknown"]
        check_keywords(f"keyword of {method.__name__}:", unknown, choices)
