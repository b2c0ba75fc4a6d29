"""Advice on data in an engine. `calls.py` explains the rows."""

from functools import cache

import pytest
from calls import (
    CITIES,
    LOG,
    MISSPELT,
    ONE,
    PAST,
    ROSTERS,
    UNIT,
    WITHIN,
    WORKING,
    B,
    G,
    blocks,
    card,
    follow,
    grid,
    lazy,
    log,
    on,
    without_one,
)

from twoway_reg import Population, power


def duck(table):
    return pytest.importorskip("duckdb").from_df(table)


@cache  # DuckDB 1.3 closes a connection that only its tables refer to.
def connected():
    connection = pytest.importorskip("duckdb").connect()
    connection.from_df(G).create("t")
    return connection


# fmt: off
ENGINES = [
    ("connection.sql", lambda: grid(data=connected()),
     (lambda: grid(data=connected().table("t")), grid)),
    ("one misspelt id", lambda: grid(data=lazy(MISSPELT)),
     (lambda: grid(data=lazy(MISSPELT.replace("s0x", "s0"))), grid)),
    ("Filter the data in its engine", lambda: grid(data=duck(G), subset=~ONE),
     (lambda: grid(data=duck(G).filter("buyer != 100")), without_one)),
    ("label in its roster", lambda: grid("+ region", duck(G)),
     (lambda: grid("+ region", duck(G), buyers=B), lambda: grid("+ region"))),
    ("as a column in the engine", lambda: on("np.tanh(y)", duck(G)),
     (lambda: on("t", duck(G).project("*, tanh(y) AS t")), lambda: on("np.tanh(y)"))),
    ("leave out absent='zero'", lambda: log("+ age:size", duck(LOG)),
     (lambda: grid("+ age:size", duck(G), **ROSTERS), lambda: grid("+ age:size"))),
    ("in the same place", lambda: grid(data=lazy(G), history=PAST),
     (lambda: grid(data=lazy(G), history=lazy(PAST)), lambda: grid(history=PAST)),
     (lambda: grid(data=lazy(G).collect(), history=PAST), lambda: grid(history=PAST))),
    ("in one engine", lambda: grid(data=duck(G), history=lazy(PAST)),
     lambda: grid(data=lazy(G), history=lazy(PAST))),
    ("past mean to its roster",
     lambda: grid(data=lazy(G[1:]), history=lazy(PAST), absent="exclude"),
     lambda: grid(data=G[1:], history=PAST, absent="exclude"),
     lambda: grid("+ mean", lazy(G[1:]), absent="exclude",
                  buyers=B.assign(mean=B["buyer"].map(PAST.groupby("buyer")["y"].mean())))),
    ("another pass.*this part of the data alone",
     lambda: card({"y": "y", "x": "x"}, lazy(G), covariates=["past"], cov_type="twoway"),
     lambda: card({"y": "y"}, lazy(G), covariates=["past"], cov_type="twoway"),
     *(lambda cov=cov: card({"y": "y", "x": "x"}, lazy(G), covariates=["past"], cov_type=cov)
       for cov in WORKING[:3])),
    ("Use cov_type='guarded', which works at any size",
     lambda: power(lazy(G), "y", cov_type="twoway"),
     (lambda: power(lazy(G), "y", cov_type="guarded").iloc[:, 0],
      lambda: power(G, "y").iloc[:, 0])),
    ("Collect the table first", lambda: Population.from_history(lazy(G), "y"),
     lambda: Population.from_history(lazy(G).collect(), "y")),
    ("Cast one of them in the engine",
     lambda: grid(data=lazy(G), history=lazy(PAST.astype({"buyer": str}))),
     (lambda: grid(data=lazy(G.astype({"buyer": str})), history=lazy(PAST.astype({"buyer": str}))),
      lambda: grid(history=PAST))),
    ("needs the ids in the roster buyers=.*Cast them",
     lambda: log(data=lazy(LOG[~ONE[LOG.index]]), history=lazy(PAST),
                 buyers=B.assign(buyer=B["buyer"].astype(object).mask(UNIT, "new"))),
     (lambda: log(data=lazy(LOG[~ONE[LOG.index]]), history=lazy(PAST)),
      lambda: grid(data=G.assign(y=G["y"] * ~ONE), history=PAST))),
    ("to a number of seconds or of days",
     lambda: on("t", duck(G).project("*, to_seconds(buyer * (y > 0)::INT) AS t")),
     (lambda: on("t", duck(G).project("*, epoch(to_seconds(buyer * (y > 0)::INT)) AS t")),
      lambda: on("I(buyer * (y > 0))"))),
    ("across blocks.*in place of blocks=", lambda: log(data=lazy(LOG), **CITIES, blocks="city"),
     (lambda: log(data=lazy(WITHIN), **CITIES, blocks="city"), blocks),
     (lambda: log(data=lazy(LOG), **CITIES, buyer_strata="city", seller_strata="city"),
      lambda: grid(buyer_strata="bcity", seller_strata="scity"))),
    ("Look for a division by zero, a log of zero", lambda: on("np.log(y)", duck(G)),
     (lambda: on("np.log1p(y)", duck(G)), lambda: on("np.log1p(y)"))),
]
# fmt: on


@pytest.mark.thorough
@pytest.mark.parametrize("row", ENGINES, ids=lambda row: row[0])
def test_the_advice_works(row, monkeypatch):
    # A small table gets the messages of one in memory, so these count as large.
    monkeypatch.setattr("twoway_reg.engines.details.MOST_EVENTS", 0)
    follow(row)
