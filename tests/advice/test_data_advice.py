"""Advice on tables, units and designs. `calls.py` explains the rows."""

import io

import numpy as np
import pandas as pd
import pytest
from calls import (
    BLOCKED,
    CITIES,
    FIRST,
    KEYS,
    LOG,
    MISSPELT,
    ONE,
    PAST,
    ROSTERS,
    THREE,
    TWICE,
    UNIT,
    WITHIN,
    WORKING,
    B,
    G,
    S,
    blocks,
    card,
    edit,
    follow,
    grid,
    lazy,
    log,
    on,
    with_age,
    without_one,
)

from twoway_reg import Ratio

NAMED = G["wb"].map({0: "old", 1: "new"})
UNTIDY = G["region"].mask(ONE, " North")
DIGITS = G["wb"].astype(str).mask(G["buyer"] < 110, G["wb"].astype(float).astype(str))
LONE = G.assign(bstratum=G["bstratum"].mask(ONE, 9))
SHARED = pd.concat([G.assign(city=0), G.assign(city=1, seller=G["seller"] + "b", y=G["past"])])
FEW = G.assign(wb=G["buyer"].isin(range(100, 104)).astype(int))
LABELS = np.where(TWICE.index < len(G), "early", "late")
PISA = B[:4].assign(buyer=range(4), wb=[0, 0, 1, 1], city="Pisa")


def csv(written, **keywords):
    return pd.read_csv(io.StringIO(G.to_csv(sep=written, index=False)), **keywords)


def restarted(table):
    """Number the units anew in each city."""
    ids = table.filter(KEYS).apply(lambda column: column.factorize(sort=True)[0])
    return table.assign(**ids.groupby(table["city"]).rank(method="dense").astype(int))


def without_first():
    return grid(data=G[1:], absent="exclude")


def doubled(table, name):
    return pd.concat([table, table[[name]]], axis=1)


def strip(cov):
    """One unit in each arm of each of six blocks."""
    cells = np.array(list(np.ndindex(6, 2, 2)))
    table = pd.DataFrame(cells, columns=["city", "wb", "ws"]).assign(y=G["past"])
    return grid(data=table.assign(buyer=table["wb"], seller=table["ws"]), cov=cov, blocks="city")


AGAIN = restarted(BLOCKED)

