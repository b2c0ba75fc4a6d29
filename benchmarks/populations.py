"""The populations and designs that several studies share, as the manual describes them."""

import numpy as np

from twoway_reg import Population

POPULATIONS = ("additive", "noise", "sparse", "heavy", "halved", "doubled")
SHAPES = ((40, 30), (100, 75), (200, 150))
FRACTIONS = (0.05, 0.1, 0.2, 0.5)
SHIFTS = (0.3, 0.1, 0.1, 0.0)
LIFTS = {"halved": (0.5, 0.8, 0.8, 1.0), "doubled": (2.0, 1.25, 1.25, 1.0)}


def make_population(kind, shape, buyer_shift=0.0, seller_shift=0.0):
    """Outcomes driven by a buyer's, a seller's and a pair's factor, each with a noisy proxy.

    The shifts move the units' factors, as their strata, clusters or blocks do.
    """
    generator = np.random.default_rng([min(POPULATIONS.index(kind), 3), *shape])
    buyer, seller, pair = (generator.normal(size=s) for s in ((shape[0], 1), (1, shape[1]), shape))
    buyer, seller = buyer + np.reshape(buyer_shift, (-1, 1)), seller + seller_shift
    factors = {"x_buyer": buyer, "x_seller": seller, "x_pair": pair + 0.3 * (buyer + seller)}
    covariates = {name: generator.normal(factor, 0.7) for name, factor in factors.items()}
    lifts = LIFTS.get(kind, (1.3, 1.1, 1.1, 1.0))
    if kind == "additive":
        outcomes = [0.6 * buyer + 0.6 * seller + pair + shift for shift in SHIFTS]
    elif kind == "noise":
        outcomes = [generator.normal(shift, 1.0, shape) for shift in SHIFTS]
    elif kind == "sparse":
        index = 0.4 * buyer + 0.4 * seller + pair
        amounts = (index > np.quantile(index, 0.95)) * generator.lognormal(0.0, 0.5, shape)
        outcomes = [lift * amounts for lift in lifts]
    else:
        outcomes = [lift * np.exp(0.5 * buyer + 0.5 * seller + pair) for lift in lifts]
    return Population(outcomes, covariates)


def grouped_designs():
    """Each design's description, its treated share, its units' labels, and its keywords."""
    generator = np.random.default_rng(0)

    def uneven(clusters):
        return np.repeat(np.arange(clusters), generator.integers(1, 8, clusters))

    strata = np.repeat(np.arange(4), [20, 30, 50, 60]), np.repeat(np.arange(3), [30, 40, 50])
    shares = {0: 0.5, 1: 0.2, 2: 0.7, 3: 0.1}, {0: 0.2, 1: 0.5, 2: 0.8}
    keywords = {"buyer_strata": strata[0], "seller_strata": strata[1]}
    yield "4x3 unequal strata", 0.36, strata, keywords, shares
    fine = np.arange(160) // 4, np.arange(120) // 6
    keywords = {"buyer_strata": fine[0], "seller_strata": fine[1]}
    yield "40x20 small strata", 0.5, fine, keywords, (0.5, 0.5)
    for count, share in ((40, 0.5), (100, 0.2)):
        clusters = uneven(count), uneven(count)
        keywords = {"buyer_clusters": clusters[0], "seller_clusters": clusters[1]}
        if count == 100:  # A smaller grid, with the sellers assigned one by one.
            clusters, keywords = (clusters[0], np.arange(100)), {"buyer_clusters": clusters[0]}
        yield f"{count} uneven clusters", share, clusters, keywords, (share, share)
    clusters = uneven(48), np.arange(100)
    keywords = {"buyer_clusters": clusters[0], "buyer_strata": clusters[0] % 3}
    yield "48 clusters in 3 strata", 0.5, clusters, keywords, (0.5, 0.5)
    for name, sizes in {
        "8 unequal blocks": ([8, 8, 12, 16, 20, 24, 32, 40], [6, 8, 8, 10, 16, 20, 22, 30]),
        "8 blocks of 2x2": ([2] * 8, [2] * 8),
    }.items():
        blocks = tuple(np.repeat(np.arange(8), each) for each in sizes)
        yield name, 0.5, blocks, {"blocks": blocks}, (0.5, 0.5)
