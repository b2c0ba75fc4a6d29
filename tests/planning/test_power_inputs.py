"""Awkward but ordinary histories give the plan of their tidy grid, or say what is wrong."""

import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import caught, close

from twoway_reg import DesignError, InferenceWarning, assign, power
from twoway_reg.planning.sizing import placebo, refits

RNG = np.random.default_rng(0)
BUYERS, SELLERS = pd.DataFrame({"buyer": range(62)}), pd.DataFrame({"seller": range(40)})
GRID = BUYERS.merge(SELLERS, how="cross")
GRID["y"] = RNG.uniform(5, 15, len(GRID)).round(2) * (RNG.random(len(GRID)) < 0.4)
LOG = GRID[GRID.y > 0]
EARLIER = LOG.assign(seller=np.where(LOG.buyer % 2, LOG.seller, RNG.permutation(LOG.seller)), y=3.0)
READING = {"buyers": BUYERS, "sellers": SELLERS, "absent": "zero", "duplicates": "sum"}


@pytest.fixture(autouse=True)
def modelled(monkeypatch):
    """The model's figures do not depend on how the ids sort."""
    monkeypatch.setattr(placebo, "BUDGET", 0)
    monkeypatch.setattr(refits, "BUDGET", 0)


def test_gaps_that_the_outcome_fills():
    gaps = GRID.assign(y=GRID.y.where(GRID.y > 0))
    close(power(gaps, "y.fillna(0)", missing="drop"), power(GRID, "y"))


def test_decimals_and_durations():
    money = pd.Series([Decimal(f"{y:.2f}") if y else None for y in GRID.y]).fillna(0)
    close(power(GRID.assign(y=money), "y"), power(GRID, "y"))
    watched = LOG.assign(t=pd.to_timedelta(LOG.y, unit="s"))
    close(power(watched, "t.dt.total_seconds()", **READING), power(GRID, "y"))
    with pytest.raises(DesignError, match="total_seconds"):
        power(watched, "t", **READING)


def test_a_full_refund_is_no_purchase():
    cents = np.random.default_rng(1).integers(100, 9000, (len(GRID), 2))
    cents = np.c_[cents, -cents.sum(axis=1) * (GRID.y == 0)]
    events = GRID.loc[GRID.index.repeat(3)].assign(net=cents.ravel() / 100)
    close(power(events, "I(net > 0)", **READING), power(GRID, "I(y > 0)"))
    with pytest.raises(DesignError) as error:
        power(LOG.assign(y=LOG.y - 10), "np.log1p(y)", **READING)
    assert "use np.log1p" not in str(error.value).lower()


def test_integer_labels_are_not_added_up():
    grid = GRID.assign(c=1 + (GRID.y > 9))
    events = pd.concat([grid.assign(y=0.0), grid[grid.y > 0], grid[::3].assign(y=0.0)])
    close(power(events, "y", covariates="C(c)", duplicates="sum"), power(grid, "y", covariates="c"))


def test_large_integers_do_not_wrap_around():
    signup = (1_700_000_000 + 86_400 * (GRID.buyer * 37 % 300)) * 10**9
    grid = GRID.assign(y=GRID.y + signup / 1e16, signup=signup, square=signup.astype(float) ** 2)
    close(power(grid, "y", covariates="I(signup**2)"), power(grid, "y", covariates="square"))


def test_a_lift_on_a_negative_mean_is_a_rise():
    shifted = GRID.assign(y=GRID.y - 2 * GRID.y.mean())
    close(power(shifted, "y", lift=0.1), power(GRID, "y", lift=0.1))


def test_doubtful_readings_warn():
    events = pd.concat([LOG, LOG]).assign(qty=2)
    with pytest.warns(InferenceWarning, match="sum"):
        power(events, "I(y*qty)", **READING)
    joined = LOG.assign(past=(LOG.buyer + LOG.seller) % 3)
    with pytest.warns(InferenceWarning, match="(?s)join.*earlier="):
        power(joined, "y", covariates="past", pair_covariates="past", **READING)


