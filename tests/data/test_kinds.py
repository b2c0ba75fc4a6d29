"""Inputs that trip up other tools, in each container. The right value comes from plain NumPy."""

import datetime
import re
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import caught, close, fit, same_effects

from twoway_reg import DesignError, TwoSidedOLS, power

pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")

CELLS = "C(wb)*C(ws)"
RNG = np.random.default_rng(0)
BUYERS = pd.DataFrame({"buyer": range(30), "wb": np.arange(30) % 2})
SELLERS = pd.DataFrame({"seller": range(20), "ws": 1 - np.arange(20) % 2})
GRID = BUYERS.merge(SELLERS, how="cross")
N = len(GRID)
Y = (GRID["wb"] * GRID["ws"] + RNG.normal(size=N)).to_numpy()
SPEND = RNG.uniform(5, 15, N).round(2) * (RNG.random(N) < 0.3 + 0.3 * GRID["wb"].to_numpy())
PAST = RNG.uniform(5, 15, N).round(2) * (RNG.random(N) < 0.4)
#: The pair of each event, where treated buyers have more events.
EVENTS = np.repeat(np.arange(N), 1 + RNG.poisson(1 + 2 * GRID["wb"]))
PRICE = RNG.uniform(5, 15, len(EVENTS))
LOG = {"buyers": BUYERS, "sellers": SELLERS, "absent": "zero", "duplicates": "sum"}


def as_arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


CONTAINERS = {
    "pandas": lambda frame: frame,
    "pandas on Arrow": lambda frame: as_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow": as_arrow,
    "Polars": lambda frame: pl.from_arrow(as_arrow(frame)),
}


@pytest.fixture(params=CONTAINERS)
def read(request):
    """Fit with every table in one container. Returns the results and the warnings on the data."""
    convert = CONTAINERS[request.param]

    def read(outcome, data, terms="", **keywords):
        for name in {"buyers", "sellers", "history"} & {*keywords}:
            keywords[name] = convert(keywords[name])
        model = TwoSidedOLS.from_formula(f"{outcome} ~ {CELLS} {terms}", convert(data), **keywords)
        return caught(lambda: model.fit("refined"))

    return read


def total(y, *covariates):
    columns = [np.ones(N), GRID["wb"], GRID["ws"], GRID["wb"] * GRID["ws"]]
    columns += [(x - np.mean(x)) / np.std(x) for x in covariates]
    return np.linalg.lstsq(np.column_stack(columns), np.asarray(y, float), rcond=None)[0][1:4].sum()


def check(found, y, *covariates):
    results, warnings = found
    close(results.effects()["estimate"]["total"], total(y, *covariates))
    assert (results.nobs, warnings) == (N, "")


def nulls(values):
    return np.where(values == 0, np.nan, values)


def zero_if_null(values):
    return values.where(values.notna(), 0)


@pytest.mark.thorough
@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(
    "term",
    [
        "y.fillna(0)",
        "np.nan_to_num(y)",
        "np.where(y.isna(), 0, y)",
        "np.where(y > 0, y, 0)",
        "y.where(y == y, 0)",
        "np.fmax(y, 0)",
        "y.replace(np.nan, 0)",
        "y.add(0, fill_value=0)",
        "y.to_numpy(na_value=0)",
    ],
)
def test_nulls_that_the_formula_fills_are_kept(read, term, missing):
    data = GRID.assign(y=nulls(SPEND), z=Y)
    check(read(term, data, missing=missing), SPEND)
    check(read("z", data, f"+ {term}", missing=missing), Y, SPEND)


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_nulls_that_the_users_function_fills_are_kept_and_counted(read, missing):
    data = GRID.assign(y=nulls(SPEND), z=Y)
    for outcome, terms, y, covariates in [
        ("zero_if_null(y)", "", SPEND, []),
        ("z", "+ zero_if_null(y)", Y, [SPEND]),
    ]:
        results, warnings = read(outcome, data, terms, missing=missing)
        check((results, ""), y, *covariates)
        assert f"is given a missing value in {(SPEND == 0).sum()} rows" in warnings


