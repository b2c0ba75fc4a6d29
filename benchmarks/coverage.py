"""Coverage, length and silent misses of 95% intervals where the paper's conditions are strained.

    python benchmarks/coverage.py STUDY [--draws N] [--csv FILE]

The studies are plain, designs, clusters, excluded, readouts, ratios and retail. A silent miss is an
assignment in which the interval misses and nothing warns. The manual's page on simulations
describes the populations.
"""

import itertools

import study  # First, as it limits NumPy's threads.

# isort: split
import clusters
import numpy as np
import ratios
import readouts
from populations import FRACTIONS, LIFTS, POPULATIONS, SHAPES, grouped_designs, make_population
from tqdm import tqdm

#: Each adjustment's coefficients that only one arm's units inform: its mean and unit-level slopes.
PER_ARM = {"none": 1, "fisher": 1, "lin": 2, "decomposed_fisher": 1, "decomposed_lin": 3}


def plain(draws):
    """Complete randomization."""
    tables = {}
    settings = list(itertools.product(POPULATIONS, SHAPES, FRACTIONS))
    for seed, (kind, shape, fraction) in enumerate(tqdm(settings, disable=None)):
        adjust = [name for name, used in PER_ARM.items() if fraction * min(shape) >= used + 2]
        if kind in LIFTS:
            adjust = [name for name in adjust if "decomposed" not in name]
        if adjust:
            split = {"buyer_fraction": fraction, "seller_fraction": fraction}
            table = study.simulated(make_population(kind, shape), draws, seed, adjust, **split)
            tables[kind, "{}x{}".format(*shape), fraction] = table
    return tables


def designs(draws):
    """Strata, clusters and blocks, whose units resemble one another."""
    tables, generator = {}, np.random.default_rng(1)
    settings = list(itertools.product(grouped_designs(), ("additive", "noise", "sparse", "heavy")))
    for seed, ((name, share, labels, keywords, shares), kind) in enumerate(
        tqdm(settings, disable=None)
    ):
        shifts = [generator.normal(size=own.max() + 1)[own] for own in labels]
        population = make_population(kind, tuple(map(len, labels)), *shifts)
        adjust, cov_types = ["none", "fisher"], ["optimized", "refined", "guarded"]
        if "blocks" in keywords:
            cov_types.append("between_blocks")
        if "2x2" in name:
            if kind == "sparse":
                continue
            adjust, cov_types = ["none"], ["between_blocks"]
        keywords = keywords | {"buyer_fraction": shares[0], "seller_fraction": shares[1]}
        table = study.simulated(population, draws, seed, adjust, cov_types, **keywords)
        tables[kind, name, share] = table
    return tables


def main():
    studies = {"plain": plain, "designs": designs}
    studies |= {"clusters": clusters.uneven, "excluded": clusters.excluded}
    studies |= {"readouts": readouts.simulated, "retail": readouts.retail}
    studies |= {"ratios": ratios.dominated}
    study.run_from_command_line(studies, __doc__)


if __name__ == "__main__":
    main()
