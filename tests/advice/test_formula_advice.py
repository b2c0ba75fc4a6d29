"""Advice on formulas and matrices. `calls.py` explains the rows."""

import numpy as np
import pandas as pd
import patsy
import pytest
from calls import (
    BUSY,
    KEYS,
    LOG,
    PAST,
    ROSTERS,
    TWICE,
    WB,
    B,
    G,
    S,
    Y,
    card,
    edit,
    follow,
    grid,
    log,
    on,
    with_age,
)

from twoway_reg import Ratio, TwoSidedOLS

X = G["x"].to_numpy().reshape(Y.shape)
KINDS = pd.Categorical(G["region"], ["east", "north", "south", "west"])
RARE = G["buyer"].isin(B.groupby("wb")["buyer"].first()).astype(float)


def matrix(outcomes=Y, covariates=None, wb=WB):
    return TwoSidedOLS.from_matrix(outcomes, wb, S["ws"].to_numpy(), covariates).fit("guarded")


# fmt: off
FORMULAS = [
    (r"'I\(wb\*ws\)'", lambda: edit("y ~ D", D=G["wb"] * G["ws"]),
     (lambda: grid("y ~ I(wb*ws)").params.iloc[1],
      lambda: np.polyfit(G["wb"] * G["ws"], G["y"], 1)[0])),
    (r"'I\(a \+ b\)'", lambda: on("y + x"),
     (lambda: on("I(y + x)"), lambda: edit(y=G["y"] + G["x"]))),
    (r"Q\('my name'\)", lambda: edit("+ my age", **{"my age": G["age"]}),
     (lambda: edit("+ Q('my age')", **{"my age": G["age"]}), with_age)),
    ("'wb:x'", lambda: grid("+ I(wb*x)"), lambda: grid("+ wb:x")),
    (r"Remove the '0 \+'", lambda: grid("y ~ 0 + wb*ws"), (lambda: grid("y ~ wb*ws"), grid),
     (lambda: grid("y ~ 0 + C(wb)*C(ws)"), grid)),
    (r"'I\(wb\*ws - 0.25\)'", lambda: grid("y ~ wb + ws + center(wb*ws)"),
     (lambda: grid("y ~ wb + ws + I(wb*ws - 0.25)"), grid)),
    ("pass eval_env=", lambda: grid("+ half(age)"),
     (lambda: grid("+ half(age)", eval_env=patsy.EvalEnvironment([{"half": lambda x: x / 2}])),
      with_age)),
    ("'np' is both a column and", lambda: edit("+ np.log(np)", np=G["age"]),
     lambda: edit("+ np.log(age) + np", np=G["x"])),
    ("Rename the column", lambda: edit("+ C(C > 1)", C=G["x"]),
     (lambda: edit("+ C(c > 1)", c=G["x"]), lambda: grid("+ I(x > 1)"))),
    (r"Q\('count\(\)'\)", lambda: on("count()", G.assign(**{"count()": G["y"]})),
     (lambda: on("Q('count()')", G.assign(**{"count()": G["y"]})), grid)),
    ("Compare it with something", lambda: on("count(y)", TWICE, duplicates="sum"),
     (lambda: on("count(y > 1)", TWICE, duplicates="sum"),
      lambda: on("I(1*(y/4 > 1) + (y*0.75 > 1))"))),
    ("last period's outcome, pass history=", lambda: log("+ count()"),
     lambda: log("count() ~ wb*ws", history=PAST[::3])),
    (r"use np.log1p\(x\)", lambda: log("np.log(y) ~ wb*ws"),
     (lambda: log("np.log1p(y) ~ wb*ws"), lambda: on("np.log1p(y)"))),
    ("such as refunds", lambda: on("np.log1p(y)", G.assign(y=G["y"] - 2)),
     lambda: on("np.arcsinh(y)", G.assign(y=G["y"] - 2)),
     lambda: on("np.log1p(np.maximum(y, 0))", G.assign(y=G["y"] - 2))),
    ("on every absent pair.*Ratio", lambda: log("I(y/x) ~ wb*ws"),
     (lambda: card({"m": Ratio("y", "x")}, LOG, absent="zero", **ROSTERS),
      lambda: card({"m": Ratio("y", "x")}))),
    ("compute the cap first", lambda: log("np.minimum(y, y.quantile(0.9)) ~ wb*ws"),
     (lambda: log(f"np.minimum(y, {G['y'].quantile(0.9)}) ~ wb*ws"),
      lambda: on("np.minimum(y, y.quantile(0.9))"))),
    ("a row for every pair", lambda: log("+ age:size"),
     (lambda: log("+ age:size", G[[*KEYS, "y"]]), lambda: grid("+ age:size"))),
    ("Name one of 'north'", lambda: edit("+ C(g, Treatment('east'))", g=KINDS),
     (lambda: edit("+ C(g, Treatment('north'))", g=KINDS), lambda: grid("+ region"))),
    ("Group them in parentheses", lambda: grid("+ age" * 1500),
     (lambda: grid(f"+ (age{' + age' * 49})" * 30), with_age)),
    ("one slope for all cells", lambda: edit("* x", x=G["x"] * G["wb"]),
     lambda: edit("+ x", x=G["x"] * G["wb"])),
    ("alone determines the slope", lambda: edit("* rare", rare=RARE),
     lambda: edit("+ rare", rare=RARE)),
    ("Move it to the right", lambda: on("I(y - wb)"), grid),
    ("also a covariate. Remove it on the right", lambda: grid("+ y + age"), with_age),
    ("name its column with buyer_treatment=", lambda: edit("y ~ C(t)*C(ws)", t=G["wb"]),
     (lambda: grid("y ~ C(t)*C(ws)", G.assign(t=G["wb"]), buyer_treatment="t"), grid)),
    ("Fit them one at a time", lambda: on("np.column_stack([y, x])"), lambda: on("x")),
    ("allow for buyer effects", lambda: grid("+ C(buyer)"), grid),
    ("determined by the assignments", lambda: edit("+ age + z", z=G["wb"] - G["ws"]), with_age),
    ("Remove its term", lambda: grid("y ~ wb*ws + I(2*wb)"), (lambda: grid("y ~ wb*ws"), grid)),
    ("Put every variable in a column",
     lambda: grid("+ z", eval_env=patsy.EvalEnvironment([{"z": G["age"][::-1]}])),
     (lambda: edit("+ z", z=G["age"][::-1]), with_age)),
    ("Give every row one", lambda: grid("+ pd.cut(age, [30, 40, 50])"),
     (lambda: grid("+ pd.cut(age, [0, 40, 99])"), lambda: grid("+ I(age > 40)"))),
    ("Use fewer covariates or a lower power",
     lambda: grid(f"+ ({' + '.join(f'I(x > {k})' for k in range(40))})**9"),
     lambda: grid("+ (age + x + size)**2")),
    ("Give the covariate one slope", lambda: edit("* past", past=BUSY),
     lambda: edit("+ past", past=BUSY), lambda: grid(history=PAST.assign(y=BUSY))),
]

