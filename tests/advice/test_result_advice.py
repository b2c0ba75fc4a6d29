"""Advice from results and scorecards. `calls.py` explains the rows."""

import io

import numpy as np
import pytest
from calls import (
    BLOCKED,
    BUSY,
    FIRST,
    ONE,
    PAST,
    THREE,
    WB,
    B,
    G,
    blocks,
    card,
    edit,
    follow,
    grid,
    plotted,
    with_age,
    without_one,
)

import twoway_reg as tw
from twoway_reg import Ratio

RATIO = {"m": Ratio("y", "d")}
LONELY = G["past"].mask((G["wb"] == 1) & (G["buyer"] != B["buyer"][WB == 1].iloc[0]), 0)


def stripped():
    fitted = with_age()
    fitted.remove_data()
    return fitted


def reloaded(saving, kind):
    file = io.BytesIO()
    saving.save(file)
    file.seek(0)
    return kind.load(file)


# fmt: off
RESULTS = [
    ("or a mapping such as", lambda: grid().contrast([1, -1]),
     (lambda: grid().contrast({(1, 1): 1, (0, 0): -1}), lambda: grid().contrast([1, 0, 0, -1]))),
    ("get_robustcov_results", lambda: grid(cov="liu").t_test("total"),
     (lambda: grid(cov="liu").get_robustcov_results("guarded").t_test("total").sd,
      lambda: grid().t_test("total").sd)),
    ("as the treatment part", lambda: grid("y ~ wb + ws").t_test("interaction"),
     lambda: grid().t_test("interaction")),
    ("Test fewer",
     lambda: blocks("between_blocks").wald_test("total,interaction"),
     lambda: blocks("between_blocks").wald_test("total")),
    ("Use fittedvalues", lambda: grid(history=PAST).predict(G),
     lambda: grid(history=PAST).fittedvalues),
    ("Use fittedvalues",
     lambda: grid("+ past", BLOCKED, blocks="city", decompose=True).predict(BLOCKED),
     lambda: grid("+ past", BLOCKED, blocks="city", decompose=True).fittedvalues),
    ("pass transform=False", lambda: with_age().predict(with_age().model.exog),
     (lambda: with_age().predict(with_age().model.exog, transform=False),
      lambda: with_age().fittedvalues)),
    (r"results.predict\(table\)", lambda: with_age().predict(G, transform=False),
     (lambda: with_age().predict(G), lambda: with_age().fittedvalues)),
    ("Store it as a column", lambda: grid("+ age.rank()").predict(G),
     (lambda: edit("+ r", r=G["age"].rank()).predict(G.assign(r=G["age"].rank())),
      lambda: grid("+ age.rank()").fittedvalues)),
    ("no covariates to check", lambda: grid().balance(), lambda: with_age().balance()),
    ("must map each to its share", lambda: grid(data=THREE).sample_ratio(),
     lambda: grid(data=THREE).sample_ratio({2: 1 / 3, 1: 1 / 3})),
    ("must map each name", lambda: card(3),
     lambda: card({"spend": "y", "order value": Ratio("y", "count()")})),
    ("Unknown correction", lambda: card({"y": "y"}, correction="sidac"),
     *(lambda name=name: card({"y": "y"}, correction=name)
       for name in ("holm", "bonferroni", "fdr_bh", None))),
    ("analyse the metrics separately",
     lambda: card({"y": "y", "x": "x"}, G.assign(x=G["x"].mask(FIRST)), missing="drop"),
     (lambda: card({"y": "y"}, G.assign(x=G["x"].mask(FIRST)), missing="drop"),
      lambda: card({"y": "y"})),
     lambda: card({"y": "y", "x": "x.fillna(0)"}, G.assign(x=G["x"].mask(FIRST)), missing="drop")),
    ("takes a list", lambda: tw.effects_table([G]),
     lambda: str(tw.effects_table([grid(), with_age()]))),
    ("names both a covariate and an effect",
     lambda: edit("+ total", total=G["age"]).t_test("total"),
     (lambda: edit("+ total", total=G["age"]).effects(), lambda: with_age().effects()),
     (lambda: edit("+ total", total=G["age"]).t_test([0, 1, 1, 1, 0]).sd,
      lambda: with_age().t_test("total").sd)),
    ("An array needs a column for each of the 4", lambda: grid().t_test([1, 1, 1]),
     (lambda: grid().t_test([0, 1, 1, 1]).sd, lambda: grid().t_test("total").sd)),
    ("Remove a restriction, or change its value",
     lambda: grid().wald_test("total = 1, buyer_spillover, seller_spillover, interaction"),
     (lambda: grid().wald_test("total=1, buyer_spillover, seller_spillover, interaction=1").pvalue,
      lambda: grid().wald_test("total = 1, buyer_spillover, seller_spillover").pvalue)),
    (r"Use contrast\(\) for cell means", lambda: grid().t_test_pairwise("C(wb):C(ws)"),
     lambda: grid().contrast([1, -1, -1, 1]), lambda: grid().t_test_pairwise("C(wb)")),
    ("Use the interval for the mean", lambda: grid().get_prediction(G[:3]).conf_int(obs=True),
     lambda: grid().get_prediction(G[:3]).conf_int()),
    ("Use bse or cov_params",
     lambda: grid().HC1_se, lambda: grid().bse, lambda: grid().cov_params()),
    ("on the larger model", lambda: with_age().compare_f_test(grid()),
     lambda: with_age().wald_test("age"), lambda: with_age().f_test("age")),
    ("fit again without it", lambda: grid().get_influence(), without_one),
    ("Use numpy.linalg on model.exog", lambda: grid().model.pinv_wexog,
     lambda: np.linalg.pinv(grid().model.exog)),
    ("Fit again from the data", lambda: stripped().resid, lambda: with_age().resid),
    ("Open a fit with TwoSidedOLSResults.load", lambda: reloaded(grid(), tw.Scorecard),
     (lambda: reloaded(grid(), tw.TwoSidedOLSResults), grid)),
    ("use cov_type='liu'",
     lambda: grid().get_robustcov_results("family", t_buyer=np.inf, t_seller=1),
     lambda: grid(cov="liu").effects()),
    ("Use a longer period, or the two metrics apart", lambda: card(RATIO, G.assign(d=LONELY)),
     lambda: card(["y", "d"], G.assign(d=LONELY)), lambda: card(RATIO, G.assign(d=G["past"]))),
    ("leave the largest buyers out", lambda: card(RATIO, G.assign(d=BUSY)),
     lambda: card(["y", "d"], G.assign(d=BUSY)), lambda: card(RATIO, G.assign(d=BUSY)[~ONE])),
    ("both signs.*Read the two metrics apart", lambda: card(RATIO, G.assign(d=G["past"] - 0.9)),
     lambda: card(["y", "d"], G.assign(d=G["past"] - 0.9))),
    ("already a mean per pair", lambda: card({"m": Ratio("y", "1")}), lambda: card({"m": "y"}),
     lambda: card({"m": Ratio("y", "count()")})),
    ("constant.*Leave it out of covariates=", lambda: card("y", covariates=["x", "1"]),
     lambda: card("y", covariates=["x"])),
    ("one for each contrast", lambda: grid().t_test(({(1, 1): 1, (0, 0): -1}, [1, 2])),
     (lambda: grid().t_test(({(1, 1): 1, (0, 0): -1}, 1)).pvalue,
      lambda: grid().t_test("total = 1").pvalue),
     (lambda: grid().wald_test(([{(1, 1): 1, (0, 0): -1}, {(1, 0): 1, (0, 0): -1}], [1, 2])).pvalue,
      lambda: grid().wald_test("total = 1, buyer_spillover = 2").pvalue)),
    ("Pass ax= and alpha= by name", lambda: plotted(lambda: grid().plot_effects(0.1)),
     lambda: plotted(lambda: grid().plot_effects(alpha=0.1))),
    ("Leave it out to have them all", lambda: plotted(lambda: tw.scorecard(G, "y").plot([])),
     lambda: plotted(lambda: tw.scorecard(G, "y").plot())),
]
# fmt: on


@pytest.mark.parametrize("row", RESULTS, ids=lambda row: row[0])
def test_the_advice_works(row):
    follow(row)
