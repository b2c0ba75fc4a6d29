"""What statsmodels' OLS offers and this design does not support, each with its reason.

A *refusal* takes the place of an inherited attribute or method, and raises `UnavailableError`.
Each reason completes the sentence "... is not available for a two-sided experiment:".
"""

from __future__ import annotations

import sys
import traceback
from typing import Any, NoReturn

from ..errors import UnavailableError

_INDEPENDENT = "it assumes independent errors, and pairs that share a buyer or a seller are not."
LIKELIHOOD = f"{_INDEPENDENT} Inference here comes from the design, with no likelihood."
ROBUST = f"{_INDEPENDENT} Use bse or cov_params(), which allow for that."
COMPARISON = f"{_INDEPENDENT} Use wald_test or f_test on the larger model."
INFLUENCE = f"{_INDEPENDENT} To see a unit's influence, fit again without it."
PENALTY = "a penalty biases the effects, and no design-based variance is known for it."
NO_MATRIX = "the fit never forms the design matrix. Use numpy.linalg on model.exog."

_SPECIFICATION = f"{_INDEPENDENT} Add the terms to the formula, and test them with wald_test."
_ONE_PAIR = f"{_INDEPENDENT} Use get_prediction() for a mean's interval, or plot_fit(vlines=False)."
_REFIT = "it fits the model again without its buyers and sellers. Use plot_ccpr, or plot resid."

#: The modules and functions of statsmodels that take a result and compute without its variance.
_TOOLS = {
    "statsmodels.stats.anova.": COMPARISON,
    "statsmodels.stats.diagnostic.": _SPECIFICATION,
    "statsmodels.stats.outliers_influence.reset_ramsey": _SPECIFICATION,
    "statsmodels.stats.outliers_influence.": INFLUENCE,
    "statsmodels.sandbox.regression.predstd.": _ONE_PAIR,
    "statsmodels.graphics.regressionplots.ceres_resids": _REFIT,
    "statsmodels.graphics.regressionplots.added_variable_resids": _REFIT,
}


def check_caller() -> None:
    """Raise an error if one of statsmodels' `_TOOLS` is among the callers.

    Those tools read only attributes that users may read too, so only the stack gives them away.
    The reason is that of the innermost tool. The name in the message is that of the outermost
    function or class of statsmodels, which is the one that the user called.
    """
    name = ""
    reason = None
    for frame, _ in traceback.walk_stack(sys._getframe()):
        caller = f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        if not caller.startswith("statsmodels."):
            continue
        owner = frame.f_locals.get("self")
        name = frame.f_code.co_name if owner is None else type(owner).__name__
        if reason is None:
            reason = _reason_to_refuse(caller)
    if reason is not None:
        raise _unavailable(name, reason)


def attribute(reason: str) -> Any:
    """Return a class attribute that raises when it is read."""
    return _Refusal(reason, is_method=False)


def method(reason: str) -> Any:
    """Return a method that raises when it is called."""
    return _Refusal(reason, is_method=True)


class _Refusal:
    """A descriptor that refuses under the name that it is given in its class."""

    def __init__(self, reason: str, is_method: bool) -> None:
        self.reason = reason
        self.is_method = is_method
        self.__doc__ = f"Not available: {reason}"

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:  # Read from the class, as `help` does.
            return self
        if self.is_method:
            return self.refuse
        raise _unavailable(self.name, self.reason)

    def refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise _unavailable(self.name, self.reason)


def _reason_to_refuse(caller: str) -> str | None:
    """Return the reason of the first of `_TOOLS` that matches a function's full name, if any."""
    for prefix, reason in _TOOLS.items():
        if caller.startswith(prefix):
            return reason
    return None


def _unavailable(name: str, reason: str) -> UnavailableError:
    return UnavailableError(f"{name} is not available for a two-sided experiment: {reason}")
