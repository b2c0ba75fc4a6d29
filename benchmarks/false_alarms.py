"""How often the checks of the design warn of a fit whose design was declared rightly.

    python benchmarks/false_alarms.py [--draws N]

The sizes, shares and designs are those of the coverage studies. No check reads the outcome, so one
population serves. Each fit is given all that could set off a check by chance: ids that are on both
sides, categories with rare levels, rare dummies, and pairs and units that are missing unevenly.
"""

import argparse
import itertools
from functools import partial

import study  # First, as it limits NumPy's threads.

# isort: split
import numpy as np
import pandas as pd
from clusters import SELLERS, cluster_designs
from populations import FRACTIONS, SHAPES, grouped_designs
from tqdm import tqdm

from twoway_reg import TwoSidedOLS, assign

FORMULA = "y ~ C(wb)*C(ws) + age + C(region) + member + C(line) + met"


def settings():
    """Each setting's name, its numbers of buyers and sellers, their labels, and their shares."""
    for shape, share in itertools.product(SHAPES, FRACTIONS):
        yield f"{shape[0]}x{shape[1]}, {share:.0%} treated", shape, {}, (share, share)
    for name, _, labels, keywords, shares in grouped_designs():
        yield name, [len(side) for side in labels], keywords, shares
    for name, share, keywords in cluster_designs():
        sellers = len(keywords.get("seller_clusters", range(SELLERS)))
        yield name, (len(keywords["buyer_clusters"]), sellers), keywords, (share, 0.5)


def rosters(generator, shape, labels):
    """The two rosters, with a column for each grouping that is named as its keyword is."""
    buyers, sellers = (
        pd.DataFrame({side: range(count)})
        for side, count in zip(("buyer", "seller"), shape, strict=True)
    )
    for keyword, values in labels.items():
        if keyword == "blocks":
            buyers["blocks"], sellers["blocks"] = values
        else:
            roster = buyers if keyword.startswith("buyer") else sellers
            roster[keyword] = values
    clusters = labels.get("buyer_clusters", buyers["buyer"])
    buyers["region"] = np.minimum(generator.geometric(0.3, len(buyers)), 12)[clusters]
    buyers["member"] = generator.random(len(buyers)) < 0.1
    buyers["age"] = np.where(
        generator.random(len(buyers)) < 0.02, np.nan, 1.0 + buyers["buyer"] % 7
    )
    sellers["line"] = generator.choice(3, len(sellers), p=[0.7, 0.2, 0.1])
    return buyers, sellers


def pair_table(generator, buyers, sellers):
    """Every pair's outcome and its rare dummy. A few units lack many of their outcomes."""
    pairs = buyers.merge(sellers, how="inner" if "blocks" in buyers else "cross")
    buyer_risk, seller_risk = (generator.lognormal(0, 1.5, len(side)) for side in (buyers, sellers))
    risk = np.minimum(0.005 * buyer_risk[pairs["buyer"]] * seller_risk[pairs["seller"]], 0.5)
    pairs["y"] = np.where(
        generator.random(len(pairs)) < risk, np.nan, generator.normal(size=len(pairs))
    )
    pairs["met"] = (generator.random(len(pairs)) < 0.01).astype(float)
    return pairs[["buyer", "seller", "y", "met"]]


def failures(shape, labels, shares, draws):
    """For each assignment that has a fit, whether each check failed."""
    generator = np.random.default_rng(shape)
    units = rosters(generator, shape, labels)
    pairs = pair_table(generator, *units)
    design = {keyword: keyword for keyword in labels}
    split = {"buyer_fraction": shares[0], "seller_fraction": shares[1]}

    def model(seed):
        buyers, sellers = assign(*units, seed=seed, **split, **design)
        return TwoSidedOLS.from_formula(
            FORMULA, pairs, buyers=buyers, sellers=sellers, missing="drop", **design
        )

    rows = []
    for seed in range(draws):
        fitted, _ = study.watched(partial(model, seed))
        if fitted is not None:
            rows.append({check.name: check.failed for check in fitted._state.checks})
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=400, help="assignments for each setting")
    draws = parser.parse_args().draws
    tables = {}
    for name, *setting in tqdm(list(settings()), disable=None):
        tables[name] = failures(*setting, draws)
    failed = pd.concat(tables).astype(bool)
    failed["any"] = failed.any(axis=1)
    by_setting = failed.groupby(level=0, sort=False)
    counts = by_setting.sum().assign(fits=by_setting.size())
    counts.loc["all"] = counts.sum()
    print(counts.to_string())


if __name__ == "__main__":
    main()
