"""Regression analysis of two-sided randomized experiments."""

from .covariance.base import Contrast, Variance, VarianceEstimator
from .errors import DesignError, InferenceWarning
from .model import TwoSidedOLS
from .model import _restore as _restore
from .planning import (
    Population,
    assign,
    gaussian_population,
    marketplace_population,
    plot_power,
    power,
    simulate,
)
from .results import TwoSidedOLSResults

__version__ = "0.1.0"

__all__ = [
    "Contrast",
    "DesignError",
    "InferenceWarning",
    "Population",
    "TwoSidedOLS",
    "TwoSidedOLSResults",
    "Variance",
    "VarianceEstimator",
    "assign",
    "gaussian_population",
    "marketplace_population",
    "plot_power",
    "power",
    "simulate",
]
