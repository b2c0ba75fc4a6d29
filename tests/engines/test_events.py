"""Event terms, windows and exposure on each engine, against plain pandas and against memory."""

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pytest
from event_logs import (
    BUYERS,
    FEBRUARY,
    GRID,
    KINDS,
    LOG,
    MARCH,
    SELLERS,
    TOTALS,
    between,
    check_random_case,
    check_terms,
    figures,
    make_events,
    on_the_bounds,
    said,
    same_figures,
    stored_times,
)
from helpers import close, fit, quiet, same_fit

from twoway_reg import DesignError, Ratio, power

also_on = pytest.mark.also_on

EVENTS = make_events(1, null_share=0.15)
CLEAN = on_the_bounds(make_events(3))
FORMS = stored_times(CLEAN)
NOW = between(CLEAN, MARCH)
PAST = between(CLEAN, FEBRUARY)
SEEN = BUYERS.assign(seen=pd.Timestamp("2025-03-01") + pd.to_timedelta(BUYERS["buyer"], "D"))
WINDOWS = {"time": "ts", "window": MARCH, "history_window": FEBRUARY}


def without_zone(text):
    """Spark gives every timestamp the zone of its session."""
    return text.replace(" Etc/UTC", "").replace(" UTC", "")


@also_on("ibis", "spark", "postgres")
def test_each_kind_of_term(engine):
    """Several terms share a metric, with weights that keep them apart, to make one small query."""
    items = list(KINDS.items())
    terms = {}
    for start in range(0, len(items), 9):
        some = items[start : start + 9]
        code = " + ".join(f"{k + 1} * {term}" for k, (term, _) in enumerate(some))
        terms[f"I({code})"] = lambda e, some=some: sum(
            (k + 1) * pd.Series(value(e), e.index).astype("Float64").fillna(0)
            for k, (_, value) in enumerate(some)
        )
    check_terms(engine(EVENTS), EVENTS, terms)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(0, marks=also_on("ibis", "spark_connect")),
        pytest.param(1, marks=also_on("spark", "postgres")),
        pytest.param(2, marks=also_on()),
    ],
)
def test_random_terms_nulls_and_windows(engine, seed):
    check_random_case(seed, engine)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine_name", "seed"), [("polars" if seed % 4 else "duckdb", seed) for seed in range(3, 33)]
)
def test_many_more_random_cases(engine, seed):
    check_random_case(seed, engine)


#: The forms of time whose constants some dialect writes in a way of its own.
DIALECTS = {
    "s": also_on("ibis"),
    "a nanosecond": also_on("duckdb"),
    "Paris": also_on("duckdb", "ibis", "spark", "postgres"),
    "dates": also_on("ibis", "spark_connect", "postgres"),
    "text with T and Z": also_on("spark", "postgres"),
}


@pytest.mark.thorough
@pytest.mark.parametrize(
    "form", [pytest.param(form, marks=DIALECTS.get(form, also_on())) for form in FORMS]
)
def test_times_as_users_store_them(engine, engine_name, form):
    data, window, inside = FORMS[form]
    if form == "a nanosecond" and engine_name not in ("duckdb", "polars", "ibis"):
        pytest.skip("This engine stores microseconds.")
    if data["ts"].dtype.kind == "M" and form not in ("a nanosecond", "far bounds", "ns"):
        data = data.assign(ts=data["ts"].dt.as_unit(form if form in ("s", "ms") else "us"))
    # A buyer is exposed at its first event within the window, which must still count.
    first = data.loc[inside.index].groupby("buyer")["ts"].min()
    roster = BUYERS.assign(seen=first)
    keywords = {"time": "ts", "window": window, "exposure": "seen", "buyers": roster}
    if "Z" in form:
        keywords["buyers"] = roster.assign(seen=first.str.removesuffix("Z"))
    same_figures(
        figures(engine(data), ["spend"], **LOG | keywords), figures(inside, ["spend"], **LOG)
    )


@pytest.mark.parametrize("engine_name", ["duckdb", "polars", "spark"])
def test_a_bound_with_no_zone_is_read_in_the_columns(engine, engine_name, request):
    """In DuckDB and Spark, a column has the zone of the session."""
    data = FORMS["Paris"][0]
    inside = CLEAN[data["ts"].dt.strftime("%m-%d").between("03-25", "04-04")]
    if engine_name == "duckdb":
        request.getfixturevalue("duckdb_connection").execute("SET TimeZone = 'Europe/Paris'")
    if engine_name == "spark":
        settings = request.getfixturevalue("spark_session").conf
        nw.from_native(engine(CLEAN)).collect_schema()  # Narwhals now remembers the first zone.
        settings.set("spark.sql.session.timeZone", "Europe/Paris")
        request.addfinalizer(lambda: settings.unset("spark.sql.session.timeZone"))
    check_terms(engine(data), inside, TOTALS, time="ts", window=("2025-03-25", "2025-04-05"))