# fmt: off
TABLES = [
    (r"sep=';'", lambda: grid(data=csv(";")), (lambda: grid(data=csv(";", sep=";")), grid)),
    (r"sep='\\t'", lambda: grid(data=csv("\t")), (lambda: grid(data=csv("\t", sep="\t")), grid)),
    ("not numpy.ndarray.*Read it into", lambda: grid(data=G.to_numpy()),
     (lambda: grid(data=pd.DataFrame(G.to_numpy(), columns=G.columns)), grid)),
    ("Put the values in the table, and pass buyer_id='buyer'", lambda: grid(buyer_id=G["buyer"]),
     (lambda: grid(buyer_id="buyer"), grid)),
    ("buyer_id=", lambda: grid(data=G.rename(columns={"buyer": "user"})),
     (lambda: grid(data=G.rename(columns={"buyer": "user"}), buyer_id="user"), grid)),
    ("boolean mask", lambda: grid(subset="buyer != 100"), (lambda: grid(subset=~ONE), without_one)),
    ("Filter the rosters", lambda: log(subset=LOG["buyer"] != 100),
     (lambda: log(data=LOG[LOG["buyer"] != 100], buyers=B[~UNIT]), without_one)),
    ("absent='zero' with the rosters", lambda: grid(data=G[G["y"] > 0]),
     (lambda: log(data=G[G["y"] > 0]), grid), lambda: grid(data=G[G["y"] > 0], absent="exclude")),
    ("pass duplicates='sum'", lambda: grid(data=TWICE),
     (lambda: grid(data=TWICE, duplicates="sum"), grid)),
    ("pass missing='drop'", lambda: edit(y=G["y"].mask(FIRST)),
     (lambda: grid(data=G.assign(y=G["y"].mask(FIRST)), missing="drop"), without_first)),
    ("set them to NaN", lambda: edit(y=G["y"].mask(FIRST, np.inf)),
     (lambda: grid(data=G.assign(y=G["y"].mask(FIRST)), missing="drop"), without_first)),
    ("pandas.to_numeric", lambda: edit(y=G["y"].astype(str)),
     (lambda: edit(y=pd.to_numeric(G["y"].astype(str))), grid)),
    ("days since a date", lambda: edit("+ age", age=pd.to_datetime(G["buyer"], unit="D")),
     lambda: edit("+ age", age=(pd.to_datetime(G["buyer"], unit="D") - pd.Timestamp(0)).dt.days)),
    (r"\.astype\('string'\)\.str\.strip\(\)\.str\.lower\(\)",
     lambda: edit("+ region", region=UNTIDY),
     (lambda: edit("+ region", region=UNTIDY.astype("string").str.strip().str.lower()),
      lambda: edit("+ region", region=G["region"].mask(ONE, "north")))),
    (r"\.replace\(\{'0.0': '0'\}\)", lambda: edit(wb=DIGITS),
     (lambda: edit(wb=DIGITS.replace({"0.0": "0", "1.0": "1"})), grid)),
    (r"write C\(code\)", lambda: edit("+ code", code=G["bstratum"].astype(str)),
     (lambda: edit("+ C(code)", code=G["bstratum"].astype(str)), lambda: grid("+ C(bstratum)"))),
    ("Rescale", lambda: edit("+ age", age=G["age"] * 1e200),
     (lambda: edit("+ age", age=G["age"] * 1e20), with_age)),
    ("several columns named 'y'. Keep one", lambda: grid(data=doubled(G, "y")),
     (lambda: grid(data=doubled(G, "y").iloc[:, :-1]), grid)),
    ("must be in memory. Collect it", lambda: with_age().predict(lazy(G)),
     (lambda: with_age().predict(lazy(G).collect()), lambda: with_age().fittedvalues)),
    ("needs both rosters", lambda: grid(data=G[G["y"] > 0], absent="zero"), (log, grid)),
    ("if they are copies, remove them", lambda: grid(data=pd.concat([G, G[:3]])),
     (lambda: grid(data=pd.concat([G, G[:3]]).drop_duplicates()), grid)),
    ("Every row needs.*fill them in, or remove the rows", lambda: edit(buyer=G["buyer"].mask(ONE)),
     (lambda: edit(buyer=G["buyer"].mask(ONE).fillna(100)), grid),
     (lambda: grid(data=G.assign(buyer=G["buyer"].mask(ONE)).dropna()), without_one)),
    ("Give each pair one label", lambda: grid("+ g", TWICE.assign(g=LABELS), duplicates="sum"),
     (lambda: grid("+ region", TWICE, duplicates="sum"), lambda: grid("+ region")),
     (lambda: grid(data=TWICE.assign(g=LABELS), duplicates="sum"), grid)),
    (r"dt\.total_seconds\(\)", lambda: edit("+ t", t=pd.to_timedelta(G["buyer"], "s")),
     (lambda: edit("+ t.dt.total_seconds()", t=pd.to_timedelta(G["buyer"], "s")),
      lambda: grid("+ buyer"))),
    ("Use their real part", lambda: edit("+ z", z=G["age"] + 1j),
     (lambda: edit("+ np.real(z)", z=G["age"] + 1j), with_age)),
    ("compute the product as a column", lambda: grid("+ x:past", TWICE, duplicates="sum"),
     (lambda: grid("+ r", TWICE.assign(r=TWICE["x"] * TWICE["past"]), duplicates="sum"),
      lambda: grid("+ x:past"))),
    ("look like events",
     lambda: log(data=TWICE[TWICE["y"] > 0], absent="exclude", duplicates="sum"),
     (lambda: log(data=TWICE[TWICE["y"] > 0], duplicates="sum"), grid),
     lambda: card({"m": Ratio("y", "count()")}, LOG, absent="zero", duplicates="sum", **ROSTERS)),
    ("Use an outer join", lambda: log("+ past", LOG.assign(past=G["past"]), pair_covariates="past"),
     (lambda: log("+ past", G[[*KEYS, "y", "past"]], pair_covariates="past"),
      lambda: grid("+ past")),
     (lambda: log(history=PAST), lambda: grid(history=PAST))),
]

