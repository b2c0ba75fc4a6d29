"""Regression analysis of two-sided randomized experiments."""

__version__ = "0.1.0"
