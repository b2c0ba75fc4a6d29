"""Estimates, intervals and tests, and the doubts about them.

Start with `estimates.Inference`, which is a regression under one variance estimator. Every table
and test of a fit or a scorecard is made from one.
"""
