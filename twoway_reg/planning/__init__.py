"""Before the experiment: size it, assign it, and rehearse its analysis."""

from .assignment import assign
from .population import Population
from .simulation.paper import gaussian_population, marketplace_population
from .simulation.table import simulate
from .sizing.plot import plot_power
from .sizing.table import power

__all__ = [
    "Population",
    "assign",
    "gaussian_population",
    "marketplace_population",
    "plot_power",
    "power",
    "simulate",
]