MATRICES = [
    (r"x\[:, None\]", lambda: matrix(Y, {"age": B["age"].to_numpy()}),
     (lambda: matrix(Y,
                     {"age": B["age"].to_numpy()[:, None], "size": S["size"].to_numpy()[None, :]}),
      lambda: grid("* (age + size)"))),
    (r"as in \{'x': x\}", lambda: matrix(Y, [X]),
     (lambda: matrix(Y, {"x": X}), lambda: grid("* x"))),
    ("plain arrays in the same order",
     lambda: matrix(pd.DataFrame(Y), wb=B.set_index("buyer")["wb"]),
     (lambda: matrix(pd.DataFrame(Y)), grid),
     (lambda: matrix(pd.DataFrame(Y, B["buyer"]), wb=B.set_index("buyer")["wb"]), grid)),
    ("cannot be named 'wb'", lambda: matrix(Y, {"wb": X}),
     (lambda: matrix(Y, {"x": X}), lambda: grid("* x"))),
    ("a row per buyer and a column per seller", lambda: matrix(Y.T), (matrix, grid)),
    (r"\.reindex\(\).*\.to_numpy\(\)", lambda: matrix(pd.DataFrame(Y), wb=pd.Series(WB)[::-1]),
     (lambda: matrix(pd.DataFrame(Y), wb=pd.Series(WB)[::-1].reindex(range(len(B)))), grid),
     lambda: matrix(pd.DataFrame(Y), wb=pd.Series(WB)[::-1].to_numpy())),
    ("Use TwoSidedOLS.from_formula", lambda: TwoSidedOLS(G["y"], G[["wb", "ws"]]), (matrix, grid)),
]
# fmt: on


@pytest.mark.parametrize("row", [*FORMULAS, *MATRICES], ids=lambda row: row[0])
def test_the_advice_works(row):
    follow(row)
