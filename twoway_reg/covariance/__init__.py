"""The variance estimators, and how a ``cov_type`` chooses one.

`base` defines `Estimator`, which is all that other folders need to know of one. `scores` holds the
pieces that the estimators share, and defines their symbols. ``docs/mathematics.rst`` has the
formulas in full.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ..errors import CLUSTERING, DesignError, check_keywords, unknown
from .base import Estimator
from .blocks import BetweenBlocks
from .cellwise import Masoero, Sudijono
from .custom import Custom, VarianceEstimator
from .guarded import Guarded
from .optimized import Family, Liu, Optimized
from .refined import Refined
from .twoway import TwoWay

#: The class of each named ``cov_type``, in the order in which messages and tables list them.
ESTIMATORS: dict[str, type[Estimator]] = {
    cls.name: cls
    for cls in (TwoWay, Optimized, Refined, Family, Liu, Sudijono, Masoero, Guarded, BetweenBlocks)
}

#: Other packages' names for clustered errors, and for errors that take pairs to be independent.
_CLUSTERED = re.compile(r"cluster.*|crv?\d|two[-_ ]way", re.IGNORECASE)
_INDEPENDENT = re.compile(
    r"hc\d?|hac.*|(non|un)?robust|hetero.*|iid|classical|unadjusted", re.IGNORECASE
)


def make_estimator(cov_type: Any, cov_kwds: Mapping[str, Any] | None = None) -> Estimator:
    """Check a user's ``cov_type`` and ``cov_kwds``, and return the estimator that they name."""
    if isinstance(cov_type, VarianceEstimator):
        if cov_kwds:
            raise DesignError("cov_kwds go with a named cov_type. Pass them to your estimator.")
        return Custom(cov_type)
    if not isinstance(cov_type, str) or cov_type not in ESTIMATORS:
        raise _unknown_estimator(cov_type)
    if cov_kwds is None:
        cov_kwds = {}
    if not isinstance(cov_kwds, Mapping):
        raise DesignError(f"cov_kwds must be a dict, not {cov_kwds!r}.")
    cls = ESTIMATORS[cov_type]
    if cov_kwds:  # Looking up a class's keywords is a noticeable part of a small fit.
        check_keywords(f"cov_kwds key for {cov_type!r}:", cov_kwds, list(cls.default_keywords()))
    return cls(**cov_kwds)


def _unknown_estimator(cov_type: Any) -> DesignError:
    """Make the error for a ``cov_type`` that is not ours, and translate another package's."""
    name = cov_type if isinstance(cov_type, str) else ""
    if _CLUSTERED.fullmatch(name):
        return DesignError(f"Unknown cov_type {name!r}. {CLUSTERING}")
    if _INDEPENDENT.fullmatch(name):
        return DesignError(
            f"Unknown cov_type {name!r}. It would ignore that pairs with the same buyer or "
            f"seller are dependent. {CLUSTERING}"
        )
    return DesignError(
        f"{unknown('cov_type', cov_type, ESTIMATORS)} An instance of your own subclass of "
        "VarianceEstimator also serves."
    )
