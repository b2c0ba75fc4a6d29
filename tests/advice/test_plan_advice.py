"""Advice on planning. `calls.py` explains the rows."""

import pytest
from calls import LOG, B, G, S, Y, follow, plotted

import twoway_reg as tw
from twoway_reg import Population, Ratio, assign, power, simulate

FIVE = [0.3, 0.4, 0.5, 0.6, 0.7]


def people(**keywords):
    return Population.from_history(G, "y", **keywords)


def trial(population, **keywords):
    return simulate(population, draws=2, seed=0, progress=False, **keywords)


def fractions(buyers, sellers, data=G):
    return power(data, "y", buyer_fraction=buyers, seller_fraction=sellers)


# fmt: off
PLANS = [
    ("Drop lift=", lambda: power(G.assign(y=G["wb"] - G["wb"].mean()), "y", lift=0.1),
     lambda: power(G.assign(y=G["wb"] - G["wb"].mean()), "y")),
    ("Pass a dict from labels", lambda: trial(people(), cov_type=["twoway", "twoway"]),
     lambda: trial(people(), cov_type={"a": "twoway", "b": "twoway"})),
    (r"pass range\(100\)", lambda: assign(100, 50, seed=0),
     lambda: assign(range(100), range(50), seed=0)),
    ("drop_duplicates", lambda: assign(G[["buyer"]], range(9), seed=0),
     lambda: assign(G[["buyer"]].drop_duplicates(), range(9), seed=0)),
    ("another name as buyer_treatment=", lambda: assign(B, range(9), seed=0),
     lambda: assign(B, range(9), seed=0, buyer_treatment="again"),
     lambda: assign(B.drop(columns="wb"), range(9), seed=0)),
    ("Name it with buyer_id=", lambda: assign(B[["age"]], range(9), seed=0),
     lambda: assign(B[["age"]], range(9), seed=0, buyer_id="age")),
    ("at least four", lambda: assign(range(3), range(9), seed=0),
     lambda: assign(range(4), range(9), seed=0)),
    ("Name them with buyer_strata=",
     lambda: assign(B[["buyer", "bcity"]], range(9), buyer_fraction={"Oslo": 0.5, "Lima": 0.3},
                    seed=0),
     lambda: assign(B[["buyer", "bcity"]], range(9), buyer_fraction={"Oslo": 0.5, "Lima": 0.3},
                    seed=0, buyer_strata="bcity")),
    ("use absent='zero' with both rosters", lambda: power(LOG, "y", absent="exclude"),
     (lambda: power(LOG, "y", absent="zero", buyers=B[["buyer"]], sellers=S[["seller"]]).iloc[:, 0],
      lambda: power(G, "y").iloc[:, 0])),
    ("one matrix of past outcomes", lambda: Population(Y), lambda: Population.from_history(Y)),
    ("use Population.from_history", lambda: trial(G), lambda: trial(people())),
    ("needs outcome=", lambda: Population.from_history(G), people),
    ("Build it with covariates=", lambda: trial(people(), adjust="lin"),
     lambda: trial(people(covariates=["past"]), adjust="lin")),
    (r"Use simulate\(\) or power\(\)", lambda: people(buyer_strata="bcity").exact_covariance(),
     lambda: trial(people(buyer_strata="bcity"))),
    ("Leave the fraction out",
     lambda: tw.marketplace_population(20, 20, seed=0).sample(buyer_fraction=0.3, seed=0),
     lambda: tw.marketplace_population(20, 20, seed=0).sample(seed=0),
     lambda: tw.marketplace_population(20, 20, buyer_fraction=0.3, seed=0).sample(
         buyer_fraction=0.3, seed=0)),
    ("blocks must be a pair", lambda: people().sample(blocks=B["bcity"]),
     lambda: people().sample(seed=0, blocks=(B["bcity"], S["scity"]))),
    ("give it to power", lambda: Population.from_history(G, Ratio("y", "x")),
     lambda: power(G, Ratio("y", "x"))),
    ("give power a Ratio", lambda: power(G, ("y", "x")), lambda: power(G, Ratio("y", "x"))),
    ("constant.*to count rows", lambda: power(G, "1"), lambda: power(G, "y"),
     lambda: power(LOG, "count()", absent="zero", buyers=B[["buyer"]], sellers=S[["seller"]])),
    ("Give a fraction for each stratum, or one for all",
     lambda: assign(B[["buyer", "bcity"]], range(9), buyer_fraction={"Oslo": 0.5}, seed=0,
                    buyer_strata="bcity"),
     lambda: assign(B[["buyer", "bcity"]], range(9), buyer_fraction=0.5, seed=0,
                    buyer_strata="bcity")),
    ("Use a fraction nearer 0.5", lambda: assign(range(9), range(9), buyer_fraction=0.1, seed=0),
     lambda: assign(range(9), range(9), buyer_fraction=0.3, seed=0),
     lambda: assign(range(20), range(9), buyer_fraction=0.1, seed=0)),
    (r"table\.query\('buyer_fraction == seller_fraction'\)",
     lambda: plotted(lambda: tw.plot_power(fractions(FIVE, FIVE))),
     lambda: plotted(lambda: tw.plot_power(
         fractions(FIVE, FIVE).query("buyer_fraction == seller_fraction")))),
    ("for a list of fractions", lambda: plotted(lambda: tw.plot_power(power(G, "y"))),
     lambda: plotted(lambda: tw.plot_power(fractions([0.2, 0.5], 0.5)))),
    ("also takes an array with a label per buyer", lambda: people().sample(buyer_strata="city"),
     lambda: people().sample(buyer_strata=B["bcity"], seed=0)),
]
# fmt: on


@pytest.mark.usefixtures("few_placebos")
@pytest.mark.parametrize("row", PLANS, ids=lambda row: row[0])
def test_the_advice_works(row):
    follow(row)
