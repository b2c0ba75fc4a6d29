"""scorecard, the entry point for many metrics at once, and the Scorecard that it returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import patsy

from . import storage
from .covariance import make_estimator
from .covariance.custom import VarianceEstimator
from .data.options import Options
from .errors import DesignError, check_choice, check_keywords, warn
from .formula.covariates import covariate_entries, covariate_term
from .formula.parsing import adjusted, caller_scope
from .inference.corrections import check_correction
from .inference.effects import Scale
from .limits import check_metrics_on_engine
from .pipeline.dataset import Dataset
from .pipeline.inputs import Inputs, open_inputs
from .pipeline.metrics import Ratio, distinct_left_sides, ratio_places, read_metrics
from .pipeline.read import read
from .pipeline.scorecard_fit import ScorecardSettings, fit_scorecard
from .pipeline.scorecard_state import AS_INTENDED, ScorecardState
from .reporting.render import TablesSummary
from .reporting.report import write_report
from .reporting.scorecard_plots import plot_over_time, plot_scorecard
from .reporting.scorecards import summarize_scorecard

#: The keywords that `scorecard` names in its signature. The rest are those of `Options`.
_NAMED_KEYWORDS = (
    "covariates",
    "adjust",
    "cov_type",
    "correction",
    "subset",
    "decompose",
    "eval_env",
    "primary",
    "buyer_fraction",
    "seller_fraction",
)


def scorecard(
    data: Any,
    metrics: Mapping[str, str | Ratio] | Sequence[str | Ratio],
    *,
    covariates: str | Sequence[str] = (),
    adjust: str = "fisher",
    cov_type: str | VarianceEstimator = "guarded",
    correction: str | None = "holm",
    subset: Any = None,
    decompose: bool = False,
    eval_env: int | patsy.EvalEnvironment = 0,
    primary: str | None = None,
    buyer_fraction: Any = None,
    seller_fraction: Any = None,
    looks: Any = None,
    **keywords: Any,
) -> Scorecard:
    """Estimate the effects on many metrics, reading and checking the data once.

    Each metric gets the regression and the variance that its own fit would get. Ratio metrics, the
    correction and planned looks are this package's extensions.

    Parameters
    ----------
    data : table
        As for `TwoSidedOLS.from_formula`.
    metrics : mapping or list
        From a name to a formula's left side, such as ``"np.log1p(spend)"`` or
        ``"count(where=paid)"``, or to a `Ratio` of two. In a list, each names itself.
    covariates : list of str
        Columns or Python expressions, such as ``"x**2"``, to adjust every metric for.
    adjust : {"fisher", "lin"}
        Whether each covariate has one slope, or a slope for each cell.
    cov_type : str or VarianceEstimator
        As for `TwoSidedOLS.fit`.
    correction : str or None
        A method of statsmodels' ``multipletests``, which gives ``p_adjusted``.
    primary : str, optional
        The name of the metric that decides. It comes first, and is not corrected for the other
        metrics, which are corrected among themselves.
    buyer_fraction, seller_fraction : optional
        The shares that you meant to treat, as for `Scorecard.sample_ratio`. With them, the
        scorecard checks the arms' sizes. Without them, its page says that it did not.
    looks : list of times, optional
        Every time at which you planned to look, past or future. It needs ``time``. A look takes
        the events before it, and the window should end at one. With K looks, the page and
        `Scorecard.over_time` use ``alpha / K``, and every ``p_adjusted`` is multiplied by K.
    subset, decompose, eval_env, **keywords
        As for `TwoSidedOLS.from_formula`: rosters, ``absent``, ``duplicates``, ``history``,
        ``time``, ``window``, ``subgroups``, strata, clusters, blocks and so on.

    Returns
    -------
    Scorecard

    Warns
    -----
    InferenceWarning
        If a check fails, if the window does not end at a planned look, or if a metric's intervals
        deserve doubt or it has no answer. The other metrics stand.

    Examples
    --------
    >>> from twoway_reg import gaussian_population, scorecard
    >>> data = gaussian_population(seed=0).sample(seed=1)
    >>> card = scorecard(data, {"y": "y", "high": "I(y > 2)"}, covariates=["x1"])
    >>> card.effects().xs("total", level="effect")[["estimate", "p_adjusted"]].round(2)
            estimate  p_adjusted
    metric
    y           4.22         0.0
    high        0.71         0.0
    """
    reading_keywords = [name for name in Options.__dataclass_fields__ if name != "assigned"]
    check_keywords("keyword of scorecard:", keywords, [*_NAMED_KEYWORDS, *reading_keywords])
    check_choice("value of decompose=", decompose, (True, False))
    check_correction(correction)
    options = Options(**keywords, looks=looks)
    estimator = make_estimator(cov_type)

    inputs = open_inputs(data, subset, options)
    checked_metrics = read_metrics(metrics, inputs.names, primary)
    if inputs.on_engine:
        check_metrics_on_engine(len(checked_metrics))
    entries = covariate_entries(covariates)
    terms = [covariate_term(entry, inputs.names) for entry in entries]
    right_side = adjusted(options.treatments, terms, adjust)
    first_outcome, *more_outcomes = distinct_left_sides(checked_metrics)
    formula = f"{first_outcome} ~ {right_side}"
    ratios = ratio_places(checked_metrics)
    scope = caller_scope(eval_env)

    def read_inputs(inputs: Inputs) -> Dataset:
        return read(formula, inputs, scope, more_outcomes, ratios, entries)

    fractions = (buyer_fraction, seller_fraction)
    settings = ScorecardSettings(
        checked_metrics, right_side, bool(decompose), estimator, correction, primary, fractions
    )
    state = fit_scorecard(read_inputs(inputs), settings, lambda end: read_inputs(inputs.until(end)))
    warn(state.all_warnings())
    return Scorecard(state)


class Scorecard:
    """The effects on many metrics, as `scorecard` returns them. A notebook shows its summary.

    Its tables are those of a fit, with the metric's name as a first level of the index.
    """

    def __init__(self, state: ScorecardState) -> None:
        self._state = state

    def effects(
        self,
        alpha: float = 0.05,
        relative: bool = False,
        *,
        by: str | None = None,
        per: str = "pair",
    ) -> pd.DataFrame:
        """As `TwoSidedOLSResults.effects`, with ``p_adjusted``.

        That column is corrected across the metrics other than the primary, for each effect and
        subgroup on its own, and then for any planned looks. The intervals are corrected for
        neither. `per` leaves a `Ratio` as it is.
        """
        return self._state.effects(Scale(relative, per), by, alpha).shown()

    def lifts(self, alpha: float = 0.05, *, by: str | None = None) -> pd.DataFrame:
        """As `TwoSidedOLSResults.lifts`, with ``p_adjusted`` as in `effects`.

        A `Ratio`'s 1 + lift is its numerator's over its denominator's. A metric that has no lifts,
        such as one that is zero throughout a cell, gets NaN and a warning that says why.
        """
        return self._state.lifts(by, alpha).shown()

    def launch(self, alpha: float = 0.05) -> pd.DataFrame:
        """As `TwoSidedOLSResults.launch`, with ``p_adjusted`` as in `effects`.

        This extrapolates from the spillovers: it assumes that the treatment acts only where both
        sides are treated, is right to first order in the effect, and misses what moves every pair
        alike (such as prices or entry) or takes longer than the experiment. A metric that has no
        launch effect, such as a `Ratio`, gets NaN and a warning that says why.
        """
        return self._state.launch(alpha).shown()

    def over_time(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lifts from the window's start to each planned look. It needs ``looks=``.

        Parameters
        ----------
        alpha : float
            The chance that an effect's interval misses at any look. With K planned looks, each
            interval is that of `lifts` at ``alpha / K``.

        Returns
        -------
        DataFrame
            The columns of `lifts`, indexed by (metric, look, effect). ``p_value`` is that of one
            look alone, so judge by the interval or by ``p_adjusted``. Looks past the window's end
            count towards K, but have no rows. A look with too few events gets NaN and a warning.

        Examples
        --------
        >>> from twoway_reg import gaussian_population, scorecard
        >>> data = gaussian_population(seed=0).sample(seed=1).eval("sales = y + 10")
        >>> days = pd.concat([data.assign(day=0), data.assign(day=1, sales=10.0)])
        >>> card = scorecard(
        ...     days, ["sales"], duplicates="sum", time="day", window=(0, 2), looks=[1, 2, 3]
        ... )
        >>> card.over_time().xs("total", level="effect")[["estimate", "conf_low"]].round(2)
                     estimate  conf_low
        metric look
        sales  1         0.44      0.36
               2         0.22      0.18
        """
        return self._state.over_time(alpha).shown()

    def cell_means(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each metric's adjusted mean, or its ratio, in each cell."""
        return self._state.cell_means(alpha).shown()

    def subgroup_test(self, by: str, *, relative: bool = False) -> pd.DataFrame:
        """As `TwoSidedOLSResults.subgroup_test`, for each metric."""
        return self._state.subgroup_test(by, relative).shown()

    def sample_ratio(
        self, buyer_fraction: Any = AS_INTENDED, seller_fraction: Any = AS_INTENDED
    ) -> pd.DataFrame:
        """As `TwoSidedOLSResults.sample_ratio`, by default with any fractions of `scorecard`."""
        return self._state.sample_ratio((buyer_fraction, seller_fraction)).shown()

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        per: str = "pair",
        by: str | None = None,
    ) -> TablesSummary:
        """One page: the design, any failed checks, and each metric's lifts and launch effect.

        A metric that has no lift shows its change instead. With ``looks=``, the intervals are
        those of `over_time`.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage, and the level of the stars.
        title : str, optional
            The page's heading.
        per, by
            As in `effects`. `per` scales the changes, and `by` adds a section for each subgroup.

        Returns
        -------
        summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return summarize_scorecard(self._state, alpha, title, per, by)

    def report(self, path: Any = None, *, alpha: float = 0.05, title: str | None = None) -> str:
        """One HTML page for a team to decide from, which needs no other file and no network.

        It has the dates and counts, the checks, the lifts and the launch effect, every column of
        ``subgroups=`` and, with ``looks=``, the course over time. It needs the extra ``plot``.

        Parameters
        ----------
        path : path, optional
            Where to write the page, as UTF-8.
        alpha : float
            As in `summary`.
        title : str, optional
            The page's heading.

        Returns
        -------
        str
            The page.

        Examples
        --------
        >>> from twoway_reg import gaussian_population, scorecard
        >>> data = gaussian_population(seed=0).sample(seed=1).eval("sales = y + 30")
        >>> card = scorecard(data, ["sales"], primary="sales")
        >>> card.report(title="Free delivery")[:15]
        '<!DOCTYPE html>'
        """
        return write_report(self._state, path, alpha, title)

    def plot(
        self,
        effects: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        relative: bool = True,
        ax: Any = None,
        by: str | None = None,
    ) -> Any:
        """Draw a forest plot of the figures in `summary`, and return the matplotlib ``Axes``.

        Parameters
        ----------
        effects : str or list, optional
            Which effects to show, of which ``"launch"`` may be one. By default, all of them.
        alpha : float
            As in `summary`.
        relative : bool
            Whether to draw the lifts, or else the changes per pair. Among lifts, a metric that has
            none gets its change in writing.
        ax : Axes, optional
            Where to draw.
        by : str, optional
            A column of ``subgroups=``. Each metric then has a line for each level.
        """
        return plot_scorecard(self._state, effects, alpha, relative, by, ax)

    def plot_over_time(
        self,
        metric: str | None = None,
        effect: str = "total",
        *,
        ax: Any = None,
        alpha: float = 0.05,
    ) -> Any:
        """Draw one metric's rows of `over_time` with their band, and return the ``Axes``.

        Parameters
        ----------
        metric : str, optional
            By default the primary metric, or else the first.
        effect : str
            Which effect to show. With more arms, ``"total"`` means every total.
        ax : Axes, optional
            Where to draw.
        alpha : float
            As in `over_time`.
        """
        return plot_over_time(self._state, metric, effect, alpha, ax)

    def save(self, fname: Any) -> None:
        """Pickle to a path or a binary file. The sums are saved, and never the pairs."""
        storage.save(self, self._state.first_fit.inference.estimator.name, fname)

    @classmethod
    def load(cls, fname: Any) -> Scorecard:
        """Open a saved scorecard. A pickle can run code, so the file must be trusted."""
        loaded = storage.load(fname)
        if not isinstance(loaded, cls):
            raise DesignError(
                "This file holds no scorecard. Open a fit with TwoSidedOLSResults.load."
            )
        return loaded

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_scorecard, (storage.pack_scorecard(self._state),)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def _restore_scorecard(packed: storage.Packed) -> Scorecard:
    """Rebuild a saved scorecard. Saved files name this function, so its name is fixed."""
    return Scorecard(storage.unpack_scorecard(packed))


# Files then name ``twoway_reg._restore_scorecard``, and do not depend on where it is defined.
_restore_scorecard.__module__ = "twoway_reg"
