"""The time of a plan, over that of one fit of the same data with the same adjustment and design.

    python benchmarks/plans.py [WORD]

With a word, only the cases whose names have it are run. Both use the guarded variance unless the
case names another.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from measure import describe, seconds

from twoway_reg import Ratio, TwoSidedOLS, assign, power, scorecard

DESIGN_KEYWORDS = ("buyer_strata", "seller_strata", "buyer_clusters", "seller_clusters", "blocks")


def make_rosters(buyers, sellers):
    rng = np.random.default_rng(0)
    return {
        "buyers": pd.DataFrame({"buyer": range(buyers)}).assign(
            visits=rng.lognormal(0, 0.7, buyers),
            tenure=rng.normal(size=buyers),
            region=rng.integers(7, size=buyers),
            home=rng.integers(buyers // 3, size=buyers),
            town=np.arange(buyers) % 21,
        ),
        "sellers": pd.DataFrame({"seller": range(sellers)}).assign(
            stock=rng.lognormal(0, 1, sellers),
            category=rng.permutation(sellers) % 4,
            chain=(20 * np.linspace(0, 1, sellers, endpoint=False) ** 2).astype(int),
        ),
    }


def make_log(rosters, events, seed, largest_share=None):
    """Orders, of which the first seller may have a given share."""
    rng = np.random.default_rng(seed)
    visits = rosters["buyers"]["visits"].to_numpy()
    stock = rosters["sellers"]["stock"].to_numpy().copy()
    if largest_share is not None:
        stock[0] = stock[1:].sum() * largest_share / (1 - largest_share)
    buyer = rng.choice(len(visits), events, p=visits / visits.sum())
    seller = rng.choice(len(stock), events, p=stock / stock.sum())
    price = np.random.default_rng(0).lognormal(2, 0.3, len(stock))
    return pd.DataFrame({"buyer": buyer, "seller": seller, "y": rng.gamma(2, price[seller])})


def make_grid(buyers, sellers, seed, blocks=1):
    """Every pair of each of some blocks, which all have so many buyers and sellers."""
    block, buyer, seller = np.indices((blocks, buyers, sellers)).reshape(3, -1)
    grid = pd.DataFrame({"buyer": block * buyers + buyer, "seller": block * sellers + seller})
    lasting = np.random.default_rng(0).normal(size=(2, len(grid)))
    fresh = np.random.default_rng(seed).normal(size=(2, len(grid)))
    y = np.exp(0.5 * (lasting[0][grid.buyer] + lasting[1][grid.seller]) + 0.5 * fresh[0])
    return grid.assign(y=y, x=fresh[1], block=block, region=grid.buyer % 7)


def log_cases(buyers, sellers, events, every_design=False):
    rosters = make_rosters(buyers, sellers)
    log, earlier = (make_log(rosters, events, seed) for seed in (1, 2))
    reading = {"absent": "zero", "duplicates": "sum", **rosters}
    name = f"{events:,} events, {buyers:,} x {sellers:,}"
    yield f"{name}, earlier", log, "y", reading | {"earlier": earlier}
    strata = {"buyer_strata": "region", "seller_strata": "category"}
    yield f"{name}, earlier and strata", log, "y", reading | strata | {"earlier": earlier}
    large, large_before = (make_log(rosters, events, seed, 0.3) for seed in (1, 2))
    yield f"{name}, earlier, dominant seller", large, "y", reading | {"earlier": large_before}
    chains = {"earlier": earlier, "seller_clusters": "chain"}
    yield f"{name}, earlier, 20 uneven clusters", log, "y", reading | chains
    if not every_design:
        return
    yield f"{name}, covariates", log, "y", reading | {"covariates": ["tenure", "stock"]}
    yield f"{name}, 20 dummies", log, "y", reading | {"covariates": ["C(town)"]}
    yield f"{name}, strata", log, "y", reading | strata
    yield f"{name}, clusters", log, "y", reading | {"buyer_clusters": "home"}
    yield (
        f"{name}, earlier, optimized",
        log,
        "y",
        reading
        | {
            "earlier": earlier,
            "cov_type": "optimized",
        },
    )
    ratio = Ratio("y", "count()")
    yield f"{name}, ratio", log, ratio, reading
    yield f"{name}, ratio, earlier", log, ratio, reading | {"earlier": earlier}


def grid_cases(buyers, sellers):
    grid, earlier = (make_grid(buyers, sellers, seed) for seed in (1, 2))
    name = f"grid of {buyers} x {sellers}"
    yield f"{name}, earlier", grid, "y", {"earlier": earlier}
    yield f"{name}, covariate", grid, "y", {"covariates": ["x"]}
    yield f"{name}, strata", grid, "y", {"buyer_strata": "region"}


def block_cases():
    for blocks, size in ((20, 20), (200, 6), (3000, 4)):
        grid, earlier = (make_grid(size, size, seed, blocks) for seed in (1, 2))
        name = f"{blocks:,} blocks of {size} x {size}"
        yield name, grid, "y", {"blocks": "block"}
        yield f"{name}, earlier", grid, "y", {"blocks": "block", "earlier": earlier}
    grid.loc[grid["seller"] == 0, "y"] *= 200
    yield f"{name}, dominant seller", grid, "y", {"blocks": "block"}
    strips = make_grid(2, 2, 1, 3000)
    keywords = {"blocks": "block", "cov_type": "between_blocks"}
    yield "3,000 blocks of 2 x 2, between_blocks", strips, "y", keywords


def cases():
    yield from log_cases(2_000, 300, 200_000, every_design=True)
    yield from log_cases(2_000, 200, 20_000)
    yield from log_cases(5_000, 500, 100_000)
    yield from log_cases(20_000, 2_000, 50_000)
    yield from log_cases(100_000, 10_000, 1_000_000)
    yield from grid_cases(120, 90)
    yield from grid_cases(500, 400)
    yield from block_cases()


def one_fit(data, outcome, cov_type="guarded", covariates=(), earlier=None, **keywords):
    """Assign the units, and return a call that fits the data."""
    design = {name: keywords[name] for name in DESIGN_KEYWORDS if name in keywords}
    if "buyers" in keywords:
        rosters = assign(keywords["buyers"], keywords["sellers"], seed=0, **design)
        keywords |= dict(zip(("buyers", "sellers"), rosters, strict=True))
    else:
        buyers = data[["buyer", "block", "region"]].drop_duplicates()
        sellers = data[["seller", "block"]].drop_duplicates()
        buyers, sellers = assign(buyers, sellers, seed=0, **design)
        data = data.merge(buyers[["buyer", "wb"]]).merge(sellers[["seller", "ws"]])
    keywords["history"] = earlier
    if isinstance(outcome, Ratio):
        options = {"covariates": covariates, "cov_type": cov_type}
        return lambda: scorecard(data, [outcome], **options, **keywords).effects()
    formula = " + ".join([f"{outcome} ~ C(wb)*C(ws)", *covariates])
    return lambda: TwoSidedOLS.from_formula(formula, data, **keywords).fit(cov_type).effects()


def main(word):
    describe("scipy")
    warnings.simplefilter("ignore")
    for name, data, outcome, keywords in cases():
        if word not in name:
            continue
        plan = partial(power, data, outcome, **{"cov_type": "guarded", **keywords})
        attrs = plan().attrs
        planning, fitting = seconds(plan, one_fit(data, outcome, **keywords), budget=2.0)
        method = f"{attrs['draws']:,} placebos" if attrs["method"] == "placebo" else "model"
        print(
            f"{name}: {planning:.2f} s over {fitting:.3f} s, ratio {planning / fitting:.0f} "
            f"({method})",
            flush=True,
        )


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
