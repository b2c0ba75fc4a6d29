"""Estimates, intervals and tests, and the doubts about them."""