def test_filled_nulls_in_rosters_logs_and_history(read):
    age = np.where(np.arange(30) % 7 == 0, 0, 20.0 + np.arange(30) % 11)
    keywords = LOG | {"buyers": BUYERS.assign(age=nulls(age)), "missing": "drop"}
    price = PRICE * (np.arange(len(PRICE)) % 3 > 0)
    log, y = GRID.iloc[EVENTS].assign(y=nulls(price)), np.bincount(EVENTS, price)
    ages = age[GRID["buyer"]]
    check(read("y.fillna(0)", log, "+ age.fillna(0) + age.isna()", **keywords), y, ages, ages == 0)
    found = read("y.fillna(0)", log, history=GRID.assign(y=nulls(PAST)), **keywords)
    same_effects(found[0], read("y", GRID.assign(y=y), history=GRID.assign(y=PAST))[0])


@pytest.mark.parametrize("term", ["I(y > 0)", "np.where(y > 0, 1, 0)", "y.clip(upper=10)"])
def test_a_comparison_does_not_hide_nulls(read, term):
    with pytest.raises(DesignError, match="missing='drop'"):
        read(term, GRID.assign(y=nulls(SPEND)))


@pytest.mark.parametrize(
    "term",
    [
        "C(c)",
        "C(Q('c'))",
        "C(c, Sum)",
        "C(c.astype(int))",
        "c.astype('category')",
        "pd.Categorical(c)",
        "I(c == 2)",
        "I(c != 1)",
        "c.eq(2)",
        "np.equal(c, 2)",
        "c.isin([2])",
        "np.isin(c, [2])",
        "c.map({1: 'app', 2: 'web'})",
        "c.replace({1: 'app', 2: 'web'})",
    ],
)
def test_integer_labels_are_not_added_up(read, term):
    channel = 1 + (PAST > 0)
    log = GRID.iloc[EVENTS].assign(price=PRICE, c=channel[EVENTS])
    check(read("price", log, f"+ {term}", duplicates="sum"), np.bincount(EVENTS, PRICE), channel)
    with pytest.raises(DesignError, match="Give each pair one label"):
        read("price", log.assign(c=1 + np.arange(len(log)) % 2), f"+ {term}", duplicates="sum")


@pytest.mark.parametrize(
    "term", ["I(price*qty)", "np.multiply(price, qty)", "price.mul(qty)", "np.log1p(qty*price)"]
)
def test_a_product_of_sums_is_named(read, term):
    log = GRID.iloc[EVENTS].assign(price=PRICE, qty=1 + np.arange(len(EVENTS)) % 3)
    results, warnings = read(term, log, **LOG)
    y = np.bincount(EVENTS, PRICE) * np.bincount(EVENTS, log["qty"])
    close(results.effects()["estimate"]["total"], total(np.log1p(y) if "log" in term else y))
    advised = re.search(r"To read each event, write (.*?)\. If", warnings)[1]
    revenue = np.bincount(EVENTS, log["price"] * log["qty"])
    check(read(advised, log, **LOG), np.log1p(revenue) if "log" in term else revenue)


@pytest.mark.parametrize(
    "money", [lambda c: Decimal(int(c)) / 100, lambda c: c / 100, lambda c: np.float32(c / 100)]
)
def test_a_full_refund_leaves_exactly_zero(read, money):
    cents = np.random.default_rng(1).integers(100, 9000, (N, 2))
    cents = np.c_[cents, -cents.sum(axis=1) * (SPEND > 0)]
    log = GRID.iloc[np.repeat(np.arange(N), 3)].assign(net=[*map(money, cents.ravel())])
    for term in ("I(net > 0)", "I(net != 0)", "np.sign(net)"):
        check(read(term, log, **LOG), SPEND == 0)
    found = read("I(net > 0)", GRID.assign(net=PAST), history=log, duplicates="sum")
    expected = read("y", GRID.assign(y=PAST > 0), history=GRID.assign(y=SPEND == 0))
    same_effects(found[0], expected[0])


@pytest.mark.parametrize("dtype", ["int64", "uint64"])
def test_large_integers_do_not_wrap(read, dtype):
    days = np.random.default_rng(2).integers(300, size=30)
    start = ((1_700_000_000 + days * 86_400) * 10**9).astype(dtype)
    squares = start[GRID["buyer"]].astype(float) ** 2
    data = GRID.assign(y=Y, start=start[GRID["buyer"]])
    for term in ("I(start**2)", "I(start*start)", "np.square(start)", "np.power(start, 2)"):
        check(read("y", data, f"+ {term}"), Y, squares)
    roster = BUYERS.assign(start=start)
    check(read("y", GRID.assign(y=Y), "+ I(start**2)", buyers=roster), Y, squares)
    wait = (100 * SPEND).round().astype(dtype)
    check(read("I(start - end)", data.assign(end=data["start"] + wait)), -wait.astype(float))
    log = GRID.iloc[EVENTS].assign(t=np.full(len(EVENTS), 2**62, dtype))
    check(read("t", log, **LOG), np.bincount(EVENTS) * 2.0**62)