@also_on("duckdb")
def test_two_columns_of_times_and_long_integers(engine, engine_name):
    events = CLEAN.assign(
        due=CLEAN["ts"].sample(frac=1, random_state=0).dt.date.to_numpy(),
        big=2**60 + CLEAN["code"],
        other=2**60 + 1,
        narrow=(CLEAN["code"] / 10).astype("float32"),
    )
    terms = {
        "count(where=ts > due)": lambda e: e.ts > pd.to_datetime(e.due),
        f"I(count(where=big == {2**60 + 2}) + 2 * count(where=big < other))": lambda e: (
            1 * (e.code == 2) + 2 * (e.code < 1)
        ),
        "sum_of(big - other, where=narrow != 0.3)": lambda e: (e.code - 1) * (e.code != 3),
    }
    if engine_name.startswith("spark"):  # Its timestamps have a zone, and its dates none.
        with pytest.raises(DesignError, match="only one side of ts > due has a time zone"):
            check_terms(engine(events), events, terms)
        events["due"] = pd.to_datetime(events["due"])
    for data in (events, engine(events)):
        check_terms(data, events, terms)


@also_on()
def test_the_notes_and_warnings_are_those_in_memory(engine):
    metrics = [
        "sum_of(rating, where=paid)",
        "I(code >= 2)",
        "I(qty >= 2)",
        "I(1 - paid)",
        Ratio("np.minimum(spend, 50)", "count()"),
    ]
    keywords = WINDOWS | {"exposure": "seen", "buyers": SEEN}
    events = pd.concat([CLEAN, PAST[:4].assign(buyer=99)])
    page, warnings = said(engine(events), metrics, **keywords)
    assert (without_zone(page), warnings) == said(events, metrics, **keywords)
    assert warnings.count("To read each event") == 3
    assert "skipped" in page


@also_on("spark")
def test_a_fit_with_a_second_pass_joins_the_exposures_again(engine):
    keywords = LOG | WINDOWS | {"exposure": "seen", "buyers": SEEN}
    formula = "np.log1p(sum_of(spend, where=paid)) ~ wb*ws"
    same_fit(*(fit(formula, data, "twoway", **keywords) for data in (engine(CLEAN), CLEAN)))


@also_on("ibis")
def test_exposure_with_one_roster_and_excluded_pairs(engine):
    events = CLEAN.merge(SELLERS)
    keywords = {"time": "ts", "exposure": "seen", "buyers": SEEN, "absent": "exclude"}
    exposed = events[events["ts"] >= events["buyer"].map(SEEN["seen"])]
    expected = fit("spend ~ wb*ws", exposed.merge(BUYERS), absent="exclude", duplicates="sum")
    for data in (engine(events), events):
        same_fit(fit("spend ~ wb*ws", data, duplicates="sum", **keywords), expected)


@also_on()
def test_two_waves_of_a_panel_with_no_rosters(engine):
    rng = np.random.default_rng(0)
    waves = [GRID.assign(wave=wave, y=rng.normal(size=len(GRID))) for wave in (1, 2, 3)]
    panel = engine(pd.concat([waves[0].assign(wb=0), *waves[1:]]))
    results = fit("y ~ wb*ws", panel, time="wave", window=(2, 3), history_window=(1, 2))
    same_fit(results, fit("y ~ wb*ws", waves[1], history=waves[0]))


@also_on()
def test_each_metric_keeps_its_own_history(engine):
    past = PAST.assign(qty=PAST["qty"].where(PAST["paid"] | (PAST["code"] > 0)))
    metrics = ["spend", "qty", "qty.fillna(0)"]
    keywords = LOG | {"missing": "drop"}
    alone = pd.concat([figures(NOW, [metric], history=past, **keywords) for metric in metrics])
    same_figures(figures(engine(NOW), metrics, history=engine(past), **keywords), alone)


@also_on()
def test_a_plan(engine):
    keywords = LOG | {"buyers": BUYERS[["buyer"]], "sellers": SELLERS[["seller"]], "time": "ts"}
    with quiet():
        plan = power(engine(CLEAN), "count(where=paid)", window=MARCH, **keywords)
        close(plan["std_error"], power(NOW, "paid", **keywords)["std_error"])


