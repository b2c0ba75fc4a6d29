"""The markets of the study of `launch`. All are variants of the example's market."""

from dataclasses import replace

import numpy as np

from examples.limited_market import Market, make_market

BUYERS = 10_000
SELLERS = 1_000


class NoRivals(Market):
    """A market in which one seller's appeal takes no orders from another.

    The appeal is then a chance, and not odds. Buyers have no budgets.
    """

    def chances(self, appeal, spent, sold):
        return appeal * (sold < self.stock)[self.favourites]


class Feeding(Market):
    """A market with no limits, in which orders bring more orders on both sides.

    Spending builds a buyer's habit, and sales build a seller's reputation. Budget and stock only
    set the scale: a unit that has used as much as that has doubled its pairs' chances.
    """

    def chances(self, appeal, spent, sold):
        habit = 1 + np.minimum(spent / self.budget, 2)
        reputation = 1 + np.minimum(sold / np.maximum(self.stock, 1), 2)
        return 0.3 * appeal * habit * reputation[self.favourites]


class Leaking(Market):
    """A market that breaks an assumption: control buyers get half the effect at treated sellers."""

    def treated_appeal(self, wb, ws):
        return super().treated_appeal(0.5 + 0.5 * wb, ws)


def tightened(market):
    """Return the market with two fifths less money and stock."""
    return replace(market, budget=0.6 * market.budget, stock=np.ceil(0.6 * market.stock))


def make_markets():
    """Return the markets by name. The study sets their effects."""
    both = make_market(BUYERS, SELLERS)
    no_stock_limit = np.full(SELLERS, np.inf)
    usual_chances = both.appeal / (1 + both.appeal.sum(axis=0))
    no_rivals = replace(both, appeal=usual_chances)
    return {
        "neither": replace(NoRivals(**vars(no_rivals)), stock=no_stock_limit),
        "buyers": replace(both, stock=no_stock_limit),
        "sellers": NoRivals(**vars(no_rivals)),
        "both": both,
        "tight": tightened(both),
        "feeding": Feeding(**vars(no_rivals)),
        "skewed": make_market(BUYERS, SELLERS, skew=1.5),
        "strata": both,
        "example": make_market(),
        "large": tightened(make_market(6 * BUYERS, 3 * SELLERS)),
        "leaking": Leaking(**vars(both)),
        "huge": tightened(make_market(24 * BUYERS, 12 * SELLERS)),
    }