def test_a_rise_from_a_negative_mean_is_a_rise(read):
    control = (Y - 10)[(GRID["wb"] == 0) & (GRID["ws"] == 0)].mean()
    found = read("y", GRID.assign(y=Y - 10))[0].effects(relative=True).loc["total"]
    close(found["estimate"], total(Y) / -control)
    assert 0 < found["conf_low"] < found["conf_high"]


def test_a_left_join_is_named(read):
    data, keywords = GRID.assign(y=SPEND, past=PAST), LOG | {"pair_covariates": ["past"]}
    for term in ("past", "np.log1p(past)"):
        warnings = read("y", data[SPEND > 0], f"+ {term}", **keywords)[1]
        assert "left join" in warnings
        assert "history=" in warnings
    check(read("y", data[SPEND + PAST > 0], "+ past", **keywords), SPEND, PAST)
    assert not read("y", data[SPEND > 0], history=GRID.assign(y=PAST)[PAST > 0], **LOG)[1]


def test_sums_over_the_pairs_that_treatment_selected_are_named(read):
    log = GRID.iloc[EVENTS].assign(rating=PRICE)[SPEND[EVENTS] > 0]
    warnings = read("rating", log, absent="exclude", duplicates="sum")[1]
    assert "Ratio" in warnings
    assert "absent='zero'" in warnings
    check(read("rating", log, **LOG), np.bincount(EVENTS, PRICE) * (SPEND > 0))
    eligible = GRID.assign(y=SPEND)[PAST == 0]
    assert not read("y", eligible, absent="exclude", duplicates="sum")[1]


def test_labels_that_may_be_positions_are_named():
    order = np.random.default_rng(3).permutation(30)
    outcomes, wb, ws = pd.DataFrame(Y.reshape(30, 20)), BUYERS["wb"], SELLERS["ws"]

    def matrix(*arguments):
        return caught(lambda: TwoSidedOLS.from_matrix(*arguments).fit("refined"))

    past = pd.DataFrame(PAST.reshape(30, 20))
    for arguments in (
        (outcomes.iloc[order], wb, ws),
        (outcomes.iloc[:, ::-1], wb, ws),
        (outcomes, wb.iloc[order], ws),
        (outcomes.iloc[order], wb.to_numpy()[order], ws, {"past": past}),
    ):
        results, warnings = matrix(*arguments)
        assert "by label or by position" in warnings
        assert "by label or by position" in " ".join(str(results.summary()).split())
        same_effects(results, matrix(outcomes, wb, ws, *arguments[3:])[0])
    check(matrix(outcomes.iloc[order], wb.reindex(order), ws), Y)
    check(matrix(outcomes.iloc[order], wb.iloc[order].to_numpy(), ws), Y)
    check(matrix(outcomes.iloc[order], BUYERS.set_index("buyer")["wb"], ws), Y)


def test_the_summary_says_where_treatment_coefficients_are_evaluated(read):
    results = read("y", GRID.assign(y=Y, female=GRID["buyer"] % 3 == 0), "* female")[0]
    text = " ".join(str(results.summary()).split())
    assert "not at 0, even for a dummy" in text
    assert "subgroups=" in text


@pytest.mark.parametrize(
    "term",
    [
        "C(g, Treatment(2))",
        "C(g, Treatment(-2))",
        "C(g, Treatment('c'))",
        "C(g.astype(object), Treatment(2), levels=['a', 'b', 'c', 'd'])",
    ],
)
@pytest.mark.parametrize("container", ["pandas", "Arrow", "Enum"])
def test_the_reference_level_is_patsys_beside_an_unused_one(term, container):
    labels = np.array(list("acd"))[np.arange(N) % 3]
    data = GRID.assign(y=Y, g=pd.Categorical(labels, list("abcd")))
    formula = f"y ~ {CELLS} + {term}"
    expected = smf.ols(formula, data).exog_names
    if container == "Enum":
        data = pl.from_pandas(data).cast({"g": pl.String}).cast({"g": pl.Enum(list("abcd"))})
    found = fit(formula, as_arrow(data) if container == "Arrow" else data).params.index
    assert list(found) == [name for name in expected if not name.endswith("[T.b]")]


