"""Before the experiment: size it, assign it, and rehearse its analysis."""

from .assignment import assign
from .paper import gaussian_population, marketplace_population
from .population import Population
from .simulation import simulate

__all__ = ["Population", "assign", "gaussian_population", "marketplace_population", "simulate"]