UNITS = [
    ("Name it with control=", lambda: edit(wb=NAMED),
     (lambda: grid(data=G.assign(wb=NAMED), control=("old", 0)), grid)),
    (r"pass control=\(buyers', sellers'\)", lambda: grid(data=G.assign(wb=NAMED), control="old"),
     (lambda: grid(data=G.assign(wb=NAMED), control=("old", 0)), grid)),
    ("Pass control='old'", lambda: grid(data=G.assign(wb=NAMED), control=(b"old", 0)),
     (lambda: grid(data=G.assign(wb=NAMED), control=("old", 0)), grid)),
    ("missing assignment", lambda: edit(wb=G["wb"].astype(str).mask(ONE, "n/a")),
     (lambda: grid(data=G.assign(wb=G["wb"].astype(str))[~ONE]), without_one)),
    ("in the roster buyers=: 'wb'.*'WB'.*buyer_treatment=",
     lambda: log(buyers=B.rename(columns={"wb": "WB"})),
     (lambda: log("y ~ C(WB)*C(ws)", buyers=B.rename(columns={"wb": "WB"}), buyer_treatment="WB"),
      grid)),
    ("Add the column 'wb' to the roster",
     lambda: log(data=G.loc[~ONE, [*KEYS, "wb", "y"]], buyers=B[["buyer"]]),
     (lambda: log(data=G.loc[~ONE, [*KEYS, "wb", "y"]], buyers=B[["buyer", "wb"]]),
      lambda: edit(y=G["y"] * ~ONE))),
    ("looks misspelt", lambda: grid(data=MISSPELT), lambda: grid(data=MISSPELT, absent="exclude")),
    ("same type and spelling, add", lambda: log(buyers=B.astype({"buyer": str})),
     (lambda: log(data=LOG.astype({"buyer": str}), buyers=B.astype({"buyer": str})), grid)),
    ("Read them as text or as integers", lambda: edit(buyer=G["buyer"] + 1e17),
     (lambda: edit(buyer=G["buyer"] + 10**17), grid)),
    ("Remove or rename one", lambda: log("+ age", LOG.assign(age=1.0)),
     (lambda: log("+ age", LOG.assign(other=1.0)), with_age)),
    ("'buyer_age' and 'seller_age'", lambda: log("+ age", sellers=S.assign(age=1.0)),
     (lambda: log("+ buyer_age", buyers=B.rename(columns={"age": "buyer_age"})), with_age)),
    ("name it in pair_covariates=", lambda: log("+ x"),
     (lambda: log("+ x", pair_covariates=["x"]), lambda: grid("+ x"))),
    ("move it to a roster, and use it as a covariate",
     lambda: log("I(y - base) ~ wb*ws", LOG.assign(base=G["age"])),
     (lambda: log("+ base", buyers=B.assign(base=B["age"])), with_age),
     lambda: log("I(y - base) ~ wb*ws", LOG.assign(base=G["age"]), pair_covariates=["base"])),
    ("keep it on one of the pair's rows", lambda: grid("+ past", TWICE, duplicates="sum"),
     (lambda: grid("+ past", TWICE.assign(past=TWICE["past"] * (TWICE.index < len(G))),
                   duplicates="sum"), lambda: grid("+ past"))),
    ("If it describes a unit, move it", lambda: on("I(y - age)", TWICE, duplicates="sum"),
     (lambda: on("I(y - age)", TWICE.drop(columns="age"), duplicates="sum", buyers=B),
      lambda: on("I(y - age)"))),
    ("earlier period", lambda: grid(history=G), lambda: grid(history=PAST)),
    ("before the assignment", lambda: log(history=pd.concat([LOG, PAST[::3]]), duplicates="sum"),
     (lambda: log(history=PAST, duplicates="sum"), lambda: grid(history=PAST))),
    ("same type and spelling", lambda: grid(history=PAST.astype({"buyer": str})),
     (lambda: grid(data=G.astype({"buyer": str}), history=PAST.astype({"buyer": str})),
      lambda: grid(history=PAST))),
    ("Each buyer must have one assignment", lambda: edit(wb=G["wb"].mask(FIRST, 1 - G["wb"])),
     (lambda: edit(wb=G["buyer"].map(B.set_index("buyer")["wb"])), grid)),
    ("lists some ids more than once", lambda: log(buyers=pd.concat([B, B[:2]])),
     (lambda: log(buyers=pd.concat([B, B[:2]]).drop_duplicates()), grid)),
    ("add the units to the roster, or remove the rows", lambda: log(buyers=B[~UNIT]),
     (log, grid), (lambda: log(data=LOG[LOG["buyer"] != 100], buyers=B[~UNIT]), without_one)),
    ("Put a value that was fixed before assignment in a roster",
     lambda: log(data=LOG.assign(g=G["region"])[LOG["buyer"] != 100], subgroups="g"),
     lambda: log(data=LOG[LOG["buyer"] != 100], buyers=B.assign(g=B["region"]), subgroups="g")),
    ("'buyer_g' and 'seller_g'",
     lambda: log(buyers=B.assign(g=B["bcity"]), sellers=S.assign(g=S["scity"]), subgroups="g"),
     (lambda: log(buyers=B.assign(buyer_g=B["bcity"]), sellers=S.assign(seller_g=S["scity"]),
                  subgroups=["buyer_g", "seller_g"]).effects(by="seller_g"),
      lambda: grid(subgroups="scity").effects(by="scity"))),
]