def test_ids_that_differ_by_case_alone(read):
    codes = np.array([f"k7{letter}" for letter in "ABCDEFGHIJKLMNOabcdefghijklmno"])
    data, roster = GRID.assign(y=SPEND, buyer=codes[GRID["buyer"]]), BUYERS.assign(buyer=codes)
    check(read("y", data), SPEND)
    check(read("y", data[SPEND > 0], **LOG | {"buyers": roster}), SPEND)
    found = read("y", data, history=data.assign(y=PAST)[PAST > 0])
    same_effects(found[0], read("y", GRID.assign(y=SPEND), history=GRID.assign(y=PAST))[0])
    with pytest.raises(DesignError, match="If not, list every buyer in a roster"):
        read("y", data[PAST == 0], absent="exclude")
    assert read("y", data[PAST == 0], absent="exclude", buyers=roster)[0].nobs == sum(PAST == 0)


def uuids(k):
    return [uuid.UUID(int=2**100 + int(each)) for each in k]


def arrow_uuids(k):
    return pa.array([each.bytes for each in uuids(k)], pa.uuid())


IDS = {
    "UUID": lambda table, k: table.assign(buyer=uuids(k)),
    "UUID text": lambda table, k: table.assign(buyer=[*map(str, uuids(k))]),
    "bytearray": lambda table, k: table.assign(buyer=[bytearray(x.bytes) for x in uuids(k)]),
    "Arrow UUID": lambda table, k: as_arrow(table).set_column(0, "buyer", arrow_uuids(k)),
    "Arrow UUID in pandas": lambda table, k: table.assign(
        buyer=pd.arrays.ArrowExtensionArray(arrow_uuids(k))
    ),
    "Polars binary": lambda table, k: pl.from_pandas(table).with_columns(
        buyer=pl.Series([x.bytes for x in uuids(k)])
    ),
}
WIDE_IDS = {
    "int": lambda table, k: table.assign(buyer=[x.int for x in uuids(k)]),
    "Int128": lambda table, k: pl.from_pandas(table).with_columns(
        buyer=pl.Series([x.int for x in uuids(k)], dtype=pl.Int128)
    ),
    "Decimal": lambda table, k: as_arrow(table.assign(buyer=[Decimal(x.int) for x in uuids(k)])),
}


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this Arrow has no UUID type")
@pytest.mark.parametrize(
    ("kinds", "kind"),
    [pytest.param(kinds, kind, id=kind) for kinds in (IDS, WIDE_IDS) for kind in kinds],
)
def test_unusual_ids_match_in_any_two_forms(kinds, kind):
    log, past = GRID.assign(y=SPEND)[SPEND > 0], GRID.assign(y=PAST)[PAST > 0]
    expected = fit(f"y ~ {CELLS}", log, history=past, **LOG)
    log, past = (kinds[kind](table, table["buyer"]) for table in (log, past))
    for other in kinds.values():
        keywords = LOG | {"buyers": other(BUYERS, range(30))}
        same_effects(fit(f"y ~ {CELLS}", log, history=past, **keywords), expected)


@pytest.mark.filterwarnings("error::DeprecationWarning", "error::FutureWarning")
def test_a_date_id_matches_its_midnight():
    def stamps(table):
        return table.assign(buyer=pd.to_datetime(table["buyer"], unit="D"))

    def dates(table):
        return table.assign(buyer=stamps(table)["buyer"].dt.date)

    log = GRID.assign(y=SPEND)[SPEND > 0]
    for ours, theirs in ((dates, stamps), (stamps, dates)):
        check((fit(f"y ~ {CELLS}", ours(log), **LOG | {"buyers": theirs(BUYERS)}), ""), SPEND)


