"""Before the experiment: assign it, size it, and simulate its analysis.

``assignment``
    `assign`, which randomizes the user's rosters.
``sizing/``
    `power` and `plot_power`, which work from past data.
``population``, ``potential_outcomes/``
    `Population`, whose every potential outcome is known, and the work behind its methods.
``simulation/``
    `simulate`, which repeats an experiment on a population, and the paper's two populations.

They share ``randomizers``, which turns treated fractions into random assignments, and ``past``,
which reads past data.
"""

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
