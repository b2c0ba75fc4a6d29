"""Where pickles made by version 0.1.0 look for a prediction's class."""

from .compat.prediction import MeanPrediction

__all__ = ["MeanPrediction"]