WITH_NULLS = CLEAN.assign(ts=CLEAN["ts"].mask(CLEAN.index < 3))
OVERLAPPING = between(CLEAN, (None, "2025-03-15"))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("term", "data", "keywords"),
    [
        pytest.param("spend", WITH_NULLS, WINDOWS, marks=also_on("duckdb")),
        pytest.param("spend", NOW, {"history": WITH_NULLS} | WINDOWS, marks=also_on()),
        pytest.param("spend", NOW, {"history": OVERLAPPING}, marks=also_on("ibis", "spark")),
        pytest.param("spend", CLEAN, {"window": ("2026-01-01", None)}, marks=also_on()),
        pytest.param("spend", CLEAN, {"exposure": "seen", "buyers": SEEN[1:]}, marks=also_on()),
        pytest.param(
            "spend", NOW, {"time": "qty", "window": (None, 0), "history": PAST}, marks=also_on()
        ),
        pytest.param("rating", CLEAN, {}, marks=also_on()),
        pytest.param("sum_of(1 / code)", CLEAN, {}, marks=also_on()),
        pytest.param("count(where=code == '2')", CLEAN, {}, marks=also_on()),
        pytest.param("count(where=paid & qty > 1)", CLEAN, {}, marks=also_on()),
        pytest.param("sum_of(event)", CLEAN, {}, marks=also_on()),
    ],
)
def test_errors_are_those_in_memory(engine, term, data, keywords):
    messages = []
    for put in (engine, lambda frame: frame):
        placed = {"history": put(keywords["history"])} if "history" in keywords else {}
        with pytest.raises(DesignError) as error:
            figures(put(data), [term], **LOG | {"time": "ts"} | keywords | placed)
        messages.append(without_zone(str(error.value)))
    assert messages[0] == messages[1]


@also_on()
@pytest.mark.parametrize(
    ("term", "keywords", "message"),
    [
        ("I(~paid)", {}, r"write count\(where=~paid\)"),
        ("I(event == 'cart')", {}, r"write count\(where=event == 'cart'\)"),
        ("count(where=ts.dt.hour > 9)", {}, r"on an engine, because of ts\.dt\.hour"),
        ("count(where=event.str.lower() == 'cart')", {}, r"because of event\.str\.lower"),
        ("count(where=text > '2025-03-01')", {}, "is text. Convert the column"),
        ("spend", {"time": "text", "window": MARCH}, "900 rows.*not ISO text.*convert the column"),
    ],
)
def test_what_an_engine_refuses(engine, term, keywords, message):
    events = CLEAN.assign(text=CLEAN["ts"].dt.strftime("%d/%m/%Y"))
    with pytest.raises(DesignError, match=message):
        figures(engine(events), [term], **LOG, **keywords)


@pytest.mark.parametrize("engine_name", ["duckdb", "polars", "ibis"])
def test_text_is_put_in_order_only_where_the_order_is_known(engine, engine_name):
    terms = {"count(where=event >= 'p')": lambda e: e.event >= "p"}
    if engine_name == "ibis":
        with pytest.raises(DesignError, match="an order of its own"):
            check_terms(engine(CLEAN), CLEAN, terms)
    else:
        check_terms(engine(CLEAN), CLEAN, terms)


@pytest.mark.thorough
@pytest.mark.parametrize("engine_name", ["duckdb", "polars", "spark"])
def test_partitions_outside_the_windows_are_not_read(engine_name, request, tmp_path):
    """A file outside them is damaged. Only the count of the rows that were left out is lost."""
    if engine_name == "polars":
        pytest.importorskip("polars", "1.44.2", "Older Polars skips none, as the manual says.")
    dataset = pytest.importorskip("pyarrow.dataset")
    table = pytest.importorskip("pyarrow").Table.from_pandas(
        CLEAN[["buyer", "seller", "spend"]].assign(week=CLEAN["ts"].dt.day_of_year // 7)
    )
    dataset.write_dataset(
        table, tmp_path, format="parquet", partitioning=["week"], partitioning_flavor="hive"
    )

    def page():
        files = f"{tmp_path}/*/*.parquet"
        if engine_name == "duckdb":
            data = request.getfixturevalue("duckdb_connection").sql(f"FROM '{files}'")
        elif engine_name == "polars":
            data = pytest.importorskip("polars").scan_parquet(files, hive_partitioning=True)
        else:
            data = request.getfixturevalue("spark_session").read.parquet(str(tmp_path))
        return said(data, ["spend"], time="week", window=(9, 12), history_window=(4, 7))[0]

    whole = page()
    (tmp_path / "week=8" / "part-0.parquet").write_bytes(b"damaged")
    damaged = page()
    assert "It leaves out" in whole
    assert "could not count the rows" in damaged
    assert damaged.split("Notes")[0] == whole.split("Notes")[0]
