"""Data as users bring it: each change gives the clean result, or an error that names the cause."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import DATA, FISHER, LIN, SATURATED, close, fit, same_effects

from twoway_reg import DesignError, InferenceWarning, TwoSidedOLS


@pytest.fixture(params=["grid", "log"])
def read(request):
    """Fit a frame as it is, or split into a log and two rosters."""

    def as_log(formula, data, **keywords):
        if "buyer" not in data:
            data = data.reset_index()
        buyers = data[["buyer", "wb", "age"]].drop_duplicates(["buyer", "wb"])
        sellers = data[["seller", "ws"]].drop_duplicates()
        log = data.drop(columns=["wb", "ws", "age"])
        keywords |= {"absent": "zero", "pair_covariates": ["x"]}
        return fit(formula, log, buyers=buyers, sellers=sellers, **keywords)

    return fit if request.param == "grid" else as_log


def ids(convert):
    return lambda d: d.assign(buyer=convert(d["buyer"]), seller=convert(d["seller"]))


def arms(convert):
    return lambda d: d.assign(wb=convert(d["wb"]), ws=convert(d["ws"]))


def numbers(convert):
    return lambda d: d.assign(y=convert(d["y"]), x=convert(d["x"]), age=convert(d["age"]))


def blank_rows(data):
    return data.reindex([-1, *data.index[:100], -2, *data.index[100:], -3])


def arrow(dtype):
    def convert(column):
        pytest.importorskip("pyarrow")
        return (column.astype(str) if dtype == "string" else column).astype(f"{dtype}[pyarrow]")

    return convert


SAME = {
    "text ids": ids(lambda c: "u" + c.astype(str)),
    "category ids": ids(lambda c: pd.Categorical(c, range(99, -9, -1))),
    "negative ids": ids(lambda c: -c - 5000),
    "huge ids": ids(lambda c: c + 2**62),
    "huge unsigned ids": ids(lambda c: c.astype("uint64") + np.uint64(2**63)),
    "ids beyond 64 bits": ids(lambda c: c.astype(object) + 2**70),
    "narrow ids": ids(lambda c: (c * 8 - 120).astype("int8")),
    "float ids": ids(lambda c: c / 2),
    "date ids": ids(lambda c: pd.to_datetime(c, unit="D", utc=True)),
    "nullable ids": ids(lambda c: c.astype("Int64") + 2**61),
    "arrow ids": ids(arrow("int64")),
    "arrow text ids": ids(arrow("string")),
    "mixed ids": ids(lambda c: c.map(lambda k: k if k % 2 else f"u{k}")),
    "ids of two types": lambda d: d.assign(seller=d["seller"].astype(str)),
    "ids that join alike": lambda d: d.assign(
        buyer=d["buyer"].map(lambda k: "a" + "-b" * k),
        seller=d["seller"].map(lambda k: "b-" * k + "c"),
    ),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated index": lambda d: d.set_axis(d.index % 7),
    "ids in the index": lambda d: d.set_index(["buyer", "seller"]),
    "blank rows": blank_rows,
    "blank text rows": lambda d: blank_rows(d.astype(object)).where(lambda t: t.notna(), " "),
    "blank rows with huge ids": lambda d: blank_rows(ids(lambda c: c.astype("Int64") + 2**61)(d)),
    "bool arms": arms(lambda c: c == 1),
    "nullable bool arms": arms(lambda c: c.astype("boolean")),
    "object bool arms": arms(lambda c: (c == 1).astype(object)),
    "float arms": arms(lambda c: c.astype("float32")),
    "unsigned arms": arms(lambda c: c.astype("uint8")),
    "decimal arms": arms(lambda c: c.map(lambda w: Decimal(f"{w}.00"))),
    "digit arms": arms(lambda c: c.astype(str)),
    "named arms": arms(lambda c: c.map({0: "Control", 1: "Treated"})),
    "control sorts last": arms(lambda c: c.map({0: "CONTROL", 1: "Bonus"})),
    "unused levels": arms(lambda c: pd.Categorical(c, [7, 1, 0])),
    "arrow arms": arms(arrow("int8")),
    "nullable numbers": numbers(lambda c: c.astype("Float64")),
    "arrow numbers": numbers(arrow("float64")),
    "decimals": numbers(lambda c: c.map(lambda value: Decimal(str(value)))),
    "objects": numbers(lambda c: c.astype(object)),
    "unused gaps": lambda d: d.assign(note=np.nan, total=1.0, C=2.0, I=3.0),
}


@pytest.fixture(scope="module")
def clean_fits():
    """The fits of the unchanged grid, by formula."""
    grid = pd.read_csv(DATA / "grid.csv")
    formulas = [LIN, "y ~ wb*ws + I(x**2) + np.log(age)", "y ~ I(wb*ws)"]
    return {formula: fit(formula, grid) for formula in formulas}


@pytest.mark.thorough
@pytest.mark.parametrize("change", SAME)
def test_same_as_the_clean_frame(grid, read, change, clean_fits):
    changed = SAME[change](grid)
    before = changed.copy(deep=True)
    for formula, expected in clean_fits.items():
        same_effects(read(formula, changed), expected)
    pd.testing.assert_frame_equal(changed, before)


@pytest.mark.parametrize("dtype", ["bool", "boolean", "float32", "int8", "uint8", "Int16"])
def test_narrow_numbers_count_as_float64(grid, read, dtype):
    values = (grid[["y", "x"]] > 3) if "bool" in dtype else (grid[["y", "x"]].abs() * 5).round()
    narrow, wide = (grid.assign(**values.astype(dtype).astype(kind)) for kind in (dtype, float))
    for formula in (LIN, "I(y + y) ~ wb*ws + I(x*x*x - x - x)"):
        same_effects(read(formula, narrow), fit(formula, wide))


def test_narrow_integers_do_not_overflow_in_any_expression(grid):
    grid["k"] = (grid["x"] * 20).astype("int8")
    grid["flag"] = grid["k"] > 50
    expected = fit(
        "y ~ wb*ws + z + flag", grid.assign(z=grid["flag"] * grid["k"].astype(float) ** 12)
    )
    same_effects(fit("y ~ wb*ws + I(np.where(flag, k**12, 0)) + I(~flag)", grid), expected)


@pytest.mark.parametrize("cov_type", ["twoway", "optimized", "refined"])
@pytest.mark.parametrize(
    ("name", "shift", "scale"), [("x", 1.7e9, 1), ("x", 0, 1e15), ("y", 1e9, 1), ("y", 0, 1e-12)]
)
def test_far_from_zero_or_tiny(grid, read, name, shift, scale, cov_type):
    changed = grid.assign(**{name: grid[name] * scale + shift})
    grid[name] = (changed[name] - shift) / scale
    found, expected = read(LIN, changed, cov_type=cov_type), fit(LIN, grid, cov_type)
    same_effects(found, expected, scale if name == "y" else 1)


def at(name, value, rows=1):
    return lambda d: d.assign(**{name: d[name].astype(object).where(d.index >= rows, value)})


ERRORS = [
    (arms(lambda c: c.map({0: "old", 1: "new"})), "control="),
    (arms(lambda c: c + 1), "control="),
    (lambda d: at("wb", "Treated ", 24)(SAME["named arms"](d)), "'Treated', 'Treated '"),
    (lambda d: at("wb", "1", 24)(d), "spellings"),
    (lambda d: at("wb", "n/a", 48)(d), "'n/a'.*missing assignment"),
    (lambda d: at("buyer", "u0 ")(SAME["text ids"](d)), "'u0', 'u0 '"),
    (lambda d: at("buyer", "0")(d), "spellings"),
    (ids(lambda c: c * 4096.0 + 2**60), "rounded"),
    (at("y", "n/a"), "y.*'n/a'"),
    (at("x", "12%"), "x.*'12%'"),
    (lambda d: d.assign(x=d["x"].astype(str).str.replace(".", ",")), "x.*'[-\\d]+,\\d+'"),
    (lambda d: d.assign(age="1 " + (200 + d["buyer"]).astype(str)), "age.*'1 200'"),
    (lambda d: d.assign(age=d["age"].astype(str) + " yrs"), "age.*yrs"),
    (lambda d: d.assign(age=pd.to_datetime(d["buyer"], unit="D")), "age holds dates"),
    (lambda d: d.assign(age=d["age"].map("R${:.2f}".format)), r"age.*'R\$"),
    (lambda d: d.assign(x=d["x"].astype("category")), r"x.*(write C\(x\)|absent pairs)"),
    (lambda d: d.assign(x="lot #" + d["x"].astype(str)), "x.*lot #"),
    (lambda d: at("wb", "1.0", 24)(SAME["digit arms"](d)), "spellings"),
    (lambda d: at("wb", "None", 48)(d), "missing assignment"),
    (ids(lambda c: (c + 2**25).astype("float32")), "rounded"),
    (at("buyer", None, 2), "'buyer'.*missing in 2 rows"),
    (at("seller", "", 3), "'seller'.*missing in 3 rows"),
    (at("wb", np.nan, 24), "'wb'.*missing in (24 rows|1 row)"),
    (at("y", np.inf, 2), "'y' has 2 infinite"),
    (at("y", None), r"missing=|sum_of\(y\)"),
    (at("x", pd.NA), "missing="),
    (at("age", np.nan), "missing="),
    (lambda d: pd.concat([d, d[:1]]), "buyer 0 and seller 0.*duplicates="),
    (lambda d: d.iloc[[1, *d.index[1:]]], "duplicates="),
    (at("wb", 0), "buyer 0 has|more than once: 0"),
    (lambda d: d.assign(wb=0), "arm wb=0"),
    (lambda d: d.assign(ws=(d["seller"] == 0).astype(int)), "arm ws=1 has 1 seller"),
    (lambda d: d[:0], "no rows"),
    (lambda d: d.assign(age=d["wb"]), "age.*absorbs"),
    (lambda d: d.assign(x=d["wb"] * d["ws"] * 2 - d["age"]), "absorbs"),
    (lambda d: d.assign(x=d["x"] * 1e200), "Rescale"),
    (lambda d: pd.concat([d, d["y"]], axis=1), "several columns named 'y'"),
]


@pytest.mark.parametrize(("change", "message"), ERRORS, ids=[message for _, message in ERRORS])
def test_errors_name_the_cause(grid, read, change, message):
    with pytest.raises(DesignError, match=message):
        read(FISHER, change(grid))


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ wb + x", {}, "seller_treatment="),
        ("y ~ wb*ws + I(wb*x)", {}, "hides a treatment"),
        ("y ~ wb*ws + C(buyer)", {}, "C.buyer. determines.*absorbs"),
        ("y ~ wb*ws + C(age)", {}, "absorbs"),
        ("y ~ wb*ws + agee", {}, "Did you mean 'age'"),
        ("y ~ wb*ws + id", {}, "Unknown column 'id'"),
        ("y ~ wb*ws + lg(x)", {}, "function lg"),
        ("y ~ wb*ws + np.log(x - 3)", {}, "undefined in"),
        ("y ~ wb*ws + x.nope()", {}, "cannot be evaluated"),
        ("y ~ wb*ws + I(3)", {}, "one value for each row"),
        ("y ~ wb*ws + my x", {}, "Q\\("),
        ("y ~ wb*ws + (x", {}, "cannot be parsed"),
        ("y ~ wb*ws + y", {}, "also a covariate"),
        ("wb*ws", {}, "one outcome"),
        ("y + x ~ wb*ws", {}, "one outcome"),
        ("y ~ 0 + I(wb*ws)", {}, "no intercept"),
        ("y ~ wb*ws + I(wb*ws)", {}, "repeats"),
        ("y ~ wb*C(ws, Treatment(5))", {}, "coding in"),
        ("y ~ wb + ws + center(wb*ws)", {}, "fixed function"),
        ("y ~ wb*ws", {"buyer_treatment": "ws", "seller_treatment": "wb"}, "swapped"),
        ("y ~ wb*ws", {"buyer_id": "Buyer"}, "Did you mean 'buyer'.*buyer_id="),
        ("y ~ wb*ws", {"buyer_id": "seller"}, "four different"),
        ("y ~ wb*ws", {"absnt": "zero"}, "Did you mean 'absent'"),
        ("y ~ wb*ws", {"absent": "zeros"}, "'raise', 'zero', 'exclude'"),
        ("y ~ wb*ws", {"control": "old"}, "control='old'"),
        ("y ~ wb*ws", {"decompose": "no"}, "decompose"),
        ("y ~ wb*ws", {"subset": [True, False]}, "subset"),
        ("y ~ wb*ws", {"subset": "x > 1"}, "subset"),
        ("y ~ wb*ws", {"cov_type": "best"}, "'twoway', 'optimized', 'refined'"),
        ("y ~ wb*ws", {"cov_kwds": {"scor": True}}, "Did you mean 'score'"),
        ("y ~ wb*ws", {"cov_type": "family", "cov_kwds": {"t_buyer": 0}}, "positive"),
        ("y ~ C(wb3)*ws", {"cov_type": "liu", "buyer_treatment": "wb3"}, "two arms"),
    ],
)
def test_errors_in_the_call(grid, formula, keywords, message):
    with pytest.raises(DesignError, match=message):
        fit(formula, grid, **keywords)


def test_absent_pairs_and_empty_cells(grid):
    with pytest.raises(DesignError, match=r"buyer 0 and seller 0.*biased.*absent='zero'"):
        fit(SATURATED, grid[1:])
    with pytest.raises(DesignError, match=r"cell \(wb=1, ws=1\)"):
        fit(SATURATED, grid[grid["wb"] * grid["ws"] == 0], absent="exclude")


def test_control_may_differ_by_side(grid):
    named = grid.assign(wb=grid["wb"].map({0: "old", 1: "new"}), ws=grid["ws"] + 1)
    results = fit(LIN, named, control=("old", 1))
    same_effects(results, fit(LIN, grid))
    assert list(results.cell_means().index) == [("new", 2), ("new", 1), ("old", 2), ("old", 1)]


def test_odd_column_names(grid):
    I = J = 200  # noqa: E741, F841
    odd = grid.rename(columns={"x": "prix payé", "age": "C", "y": "I", "wb": "buyer arm"})
    formula = "I ~ C(Q('buyer arm'))*C(ws)*(I(Q('prix payé')) + C)"
    same_effects(fit(formula, odd, buyer_treatment="buyer arm"), fit(LIN, grid))
    with pytest.raises(DesignError, match="'C' is both a column and a function"):
        fit("I ~ Q('buyer arm')*ws + C(C > 40)", odd, buyer_treatment="buyer arm")
    results = fit("y ~ wb*ws + total", grid.rename(columns={"x": "total"}))
    with pytest.raises(DesignError, match="both a covariate and an effect"):
        results.t_test("total")


def test_a_categorical_covariate_is_coded_as_if_there_were_an_intercept(grid):
    grid["region"] = pd.Categorical(grid["buyer"] % 3, [9, 0, 1, 2])
    expected = fit(f"{SATURATED} + C(region)", grid)
    same_effects(fit("y ~ 0 + C(wb):C(ws) + C(region)", grid), expected)
    assert len(expected.params) == 6


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (lambda d: 0.1, "constant"),
        (lambda d: "a", "constant"),
        (lambda d: d.x - d.age, "collinear"),
    ],
)
@pytest.mark.parametrize("formula", [f"{FISHER} + z", "y ~ C(wb)*C(ws)*(x + age + z)"])
def test_redundant_covariates_are_dropped_by_name(grid, formula, extra, reason):
    with pytest.warns(InferenceWarning, match=f"{reason}.*'z'"):
        results = TwoSidedOLS.from_formula(formula, grid.assign(z=extra)).fit("refined")
    same_effects(results, fit(formula.replace(" + z", ""), grid, "refined"))
    assert "'z'" in results.summary().extra_txt


def test_a_covariate_that_is_constant_in_one_cell_has_no_slope_there(grid):
    grid["x"] = grid["x"].where(grid["wb"] * grid["ws"] == 0, 2.0)
    with pytest.raises(DesignError, match=r"covariate x .* cell \(wb=1, ws=1\)"):
        fit(LIN, grid)


@pytest.mark.parametrize("cov_type", ["twoway", "optimized", "refined", "sudijono"])
@pytest.mark.parametrize("value", [0, 0.1, 1e9 + 0.1])
def test_a_constant_outcome(grid, value, cov_type):
    with pytest.warns(InferenceWarning, match="constant"):
        results = TwoSidedOLS.from_formula(LIN, grid.assign(y=value)).fit(cov_type)
    effects = results.effects()
    assert (effects[["estimate", "std_error"]] == 0).all(axis=None)
    assert (effects["p_value"] == 1).all()
    assert results.wald_test("total, interaction").pvalue == 1
    assert "nan" not in str(results.summary())


def test_dropping_keeps_ids_aligned_and_centres_afterwards(grid):
    grid = grid.sample(frac=1, random_state=0)
    holed = grid.assign(x=grid["x"].where(grid["x"] < 4), y=grid["y"].where(grid.index % 50 > 0))
    results = fit(LIN, holed, missing="drop")
    same_effects(results, fit(LIN, holed.dropna(), absent="exclude"))
    assert results.resid.index.equals(holed.dropna().index)
    close(results.model.exog[:, 4].mean(), 0, atol=1e-14)


@pytest.mark.parametrize(
    "terms",
    ["*(x:C(g)) + x", " + x + C(wb):x:C(g)", "*(g:h) + h", "*(g:h) + g:k", " + g:k + C(ws):g:h"],
)
def test_no_fit_depends_on_a_covariates_reference_level(grid, terms):
    labels = np.random.default_rng(0).choice(list("abc"), (3, len(grid)))
    data = grid.assign(g=labels[0], h=labels[1], k=labels[2])
    same_effects(fit(SATURATED + terms, data.replace("a", "z")), fit(SATURATED + terms, data))


def test_later_edits_change_nothing(grid):
    results = fit(LIN, grid)
    resid, effects = results.resid, results.get_robustcov_results("refined").effects()
    for name in grid:
        grid.loc[:, name] = 0
    pd.testing.assert_series_equal(results.resid, resid)
    pd.testing.assert_frame_equal(results.model.fit("refined").effects(), effects)


def test_subset_and_outside_arrays(grid):
    mask = grid["buyer"] > 3
    for subset in (mask, mask.to_numpy(), mask[::-1], grid.index[mask]):
        same_effects(fit(LIN, grid, subset=subset), fit(LIN, grid[mask]))
    z = grid["x"]
    same_effects(fit("y ~ wb*ws + z + age", grid), fit(FISHER, grid))
    z = z[::-1]
    with pytest.raises(DesignError, match="line up"):
        fit("y ~ wb*ws + z", grid)


def test_eval_env(grid):
    def half(x):
        return x / 2

    def one_frame_down(**keywords):
        return TwoSidedOLS.from_formula("y ~ wb*ws + half(x) + age", grid, **keywords).fit()

    for eval_env in (1, patsy.EvalEnvironment([{"half": half}])):
        same_effects(one_frame_down(eval_env=eval_env), fit(FISHER, grid))
    for eval_env in (0, -1):
        with pytest.raises(DesignError, match="half"):
            one_frame_down(eval_env=eval_env)


def test_limits():
    buyer, seller = np.indices((104, 60)).reshape(2, -1)
    data = pd.DataFrame({"buyer": buyer, "seller": seller, "wb": buyer % 2, "ws": seller % 2})
    data = data.assign(y=1.0, g=np.arange(len(data)) // 3)
    with pytest.raises(DesignError, match=r"limit is 2,000.*C.g."):
        fit("y ~ wb*ws + C(g)", data)
    with pytest.raises(DesignError, match="limit is 2,000"):
        fit("y ~ C(wb)*C(ws)*C(g % 600)", data)
    with pytest.raises(DesignError, match="at least 2,404"):
        fit("y ~ C(wb)*C(ws)*bs(g, df=600)", data)
    with pytest.raises(DesignError, match="limit is 50 arms"):
        fit(SATURATED, data.assign(wb=buyer // 2))


def test_untidy_files(grid, tmp_path):
    named = SAME["named arms"](grid).astype({"wb": "category"})
    expected = fit(LIN, grid)
    text = named.to_csv(index=False, sep=";", decimal=",") + ";;;;;;;\n"
    same_effects(fit(LIN, pd.read_csv(io.StringIO(text), sep=";", decimal=",")), expected)
    with pytest.raises(DesignError, match="decimal="):
        fit(LIN, pd.read_csv(io.StringIO(text), sep=";"))
    with pytest.raises(DesignError, match=r"read as one.*sep=';'"):
        fit(LIN, pd.read_csv(io.StringIO(text.replace(",", "."))))

    named.to_stata(tmp_path / "grid.dta")
    same_effects(fit(LIN, pd.read_stata(tmp_path / "grid.dta")), expected)

    pytest.importorskip("openpyxl")
    blank_rows(SAME["bool arms"](grid)).to_excel(tmp_path / "grid.xlsx", index=False)
    same_effects(fit(LIN, pd.read_excel(tmp_path / "grid.xlsx")), expected)
    at("x", "see note")(grid).to_excel(tmp_path / "grid.xlsx")
    with pytest.raises(DesignError, match=r"x.*'see note'"):
        fit(LIN, pd.read_excel(tmp_path / "grid.xlsx"))