DESIGNS = [
    ("name the markets with blocks=", lambda: grid(data=AGAIN),
     (lambda: grid(data=AGAIN, blocks="city"), blocks)),
    ("put 'city' in both data and the roster",
     lambda: grid(data=AGAIN.drop(columns="city"), buyers=restarted(CITIES["buyers"]),
                  blocks="city"),
     (lambda: grid(data=AGAIN, buyers=restarted(CITIES["buyers"]), blocks="city"), blocks)),
    ("across blocks.*in place of blocks=", lambda: log(**CITIES, blocks="city"),
     (lambda: log(data=WITHIN, **CITIES, blocks="city"), blocks),
     (lambda: log(**CITIES, buyer_strata="city", seller_strata="city"),
      lambda: grid(buyer_strata="bcity", seller_strata="scity"))),
    ("Add 'city' to it",
     lambda: grid(data=AGAIN, blocks="city", history=AGAIN[KEYS].assign(y=G["past"])),
     (lambda: grid(data=AGAIN, blocks="city", history=AGAIN.assign(y=G["past"])),
      lambda: grid(data=BLOCKED, blocks="city", history=BLOCKED.assign(y=G["past"])))),
    ("Add the column 'g' to the roster buyers=",
     lambda: log(data=LOG.assign(g=G["bcity"])[LOG["buyer"] != 100], buyer_strata="g"),
     lambda: log(data=LOG.assign(g=G["bcity"])[LOG["buyer"] != 100], buyer_strata="g",
                 buyers=B.assign(g=B["bcity"]))),
    ("Merge the stratum", lambda: grid(data=LONE, buyer_strata="bstratum"),
     lambda: grid(data=LONE[~ONE], buyer_strata="bstratum")),
    ("name both columns in buyer_clusters=",
     lambda: grid(data=G.assign(c=G["bcluster"] // 4), buyer_strata="bstratum", buyer_clusters="c"),
     (lambda: grid(data=G.assign(c=G["bcluster"] // 4), buyer_strata="bstratum",
                   buyer_clusters=["bstratum", "c"]),
      lambda: grid(buyer_strata="bstratum", buyer_clusters="bcluster"))),
    ("at most 24.*pandas.qcut", lambda: grid(subgroups="age"),
     lambda: grid(data=G.assign(age=pd.qcut(G["age"], 2)), subgroups="age").effects(by="age")),
    (r"subgroups=\['region'\]", lambda: grid().effects(by="region"),
     lambda: grid(subgroups=["region"]).effects(by="region")),
    ("not defined with strata", lambda: grid(cov="liu", buyer_strata="bcity"),
     *(lambda cov=cov: grid(cov=cov, buyer_strata="bcity") for cov in WORKING)),
    ("two arms on each side only", lambda: grid(data=THREE, cov="liu"),
     *(lambda cov=cov: grid(data=THREE, cov=cov) for cov in WORKING)),
    ("needs every buyer-seller pair", lambda: grid(data=G[1:], cov="liu", absent="exclude"),
     *(lambda cov=cov: grid(data=G[1:], cov=cov, absent="exclude") for cov in WORKING)),
    ("Name their column with blocks=", lambda: grid(cov="between_blocks"),
     lambda: blocks("between_blocks")),
    ("Merge the arm", lambda: edit(wb=G["wb"].mask(ONE, 2)),
     (lambda: grid(data=G.assign(wb=G["wb"].mask(ONE, 2))[~ONE]), without_one)),
    ("Fit without it", lambda: grid("+ past", G[1:], absent="exclude", decompose=True),
     lambda: grid("+ past + age", G[1:], absent="exclude")),
    ("leave out buyer_clusters=", lambda: grid(buyer_clusters="region"),
     lambda: grid(buyer_clusters="bcluster"), grid),
    (r"fit\(cov_type='between_blocks'\) needs only one", lambda: strip("guarded"),
     lambda: strip("between_blocks")),
    ("but no sellers.*Remove its buyers",
     lambda: log(data=WITHIN, **CITIES | {"buyers": pd.concat([CITIES["buyers"], PISA])},
                 blocks="city"),
     (lambda: log(data=WITHIN, **CITIES, blocks="city"), blocks)),
    ("leave out blocks=, and pass strata", lambda: grid(data=SHARED, blocks="city"),
     lambda: grid(data=SHARED, seller_strata="city")),
    ("only 4 per fitted parameter",
     lambda: grid(data=FEW, cov="optimized"), lambda: grid(data=FEW)),
]
# fmt: on


@pytest.mark.thorough
@pytest.mark.parametrize("row", [*TABLES, *UNITS, *DESIGNS], ids=lambda row: row[0])
def test_the_advice_works(row):
    follow(row)
