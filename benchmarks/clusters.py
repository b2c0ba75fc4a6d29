"""Coverage where units bring unequal numbers of pairs: uneven clusters, and excluded pairs.

The outcome's level and its effects both grow with that number, which is the hard case for weights.
Run both studies through coverage.py.
"""

import itertools

import numpy as np
import study
from populations import make_population
from readouts import EFFECTS, record_fit
from tqdm import tqdm

from twoway_reg import Population, TwoSidedOLS

KINDS = ("additive", "noise", "sparse", "heavy")
SELLERS = 40


def uneven_clusters(generator, count):
    """Each unit's cluster. A cluster has one to seven units."""
    return np.repeat(np.arange(count), generator.integers(1, 8, count))


def cluster_designs():
    """Each design's description, its treated share, and its keywords."""
    generator = np.random.default_rng(0)
    for strata, size, share in ((10, 8, 0.25), (40, 8, 0.25), (120, 8, 0.25), (40, 4, 0.5)):
        clusters = uneven_clusters(generator, strata * size)
        keywords = {"buyer_clusters": clusters, "buyer_strata": clusters // size}
        yield f"{strata} strata of {size} clusters", share, keywords
    for blocks in (10, 40):
        buyers = uneven_clusters(generator, blocks * 8)
        sellers = uneven_clusters(generator, blocks * 4)
        keywords = {"buyer_clusters": buyers, "seller_clusters": sellers}
        keywords["blocks"] = (buyers // 8, sellers // 4)
        yield f"{blocks} blocks of 8x4 clusters", 0.25, keywords
    for arm, share in itertools.product((4, 6, 10), (0.5, 0.2)):
        count = round(arm / share)
        yield (
            f"{arm} of {count} clusters",
            share,
            {"buyer_clusters": uneven_clusters(generator, count)},
        )
    skewed = np.repeat(
        np.arange(320), np.maximum(generator.lognormal(0.7, 0.9, 320), 1).astype(int)
    )
    keywords = {"buyer_clusters": skewed, "buyer_strata": skewed // 8}
    yield "40 strata of 8 skewed clusters", 0.25, keywords


def shifts_of(generator, labels):
    """A standard normal value for each label, given to each of its units."""
    return generator.normal(size=labels.max() + 1)[labels]


def growing_effects(population, sizes):
    """The population with each buyer's effects multiplied by its size over the mean size."""
    outcomes = list(population.outcomes.values())
    control = outcomes[-1]
    scale = (sizes / sizes.mean())[:, None]
    grown = [control + scale * (outcome - control) for outcome in outcomes]
    return Population(grown, population.covariates)


def clustered_population(generator, kind, keywords):
    """Units resemble their cluster and their stratum or block, and large clusters are higher."""
    clusters = keywords["buyer_clusters"]
    sizes = np.bincount(clusters)[clusters]
    buyer_shift = (sizes - 4) / 2 + shifts_of(generator, clusters)
    seller_shift = np.zeros(SELLERS)
    if "buyer_strata" in keywords:
        buyer_shift += 2 * shifts_of(generator, keywords["buyer_strata"])
    if "blocks" in keywords:
        buyer_shift += 2 * shifts_of(generator, keywords["blocks"][0])
        seller_shift = shifts_of(generator, keywords["seller_clusters"])
    shape = (len(buyer_shift), len(seller_shift))
    return growing_effects(make_population(kind, shape, buyer_shift, seller_shift), sizes)


def uneven(draws):
    """Uneven clusters within many strata or blocks, and arms of few clusters."""
    tables = {}
    generator = np.random.default_rng(1)
    settings = list(itertools.product(cluster_designs(), KINDS))
    for seed, ((name, share, keywords), kind) in enumerate(tqdm(settings, disable=None)):
        population = clustered_population(generator, kind, keywords)
        cov_types = ["optimized", "refined", "guarded"]
        if "blocks" in keywords:
            cov_types.append("between_blocks")
        tables[kind, name, share] = study.simulated(
            population, draws, seed, ["none", "fisher"], cov_types, buyer_fraction=share, **keywords
        )
    return tables


def excluded(draws):
    """Three strata of different levels, whose buyers meet from a tenth to all of the sellers."""
    tables = {}
    shape = (120, 60)
    strata = np.arange(shape[0]) % 3
    generator = np.random.default_rng(2)
    for kind, gap in tqdm(list(itertools.product(("additive", "heavy"), (0, 1, 4))), disable=None):
        reach = generator.uniform(0.1, 1, shape[0])
        is_eligible = generator.random(shape) < reach[:, None]
        population = growing_effects(make_population(kind, shape, gap * strata), reach)
        truth = EFFECTS @ [outcome[is_eligible].mean() for outcome in population.outcomes.values()]
        record = study.Record()
        for seed in range(draws):
            data = population.sample(buyer_strata=strata, seed=seed)
            data = data[is_eligible[data.buyer, data.seller]]
            model = TwoSidedOLS.from_formula(
                "y ~ C(wb)*C(ws)", data, buyer_strata="buyer_strata", absent="exclude"
            )
            record_fit(record, "none", model, truth, ("optimized", "refined", "guarded"))
        tables[kind, f"3 strata, {gap} apart", 0.5] = record.figures()
    return tables