def test_decimals_mixed_with_other_numbers():
    def money(values):
        return pd.Series([Decimal(f"{v:.2f}") if v else None for v in values]).fillna(0)

    data = GRID.assign(y=money(SPEND), x=money(PAST))
    check((fit(f"y ~ {CELLS} + np.log1p(x)", data), ""), SPEND, np.log1p(PAST))
    roster = BUYERS.assign(x=money(PAST[:30]))
    found = fit(f"y ~ {CELLS} + x", data.drop(columns="x"), **LOG | {"buyers": roster})
    check((found, ""), SPEND, PAST[GRID["buyer"]])
    matrix = data["y"].to_numpy().reshape(30, 20)
    check((TwoSidedOLS.from_matrix(matrix, BUYERS["wb"], SELLERS["ws"]).fit(), ""), SPEND)
    close(power(data, "y").to_numpy(), power(GRID.assign(y=SPEND), "y").to_numpy())


def test_durations(read):
    seconds = PRICE.round(3) * (SPEND[EVENTS] > 0)
    log = GRID.iloc[EVENTS].assign(t=pd.to_timedelta(seconds, unit="s"))[seconds > 0]
    y = np.bincount(EVENTS, seconds)
    grid = GRID.assign(t=pd.to_timedelta(y, unit="s"), y=Y)
    for data, keywords in ((log, LOG), (grid, {})):
        check(read("t.dt.total_seconds()", data, **keywords), y)
        check(read("I(t / pd.Timedelta(minutes=1))", data, **keywords), y / 60)
        with pytest.raises(DesignError, match=r"durations.*'t\.dt\.total_seconds\(\)'"):
            read("t", data, **keywords)
    with pytest.raises(DesignError, match=r"durations.*'t\.dt\.total_seconds\(\)'"):
        read("y", grid, "+ t")


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days,
        lambda days: days.dt.tz_localize("Europe/Oslo"),
        lambda days: days.dt.date,
        lambda days: days.map(lambda day: datetime.time(day.day)),
    ],
)
def test_dates_are_never_dummies_unasked(read, convert):
    day = np.arange(30) % 3
    dates = convert(pd.Series(pd.to_datetime(day, unit="D")))
    data = GRID.assign(y=Y, d=dates.array.take(GRID["buyer"]))
    for table, keywords in ((data, {}), (GRID.assign(y=Y), {"buyers": BUYERS.assign(d=dates)})):
        with pytest.raises(DesignError, match=r"d holds dates.*write C\(d\)"):
            read("y", table, "+ d", **keywords)
        dummies = (day[GRID["buyer"]] == k for k in (1, 2))
        check(read("y", table, "+ C(d)", **keywords), Y, *dummies)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d %b %Y", "%Y-%m-%dT%H:%M:%S"])
def test_dates_that_were_read_as_text(read, form):
    dates = pd.to_datetime(GRID["buyer"] % 3, unit="D").dt.strftime(form)
    assert "holds dates as labels" in read("y", GRID.assign(y=Y, d=dates), "+ d")[1]
    assert not read("y", GRID.assign(y=Y, d=dates), "+ C(d)")[1]


@pytest.mark.parametrize("operation", ["{0}**8", "{0}*{0}*{0}*{0}*{0}", "({0}**3):({0}**3)"])
def test_a_huge_formula_is_refused_before_it_is_multiplied_out(operation):
    terms = "(" + " + ".join(f"x{k}" for k in range(30)) + ")"
    with pytest.raises(DesignError, match="multiplies out"):
        fit(f"y ~ {CELLS} + {operation.format(terms)}", GRID)


@pytest.mark.usefixtures("few_placebos")
@pytest.mark.parametrize("container", CONTAINERS)
def test_power_reads_as_a_fit_does(container):
    convert, keys = CONTAINERS[container], GRID[["buyer", "seller"]]
    rosters = {"buyers": convert(BUYERS[["buyer"]]), "sellers": convert(SELLERS[["seller"]])}
    seconds = PRICE.round(3) * (SPEND[EVENTS] > 0)
    y = np.bincount(EVENTS, seconds)
    log = keys.iloc[EVENTS].assign(y=nulls(seconds), t=pd.to_timedelta(seconds, unit="s"))
    log["c"] = 1 + (PAST > 0)[EVENTS]
    expected = power(keys.assign(y=y), "y")
    for outcome in ("y.fillna(0)", "t.dt.total_seconds()"):
        close(power(convert(log), outcome, **LOG | rosters), expected)
    found = power(convert(log), "y.fillna(0)", covariates=["C(c)"], duplicates="sum")
    close(found, power(keys.assign(y=y, c=1 + (PAST > 0)), "y", covariates=["c"]))
