"""Each placebo of a batch has the estimates and the intervals of a real fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import close

from twoway_reg import Ratio, scorecard
from twoway_reg.covariance import make_estimator
from twoway_reg.planning.past import PastData
from twoway_reg.planning.randomizers import randomizers
from twoway_reg.planning.sizing.batched.fits import BatchFitter

BUYERS = pd.DataFrame({"buyer": range(72)}).assign(
    age=np.random.default_rng(0).gamma(2, size=72),
    tier=lambda b: (b.buyer >= 24) * 1 + (b.buyer >= 60),
    couple=lambda b: b.buyer // 2,
    home=np.repeat(np.arange(36), [1, 2, 3] * 12),
    city=lambda b: b.buyer // 12 % 2,
    half=lambda b: (b.buyer >= 24) * 1,
)
SELLERS = pd.DataFrame({"seller": range(48)}).assign(
    stock=np.random.default_rng(1).gamma(2, size=48),
    kind=lambda s: (s.seller >= 24) * 1,
    chain=np.repeat(np.arange(24), [1, 3] * 12),
    city=lambda s: s.seller // 4 % 2,
)
DESIGNS = {
    "plain": {},
    "buyers' strata": {"buyer_strata": "tier"},
    "sellers' strata": {"seller_strata": "kind"},
    "both strata": {"buyer_strata": "tier", "seller_strata": "kind"},
    "even clusters": {"buyer_clusters": "couple"},
    "uneven clusters": {"buyer_clusters": "home", "seller_clusters": "chain"},
    "clusters in strata": {
        "buyer_strata": "tier",
        "buyer_clusters": "home",
        "seller_strata": "kind",
        "seller_clusters": "chain",
    },
    "clusters in sellers' strata": {
        "buyer_strata": "tier",
        "seller_strata": "kind",
        "seller_clusters": "chain",
        "buyer_clusters": "couple",
    },
    "blocks": {"blocks": "city"},
    "everything": {
        "blocks": "city",
        "buyer_strata": "half",
        "buyer_clusters": "home",
        "seller_strata": "kind",
    },
}
DRAWS = 3


def log_of(period, density, blocks):
    generator = np.random.default_rng(period)
    pairs = BUYERS.merge(SELLERS, on="city") if blocks else BUYERS.merge(SELLERS, how="cross")
    rate = density * pairs.age * pairs.stock / 4
    orders = generator.poisson(rate) + (density > 1)
    spend = generator.gamma(orders + 1, 1 + pairs.stock)
    log = pairs[["buyer", "seller"]].assign(orders=orders, spend=spend)
    return log[orders > 0]


def assert_as_fits(outcome, design, cov_type, density=0.1, adjusted=True):
    history, earlier = (log_of(period, density, "blocks" in design) for period in (2, 3))
    covariates = ["age", "stock"] if adjusted else []
    earlier = earlier if adjusted else None
    keywords = {"absent": "zero", **design}
    reading = {"buyers": BUYERS, "sellers": SELLERS, **keywords}
    past = PastData.read(history, outcome, covariates, earlier, None, {}, reading)
    sides = randomizers(past.pairs.design, (0.4, 0.45))
    generator = np.random.default_rng(0)
    drawn = [side.scheme.draw_many(generator, side.strata, DRAWS) for side in sides]
    fitter = BatchFitter(past.pairs, past.regression.solution, sides)
    batch = fitter.fit(sides, drawn, make_estimator(cov_type), 0.1)

    for k in range(DRAWS):
        wb, ws = (
            pd.Series(side.treated(rows[k]), side.side.ids).sort_index().to_numpy(int)
            for side, rows in zip(sides, drawn, strict=True)
        )
        rosters = {"buyers": BUYERS.assign(wb=wb), "sellers": SELLERS.assign(ws=ws)}
        options = {"covariates": covariates, "history": earlier, "cov_type": cov_type}
        table = scorecard(history, [outcome], **options, **rosters, **keywords).effects(alpha=0.1)
        close(batch.errors[:, k], table.estimate)
        close(batch.half_widths[:, k], table.conf_high - table.estimate)


@pytest.mark.parametrize("outcome", ["spend", Ratio("spend", "orders")], ids=["sum", "ratio"])
@pytest.mark.parametrize("design", DESIGNS)
def test_every_design(design, outcome):
    assert_as_fits(outcome, DESIGNS[design], "guarded", density=0.5)


@pytest.mark.parametrize("cov_type", ["refined", "optimized", "between_blocks"])
@pytest.mark.parametrize("design", ["blocks", "everything"])
def test_the_other_variances(design, cov_type):
    assert_as_fits("np.log1p(spend)", DESIGNS[design], cov_type)


@pytest.mark.thorough
@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize("density", [0.1, 5], ids=["sparse", "complete"])
@pytest.mark.parametrize("design", DESIGNS)
def test_every_store(design, density, adjusted):
    assert_as_fits("spend", DESIGNS[design], "refined", density, adjusted)
