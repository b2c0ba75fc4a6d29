"""Many metrics, ratios and history."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import as_events, caught, close, designed, fit, in_cities, marketplace, same_fit
from literal import Literal
from statsmodels.stats.multitest import multipletests

from twoway_reg import DesignError, Ratio, Scorecard, scorecard

PLAIN = {
    "spend": "y",
    "capped": "np.minimum(y, 2)",
    "orders": "count()",
    "bought": "I(count() > 0)",
}
ZERO = {"absent": "zero", "duplicates": "sum"}


@pytest.fixture
def market():
    grid, log, rosters = marketplace(0, 60, 40)
    past = marketplace(1, 70, 40)[1][["buyer", "seller", "y", "x"]]
    events = pd.concat([as_events(log), log.sample(frac=0.5, random_state=0)], ignore_index=True)
    return grid, events, past, rosters


@pytest.mark.thorough
@pytest.mark.parametrize("cov_type", ["guarded", "twoway"])
@pytest.mark.parametrize("adjust", ["fisher", "lin"])
def test_a_plain_metric_is_its_own_fit(market, adjust, cov_type):
    _, events, past, rosters = market
    keywords = ZERO | rosters | {"history": past, "subgroups": ["region"]}
    terms = ["age", "np.log(size)"]
    card = scorecard(events, PLAIN, covariates=terms, adjust=adjust, cov_type=cov_type, **keywords)
    right = "C(wb)*C(ws)" + ("*" if adjust == "lin" else "+") + "(age + np.log(size))"
    for name, left in PLAIN.items():
        own = fit(f"{left} ~ {right}", events, cov_type, **keywords)
        for scale in ({}, {"relative": True}, {"by": "region"}, {"per": "seller"}):
            close(card.effects(**scale).loc[name].iloc[:, :7], own.effects(**scale))
        close(card.cell_means().loc[name], own.cell_means())
        close(card.subgroup_test("region").loc[name], own.subgroup_test("region"))
    pd.testing.assert_frame_equal(card.sample_ratio(), own.sample_ratio())


@pytest.mark.parametrize("correction", ["holm", "fdr_bh", None])
def test_p_values_are_corrected_across_metrics(market, correction):
    _, events, _, rosters = market
    table = scorecard(events, PLAIN, correction=correction, **ZERO, **rosters).effects()
    assert table.index.names == ["metric", "effect"]
    for _, rows in table.groupby("effect"):
        raw = rows["p_value"]
        close(rows["p_adjusted"], multipletests(raw, method=correction)[1] if correction else raw)


def linearized(grid, right, **keywords):
    """Each cell's ratio plus the ratio's residual, from the two separate fits."""
    top, bottom = (fit(f"{name} ~ {right}", grid, **keywords) for name in ("y", "d"))
    cell = (3 - 2 * grid["wb"] - grid["ws"]).to_numpy()
    above, below = (each.cell_means()["estimate"].to_numpy()[cell] for each in (top, bottom))
    return above / below + (top.resid - above / below * bottom.resid) / below


@pytest.mark.parametrize("cov_type", ["optimized", "twoway"])
@pytest.mark.parametrize("covariates", [[], ["age"]])
@pytest.mark.parametrize(
    "keywords", [{}, {"buyer_strata": "bstratum", "seller_clusters": "scluster"}]
)
def test_a_ratio_is_the_fit_of_its_linearized_outcome(keywords, covariates, cov_type):
    grid, _ = designed(0)
    grid["d"] = np.ceil(grid["x"]) * (1 + grid["wb"])
    right = "C(wb)*C(ws)" + ("*age" if covariates else "")
    grid["linear"] = linearized(grid, right, **keywords)
    settings = {"covariates": covariates, "adjust": "lin", "cov_type": cov_type}
    card = scorecard(grid, {"r": Ratio("y", "d")}, **settings, **keywords)
    expected = fit(f"linear ~ {right}", grid, cov_type, **keywords)
    close(card.effects().loc["r"].iloc[:, :7], expected.effects())
    close(card.effects(relative=True).loc["r"].iloc[:, :7], expected.effects(relative=True))
    close(card.effects(per="market"), card.effects())


def test_a_ratio_is_one_total_over_another():
    grid, _, _ = marketplace(3, 40, 30)
    totals = grid.groupby(["wb", "ws"])[["y", "x"]].sum()
    means = scorecard(grid, {"r": Ratio("y", "x")}).cell_means()
    close(means["estimate"], (totals["y"] / totals["x"])[::-1])


@pytest.mark.parametrize(("sign", "covariate"), [(1, None), (-1, None), (1, "age"), (1, "x")])
def test_refined_takes_a_units_leverage_from_the_denominator(sign, covariate):
    grid, _, _ = marketplace(3, 40, 30)
    grid["d"] = sign * np.ceil(grid["x"] * grid["size"])
    if covariate == "x":  # One seller has most of the slope, and most of the denominator as well.
        grid.loc[grid["seller"] == "s7", ["x", "d"]] *= 30
    right = f"wb*ws*{covariate}" if covariate else "wb*ws"
    settings = {"covariates": covariate or (), "adjust": "lin", "cov_type": "refined"}
    card, _ = caught(lambda: scorecard(grid, {"r": Ratio("y", "d")}, **settings))
    shares = (grid["d"] / grid.groupby(["wb", "ws"])["d"].transform("sum")).to_numpy()
    literal = Literal(right, grid.assign(y=linearized(grid, right)))
    expected = np.array([literal.refined(row, shares) for row in literal.rows])
    close(card.effects()["std_error"] ** 2, expected[:, 0])
    close(card.effects()["df"], expected[:, 1])


def test_a_ratio_uses_both_histories(market):
    grid, _, past, _ = market
    card = scorecard(grid, {"r": Ratio("y", "x")}, history=past, cov_type="optimized")
    joined = grid.merge(past, "left", ["buyer", "seller"], suffixes=("", "0")).fillna(0)
    top, bottom = (fit(f"{k} ~ wb*ws + y0 + x0", joined, decompose=True) for k in ("y", "x"))
    close(
        card.cell_means()["estimate"],
        top.cell_means()["estimate"] / bottom.cell_means()["estimate"],
    )


@pytest.mark.parametrize("design", ["plain", "strata", "blocks"])
def test_history_is_an_outer_join_decomposed(design):
    (grid, rosters), keywords = designed(0), {}
    grid["past"] = np.random.default_rng(0).poisson(0.2 + grid["size"] / 5)
    if design == "strata":
        keywords = {"buyer_strata": "bstratum", "seller_clusters": "scluster"}
    if design == "blocks":
        (grid, rosters), keywords = in_cities(grid, rosters), {"blocks": "city"}
    ids = ["buyer", "seller", *keywords.values()] if design == "blocks" else ["buyer", "seller"]
    past = grid.loc[grid["past"] > 0, [*ids, "past"]].rename(columns={"past": "y"})
    log = grid.loc[grid["y"] > 0, [*ids, "y"]]
    results = fit("y ~ wb*ws", log, "guarded", history=past, **ZERO, **rosters, **keywords)
    assert list(results.params.index[4:]) == ["history[buyer]", "history[seller]", "history[pair]"]
    same_fit(results, fit("y ~ wb*ws + past", grid, "guarded", decompose=True, **keywords))
    with pytest.raises(DesignError, match="history="):
        results.predict(grid)


@pytest.mark.parametrize("cov_type", ["guarded", "optimized", "twoway"])
def test_an_empty_denominator_leaves_the_other_rows(market, cov_type):
    grid = market[0]
    grid = grid.assign(d=grid["x"] * (1 - grid["wb"] * grid["ws"]))
    metrics = {"y": "y", "rate": Ratio("y", "d")}
    card, warnings = caught(lambda: scorecard(grid, metrics, cov_type=cov_type))
    assert (
        "Metric 'rate'. For total, interaction: the denominator is zero in the cell (wb=1"
        in warnings
    )
    for relative in (False, True):
        table = card.effects(relative=relative)
        assert list(table.isna().all(axis=1)) == [False] * 4 + [True, False, False, True]
        assert table.dropna().shape[0] == 6
    assert card.effects().loc[("y", "total")].pipe(lambda row: row["p_adjusted"] == row["p_value"])
    whole = scorecard(grid, {"rate": Ratio("y", "x")}, cov_type=cov_type).effects()
    close(card.effects().loc["rate"].iloc[1:3, :7], whole.iloc[1:3, :7])


def test_a_unit_that_dominates_a_denominator(market):
    grid = market[0]
    grid = grid.assign(d=1 + 30 * (grid["seller"] == "s7"), alone=1.0 * (grid["buyer"] < 106))
    assert "seller 's7' has" in caught(lambda: scorecard(grid, {"r": Ratio("y", "d")}))[1]
    assert not caught(lambda: scorecard(grid.assign(d=2), {"r": Ratio("y", "d")}))[1]
    lonely = grid.assign(d=1.0 * grid["buyer"].isin(grid.groupby("wb")["buyer"].first()))
    card, warnings = caught(lambda: scorecard(lonely, {"y": "y", "r": Ratio("y", "d")}))
    assert "Metric 'r'. There is no answer" in warnings
    assert list(card.effects()["estimate"].isna()) == [False] * 4 + [True] * 4
    assert "\nr\n  Warning: There is no answer" in str(card)


def test_arithmetic_in_a_metric_is_arithmetic(grid):
    card = scorecard(grid.assign(**{"my y": grid["y"]}), ["y - x", "my y", Ratio("y", "age")])
    assert list(card.effects().index.unique("metric")) == ["y - x", "my y", "y / age"]
    close(
        card.effects().loc["y - x"].iloc[:, :7], fit("I(y - x) ~ wb*ws", grid, "guarded").effects()
    )


def test_a_column_named_like_arithmetic_is_that_column(grid):
    data = grid.assign(**{"y-x": grid["y"] ** 2})
    found = scorecard(data, ["y-x"]).effects().loc["y-x"]
    close(found["estimate"], fit("I(y**2) ~ wb*ws", grid).effects()["estimate"])


def test_a_scorecard_can_be_saved(market, tmp_path):
    _, events, past, rosters = market
    metrics = PLAIN | {"value": Ratio("y", "count()")}
    card = scorecard(events, metrics, history=past, subgroups="region", **ZERO, **rosters)
    card.save(tmp_path / "card")

    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert (module, name) == ("twoway_reg", "_restore_scorecard")
            return super().find_class(module, name)

    strict = Strict(io.BytesIO((tmp_path / "card").read_bytes())).load()
    for loaded in (Scorecard.load(tmp_path / "card"), strict):
        assert repr(loaded) == repr(card)
        for scale in ({}, {"by": "region", "relative": True}):
            close(loaded.effects(**scale), card.effects(**scale))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metrics": {}}, "metrics must map"),
        ({"metrics": {"a": 3}}, "metrics must map"),
        ({"metrics": {"a": "yy"}}, "Did you mean 'y'"),
        ({"correction": "holmes"}, "multipletests"),
        ({"adjust": "Lin"}, "adjust="),
        ({"covariate": ["x"]}, "Did you mean 'covariates'"),
        ({"cov_type": "between_blocks"}, "blocks="),
    ],
)
def test_errors(grid, arguments, message):
    with pytest.raises(DesignError, match=message):
        scorecard(grid, **{"metrics": {"y": "y"}} | arguments)
