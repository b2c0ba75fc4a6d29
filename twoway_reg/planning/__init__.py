"""Before the experiment: size it, assign it, and rehearse its analysis."""

from .assignment import assign
from .paper import gaussian_population, marketplace_population
from .plot import plot_power
from .population import Population
from .simulation import simulate
from .sizing import power

__all__ = [
    "Population",
    "assign",
    "gaussian_population",
    "marketplace_population",
    "plot_power",
    "power",
    "simulate",
]
