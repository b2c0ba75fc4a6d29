"""Do what each message says. Advice that the tests of a feature already follow is left to them.

A row is a message, a call that gives it, and then each way out. A way out must not give the message
again. Written as ``(call, reference)``, it must also give the reference's figures.
"""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import SATURATED, caught, close, designed, in_cities, same_effects

import twoway_reg as tw
from twoway_reg import DesignError, TwoSidedOLS

G, ROSTERS = designed(0)
B, S = ROSTERS.values()
G["past"] = np.random.default_rng(1).exponential(size=len(G))
KEYS = ["buyer", "seller"]
LOG = G.loc[G["y"] > 0, [*KEYS, "y", "x"]]
PAST = G[KEYS].assign(y=G["past"])
BLOCKED, CITIES = in_cities(G, ROSTERS)
TWICE = pd.concat([G.assign(y=G["y"] * share) for share in (0.25, 0.75)], ignore_index=True)
THREE = G.assign(wb=G["buyer"] % 3)
Y = G["y"].to_numpy().reshape(len(B), len(S))
FIRST, ONE, UNIT = G.index == 0, G["buyer"] == 100, B["buyer"] == 100
WB = B["wb"].to_numpy()
MISSPELT = G.assign(seller=G["seller"].mask(FIRST, "s0x"))
WORKING = ["guarded", "refined", "optimized", "twoway"]
BUSY = G["past"].mask(ONE, 50)
WITHIN = LOG[LOG.index.isin(BLOCKED.index)]


def grid(terms="", data=G, cov="guarded", **keywords):
    formula = terms if "~" in terms else f"{SATURATED} {terms}"
    return TwoSidedOLS.from_formula(formula, data, **keywords).fit(cov)


def log(terms="", data=LOG, **keywords):
    return grid(terms, data, **ROSTERS | {"absent": "zero"} | keywords)


def edit(terms="", **columns):
    return grid(terms, G.assign(**columns))


def on(outcome, data=G, **keywords):
    return grid(f"{outcome} ~ C(wb)*C(ws)", data, **keywords)


def card(metrics, data=G, **keywords):
    return tw.scorecard(data, metrics, **keywords).effects()


def lazy(table):
    return pytest.importorskip("polars").from_pandas(table).lazy()


def with_age():
    return grid("+ age")


def blocks(cov="guarded"):
    return grid(data=BLOCKED, cov=cov, blocks="city")


def without_one():
    return grid(data=G[~ONE])


def plotted(call):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    try:
        return call()
    finally:
        pyplot.close("all")


def follow(row):
    pattern, bad, *ways_out = row
    try:
        message = caught(bad)[1]
    except DesignError as error:
        message = str(error)
    assert re.search(pattern, message, re.DOTALL), message
    for way in ways_out:
        call, reference = way if isinstance(way, tuple) else (way, None)
        found, warnings = caught(call)
        assert not re.search(pattern, warnings, re.DOTALL)
        if hasattr(found, "cov_effects"):
            assert np.isfinite(found.effects()["std_error"]).all()
            if reference:
                same_effects(found, reference())
        elif reference:
            close(found, reference(), atol=1e-12)
