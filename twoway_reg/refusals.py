"""What statsmodels' OLS offers and this design does not support, each with its reason."""

from __future__ import annotations

from typing import Any, NoReturn

from .errors import UnavailableError

_INDEPENDENT = "it assumes independent errors, and pairs that share a buyer or a seller are not."
LIKELIHOOD = f"{_INDEPENDENT} Inference here comes from the design, with no likelihood."
ROBUST = f"{_INDEPENDENT} Use bse or cov_params(), which allow for that."
COMPARISON = f"{_INDEPENDENT} Use wald_test or f_test on the larger model."
INFLUENCE = f"{_INDEPENDENT} To see a unit's influence, fit again without it."
PENALTY = "a penalty biases the effects, and no design-based variance is known for it."
NO_MATRIX = "the fit never forms the design matrix. Use numpy.linalg on model.exog."


def attribute(reason: str) -> Any:
    """An attribute that raises when it is read."""
    return _Refusal(reason, is_method=False)


def method(reason: str) -> Any:
    """A method that raises when it is called."""
    return _Refusal(reason, is_method=True)


class _Refusal:
    def __init__(self, reason: str, is_method: bool) -> None:
        self.reason, self.is_method = reason, is_method
        self.__doc__ = f"Not available: {reason}"

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        return self.refuse if self.is_method else self.refuse()

    def refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnavailableError(
            f"{self.name} is not available for a two-sided experiment: {self.reason}"
        )