@pytest.mark.parametrize(
    "spell",
    [
        lambda k: "k7" + "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"[k],
        lambda k: uuid.UUID(int=k),
        lambda k: bytearray([k, 1]),
        lambda k: 2**100 + k,
    ],
    ids=["base 62", "UUID", "bytearray", "128 bits"],
)
def test_unusual_ids(spell):
    log, earlier, buyers = (
        each.assign(buyer=pd.Series(map(spell, each.buyer.tolist()), each.index, object))
        for each in (LOG, EARLIER, BUYERS)
    )
    close(
        power(log, "y", earlier=earlier, **READING | {"buyers": buyers}),
        power(LOG, "y", earlier=EARLIER, **READING),
    )
    assert assign(buyers, SELLERS, seed=0)[0].wb.equals(assign(BUYERS, SELLERS, seed=0)[0].wb)


@pytest.mark.parametrize("container", ["polars", "lazy", "duckdb"])
def test_other_containers(container):
    library = pytest.importorskip("duckdb" if container == "duckdb" else "polars")
    convert = library.from_df if container == "duckdb" else library.from_pandas
    log, earlier = (
        convert(t).lazy() if container == "lazy" else convert(t) for t in (LOG, EARLIER)
    )
    options = READING | {"buyers": BUYERS.eval("age = buyer % 7"), "covariates": "age", "lift": 0.1}
    close(
        power(log, "y", earlier=earlier, cov_type="guarded", **options),
        power(LOG, "y", earlier=EARLIER, cov_type="guarded", **options),
    )


def test_a_design_on_an_engine_is_refused():
    log = pytest.importorskip("duckdb").from_df(LOG)
    reading = READING | {"buyers": BUYERS.eval("tier = buyer % 2")}
    with pytest.raises(DesignError, match="needs the history in memory"):
        power(log, "y", buyer_strata="tier", **reading)


def test_a_series_gives_each_stratum_its_fraction():
    buyers, fractions = BUYERS.assign(half=np.arange(len(BUYERS)) % 2), {1: 0.25, 0: 0.5}
    keywords = {"buyer_strata": "half", "buyer_fraction": fractions}
    as_series = keywords | {"buyer_fraction": pd.Series(fractions)}
    planned = [power(LOG, "y", **READING | {"buyers": buyers}, **k) for k in (keywords, as_series)]
    pd.testing.assert_frame_equal(*planned)
    assigned = [assign(buyers, SELLERS, seed=0, **k)[0] for k in (keywords, as_series)]
    pd.testing.assert_frame_equal(*assigned)


def test_blocks_and_strata_with_the_same_labels():
    buyers = pd.DataFrame({"buyer": range(60), "city": np.arange(60) // 20, "tier": [0, 1] * 30})
    sellers = pd.DataFrame({"seller": range(12), "city": np.arange(12) // 4})
    design = {"blocks": "city", "buyer_strata": "tier", "seed": 0}
    assigned = assign(buyers, sellers, buyer_fraction={0: 0.2, 1: 0.5, 2: 0.8}, **design)[0]
    close(assigned.groupby("city")["wb"].mean(), [0.2, 0.5, 0.8])
    assigned = assign(buyers, sellers, buyer_fraction={0: 0.2, 1: 0.5}, **design)[0]
    close(assigned.groupby("tier")["wb"].mean(), [0.2, 0.5])
    with pytest.raises(DesignError, match="could be blocks or strata"):
        assign(buyers[:40], sellers[:8], buyer_fraction={0: 0.2, 1: 0.5}, **design)


def test_a_small_trial_with_no_zeros_is_not_called_sparse():
    block, buyer, seller = np.indices((6, 2, 2)).reshape(3, -1)
    y = np.random.default_rng(0).normal(9, 1, 24)
    trial = pd.DataFrame({"block": block, "buyer": buyer, "seller": seller, "y": y})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(refits, "BUDGET", 1000)
        patch.setattr(refits, "DRAWS", 20)
        warnings = caught(lambda: power(trial, "y", blocks="block", cov_type="between_blocks"))[1]
    assert "non-zero outcomes" not in warnings
