"""Seeded properties: what must not change a result, and what must agree within one."""

import numpy as np
import pandas as pd
import pytest
from helpers import COV_TYPES, close, fit, marketplace, same_effects

FORMULA = "y ~ C(wb)*C(ws)*x + age + size"


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def data(rng):
    return marketplace(rng.integers(10**6), *rng.integers(16, 30, 2), density=0.9)[0]


@pytest.fixture(params=COV_TYPES)
def cov_type(request):
    return request.param


def test_row_order_and_id_labels(data, rng, cov_type):
    expected = fit(FORMULA, data, cov_type)
    for side in ("buyer", "seller"):
        codes, ids = pd.factorize(data[side])
        data[side] = rng.choice(10 ** rng.integers(2, 12), len(ids), replace=False)[codes]
    for rows in (
        data,
        data.sort_values(["seller", "buyer"]),
        data.sort_values(["buyer", "x"]),
        data.iloc[rng.permutation(len(data))],
    ):
        results = fit(FORMULA, rows, cov_type)
        same_effects(results, expected)
        pd.testing.assert_series_equal(results.resid, expected.resid[rows.index], atol=1e-10)


def test_treatment_coding(data, rng, cov_type):
    a, b, c, d = rng.normal(size=4).round(3)
    formula = f"y ~ I({a}*wb + {b})*I({c}*ws + {d})*x + age + size"
    same_effects(fit(formula, data, cov_type), fit(FORMULA, data, cov_type))


@pytest.mark.parametrize("decompose", [False, True])
def test_location_and_scale_of_covariates(data, rng, cov_type, decompose):
    moved = data.copy()
    for name in ("x", "age", "size"):
        moved[name] = (data[name] + rng.normal() * 1e3) * rng.normal() * 10.0 ** rng.integers(-9, 9)
    expected = fit(FORMULA, data, cov_type, decompose=decompose)
    same_effects(fit(FORMULA, moved, cov_type, decompose=decompose), expected)


def test_swapping_the_sides_swaps_the_spillovers(data, cov_type):
    names = {"buyer_id": "seller", "seller_id": "buyer"}
    swapped = fit(FORMULA, data, cov_type, **names, buyer_treatment="ws", seller_treatment="wb")
    close(swapped.effects().iloc[[0, 2, 1, 3]], fit(FORMULA, data, cov_type).effects(), atol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize(("rng", "use_t"), [(0, None), (1, True), (2, False)], indirect=["rng"])
def test_every_view_of_a_coefficient_or_effect_agrees(data, cov_type, use_t):
    results = fit(FORMULA, data, cov_type).model.fit(cov_type, use_t=use_t)
    summary = results.summary(alpha=0.1)
    columns = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    params = [results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(0.1)]
    tables = [results.effects(0.1)[columns], pd.concat(params, axis=1).set_axis(columns, axis=1)]
    for table, printed in zip(tables, (summary.tables[1], summary.tables[-1]), strict=True):
        printed = {row[0]: row[1:7] for row in printed.data[1:]}
        for name, row in table.dropna().iterrows():
            t, wald = results.t_test(name), results.wald_test(name)
            found = [t.effect, t.sd, t.tvalue, t.pvalue, t.conf_int(0.1)]
            close(np.concatenate([np.ravel(value) for value in found]), row)
            close([wald.statistic, wald.pvalue], [row["statistic"] ** 2, row["p_value"]])
            for text, value in zip(printed[name], row, strict=True):
                last_digit = 10.0 ** -len(text.partition(".")[2])
                if text == "<0.001":
                    assert value < 0.001
                else:
                    assert abs(float(text) - value) <= 0.5001 * last_digit
    both = results.t_test("buyer_spillover, seller_spillover, x")
    close(both.pvalue, results.pvalues[["C(wb)[T.1]", "C(ws)[T.1]", "x"]])
    close(results.contrast([0, 1, 0, -1]), results.effects().loc[["buyer_spillover"]])
