"""Estimates, intervals and tests, and the doubts about them.

Start with `estimates.Inference`, which is a regression under one variance estimator. Every table
and test of a fit or a scorecard is made from one.
"""

from .estimates import Estimates

#: Pickles made by version 0.1.0 look for this class here.
__all__ = ["Estimates"]
