"""TwoSidedOLSResults, which a fit returns: the experiment's effects, checks, reports and storage.

The methods here only delegate. Those that statsmodels defines, such as ``t_test``, ``params`` and
``predict``, are in the base class in ``compat.ols_results``.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import pandas as pd
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.regression.linear_model import RegressionResultsWrapper

from . import storage
from .compat.hypotheses import with_warnings
from .compat.ols_results import DesignBasedOLSResults
from .compat.restrictions import read_contrasts
from .covariance.custom import VarianceEstimator
from .inference import diagnostics
from .inference.effects import Scale
from .inference.randomization import RandomizationResult, randomization_test
from .inference.sample_ratio import sample_ratio
from .reporting import plots
from .reporting.render import FramesSummary, TablesSummary
from .reporting.summary import summarize


class TwoSidedOLSResults(DesignBasedOLSResults):
    """A fitted two-sided experiment, as `TwoSidedOLS.fit` returns it.

    Every table of inference is a DataFrame with the columns ``estimate``, ``std_error``,
    ``statistic``, ``p_value``, ``conf_low``, ``conf_high`` and ``df``, which is ``inf`` for a
    normal reference.

    ``bse`` and every test of one contrast use that contrast's own variance. Except under
    ``twoway`` and ``between_blocks``, this is not the diagonal of ``cov_params()``.
    """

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
            Divide by the absolute value of the control cell's mean, by the delta method. For
            spend, counts and other outcomes that a treatment multiplies, use `lifts`.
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
        return self._state.effects(Scale(relative, per), by, alpha).shown()

    def lifts(self, alpha: float = 0.05, *, by: str | None = None) -> pd.DataFrame:
        """The four effects as shares, so that 0.1 is +10%. Use this for spend and for counts.

        Multiplying one cell's outcomes by k multiplies 1 + lift, and both ends of its interval, by
        exactly k. So the intervals hold for a large lift as well as they do for none. The
        interaction is a ratio of ratios. This is an extension of the paper.

        Parameters
        ----------
        alpha : float
            The intervals cover with probability ``1 - alpha``. They are not symmetric.
        by : str, optional
            One of the model's ``subgroups``: give the lifts within each of its levels.

        Returns
        -------
        DataFrame
            With the rows and columns of `effects`. The statistic, the p-value and the interval are
            those of log(1 + lift), and ``std_error`` is 1 + lift times that logarithm's.

        Raises
        ------
        DesignError
            If the formula has no mean for some cell, or a cell's level is not positive.

        Examples
        --------
        >>> from twoway_reg import TwoSidedOLS, gaussian_population
        >>> data = gaussian_population(seed=0).sample(seed=1).eval("y = y + 10")
        >>> results = TwoSidedOLS.from_formula("y ~ C(wb)*C(ws) + x1", data).fit("guarded")
        >>> results.lifts().loc["total", ["estimate", "conf_low", "conf_high"]].round(2).to_dict()
        {'estimate': 0.43, 'conf_low': 0.35, 'conf_high': 0.51}
        """
        return self._state.lifts(by, alpha).shown()

    def launch(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lift if everyone were treated, and what a test of one side alone would show.

        This extrapolates from the spillovers: it assumes that the treatment acts only where both
        sides are treated, is right to first order in the effect, and misses what moves every pair
        alike (such as prices or entry) or takes longer than the experiment. It is an extension of
        the paper.

        The interval of ``launch`` is longer than the total's, and comes from the matrix of the
        fit's joint tests. Except under ``guarded``, ``refined``, ``twoway`` and ``between_blocks``,
        that is the two-way sandwich without its intersection term.

        Parameters
        ----------
        alpha : float
            The intervals cover with probability ``1 - alpha``.

        Returns
        -------
        DataFrame
            With ``estimate``, ``p_value``, ``conf_low`` and ``conf_high``, as shares. The row
            ``launch`` compares treating everyone with treating no one. ``buyer_test`` is what an
            A/B test of buyers would show with every seller switched on, and ``seller_test`` is the
            reverse.

        Raises
        ------
        DesignError
            If `lifts` has no answer, a side has more than two arms, or some pairs are excluded.

        Warns
        -----
        InferenceWarning
            If the direct effect on a treated pair is beyond +50% or -33%, if a spillover is too
            large to come from it, or if the formula's own error is large beside the interval.

        Examples
        --------
        Treated buyers move a tenth of their spend to treated sellers, and spend no more in all:

        >>> from twoway_reg import TwoSidedOLS, gaussian_population
        >>> data = gaussian_population(seed=0).sample(seed=1)
        >>> data = data.eval("spend = (100 + x1) * (1 + 0.1 * wb * (2 * ws - 1))")
        >>> results = TwoSidedOLS.from_formula("spend ~ C(wb)*C(ws)", data).fit("guarded")
        >>> print(results.lifts()["estimate"].round(2)["total"])
        0.1
        >>> print(results.launch()["estimate"].round(2)["launch"])
        -0.01
        """
        return self._state.launch(alpha).shown()

    def subgroup_test(self, by: str, *, relative: bool = False) -> pd.DataFrame:
        """Test that each effect is the same at every level of one of the model's ``subgroups``.

        ``guarded``, ``refined`` and ``between_blocks`` have their own tests. Every other
        ``cov_type`` uses the matrix of the joint tests of ``optimized``.

        Parameters
        ----------
        by : str
            The subgroup column.
        relative : bool
            Test that the `lifts` are the same. Without it the test is of the absolute effects,
            which differ between heavy and light buyers even if both gain 10%.

        Returns
        -------
        DataFrame
            A row per effect, with ``statistic``, ``df_num``, ``df_denom`` and ``p_value``. The
            statistic is F, or chi-squared where ``df_denom`` is infinite.
        """
        return self._state.subgroup_test(by, relative).shown()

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
            exact binomial test or, with a mapping, Pearson's. One under 0.001 raises a warning. It
            allows for rounding within strata. Strata whose gaps cancel in the total get a warning
            too.
        """
        return sample_ratio(self._state.design, (buyer_fraction, seller_fraction)).shown()

    def cov_effects(self) -> pd.DataFrame:
        """The covariance matrix that joint tests of the effects use.

        Under ``guarded`` and ``refined`` the matrix depends on the test. This one is that of the
        total and the two spillovers, from which the interaction's row follows.
        """
        return diagnostics.effects_covariance(self._inference).shown()

    def cell_means(self, alpha: float = 0.05) -> pd.DataFrame:
        """The adjusted mean of each cell, from the last level to the control on each side."""
        return self._state.cell_means(alpha).shown()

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
        contrasts = read_contrasts(self._regression, weights)
        estimates = self._inference.estimates(contrasts.rows, contrasts.names)
        return with_warnings(estimates).frame(pd.Index(contrasts.names), alpha)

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
        return diagnostics.balance(self._inference, alpha).shown()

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
        pairs = self._rows.require("randomization_test").pairs
        return randomization_test(self._regression, pairs, effect, draws, seed)

    # Reports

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
        return summarize(
            self._state,
            yname=yname,
            xname=xname,
            title=title,
            alpha=alpha,
            slim=slim,
            relative=relative,
        )

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> FramesSummary:
        """As `summary`, but its ``tables`` are DataFrames: design, coefficients and effects."""
        shown = summarize(
            self._state,
            yname=yname,
            xname=xname,
            title=title,
            alpha=alpha,
            float_format=float_format,
        )
        return FramesSummary(shown, self, xname, alpha)

    # Refitting, saving and copying

    def get_robustcov_results(
        self,
        cov_type: str | VarianceEstimator = "optimized",
        use_t: bool | None = None,
        **kwds: Any,
    ) -> TwoSidedOLSResultsWrapper:
        """The same fit under another estimator, whose ``cov_kwds`` are the keywords here."""
        # A user's choice of t carries over. Otherwise the new estimator picks its own reference.
        if use_t is None and self._inference.use_t:
            use_t = True
        cov_kwds = kwds.pop("cov_kwds", None)
        if not cov_kwds:
            cov_kwds = kwds
        return self.model.fit(cov_type, cov_kwds, use_t)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle to a path or a binary file. The sums are saved, and never the pairs."""
        storage.save(self, self.cov_type, fname)
        if remove_data:
            self.remove_data()

    def remove_data(self) -> None:
        """Free the model's copy of the pairs. All inference still works."""
        self._regression.sum_for_balance()
        self._regression.release_pairs()
        self._rows.remove()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the model does, with the arguments of ``fit`` added."""
        restore, (packed_model,) = self.model.__reduce__()
        packed = packed_model | {"fit": storage.pack_fit_arguments(self._inference)}
        return restore, (packed,)

    def __copy__(self) -> TwoSidedOLSResults:
        return type(self)(self.model, self._state, self._rows)

    def __deepcopy__(self, memo: Any) -> TwoSidedOLSResults:
        """Copy so that `remove_data` on one leaves the other whole. No array is duplicated."""
        rows = copy.copy(self._rows)
        memo[id(self._rows)] = rows  # The model's copy must share it.
        return type(self)(copy.deepcopy(self.model, memo), self._state, rows)


class TwoSidedOLSResultsWrapper(RegressionResultsWrapper):
    """Puts pandas labels on the arrays of a `TwoSidedOLSResults`, as statsmodels' wrappers do.

    statsmodels forwards the reading of attributes to the result. The methods here also forward
    what it does not: setting ``use_t``, saving and copying.
    """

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
