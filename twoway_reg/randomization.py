"""Where pickles made by version 0.1.0 look for a randomization test's result."""

from .inference.randomization import RandomizationResult

__all__ = ["RandomizationResult"]
