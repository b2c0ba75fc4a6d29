"""Saving, loading and copying."""

import copy
import io
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import (
    COV_TYPES,
    DATA,
    LIN,
    close,
    fit,
    marketplace,
    quiet,
    reference_grid,
    sales_grid,
    same_fit,
    same_table,
    table_or_refusal,
)
from planned_looks import LOOKS, METRICS, TIMED, events

from twoway_reg import DesignError, Ratio, TwoSidedOLSResults, scorecard

READ_OUT = {"primary": "orders", "buyer_fraction": 0.5}


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_a_loaded_result_is_whole(tmp_path, cov_type):
    grid, log, rosters = marketplace(0)
    formula = "y ~ C(wb)*C(ws)*x + np.log(age) + C(region)"
    results = fit(
        formula, log, cov_type, absent="zero", pair_covariates="x", decompose=True, **rosters
    )
    results.save(tmp_path / "fit")
    loaded = TwoSidedOLSResults.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(results.summary())
    same_fit(loaded.get_robustcov_results("refined"), results.get_robustcov_results("refined"))
    pd.testing.assert_frame_equal(loaded.balance(), results.balance())
    close(loaded.predict(grid), results.fittedvalues)
    assert not hasattr(loaded, "resid")
    with pytest.raises(DesignError, match="saved result"):
        loaded.randomization_test("total")


@pytest.mark.parametrize("term", ["local(x)", "bs(x, 4)"])
def test_formulas_with_local_functions_can_be_saved(grid, term):
    def local(x):
        return x**2

    results = fit(f"y ~ wb*ws*{term}", grid, "family", {"t_buyer": np.float64(2)})
    loaded = pickle.loads(pickle.dumps(results))
    same_fit(loaded, results)
    with pytest.raises(DesignError, match="functions"):
        loaded.predict(grid)


def test_the_state_is_plain_data(grid):
    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert (module, name) == ("twoway_reg", "_restore")
            return super().find_class(module, name)

    grid = grid.assign(buyer=pd.to_datetime(grid["buyer"], unit="D"), g=pd.cut(grid["x"], 2))
    results, file = fit(f"{LIN} + g", grid, decompose=np.True_), io.BytesIO()
    results.save(file)
    loaded = Strict(io.BytesIO(file.getvalue())).load()
    same_fit(loaded, results)
    close(loaded.predict(grid), results.fittedvalues)


@pytest.mark.parametrize("kind", ["ranges", "dates"])
def test_labels_of_subgroups_and_strata_keep_their_type(grid, kind):
    labels = {
        "ranges": pd.qcut(grid["buyer"], 2),
        "dates": pd.to_datetime(grid["buyer"] % 2, unit="D").dt.date,
    }[kind]
    results = fit("y ~ wb*ws", grid.assign(g=labels), subgroups="g", buyer_strata="g")
    loaded, fractions = pickle.loads(pickle.dumps(results)), dict.fromkeys(labels, 0.5)
    assert list(loaded.effects(by="g").index) == list(results.effects(by="g").index)
    close(loaded.sample_ratio(fractions), results.sample_ratio(fractions))


def test_a_file_of_version_1_still_opens(grid):
    loaded = TwoSidedOLSResults.load(DATA / "saved_v1.pickle")
    expected = pd.read_csv(DATA / "variances.csv").query("decompose and formula == @LIN")
    close(loaded.effects()["estimate"], expected["estimate"])
    close(loaded.effects()["std_error"] ** 2, expected["refined"])
    close(loaded.compare_variances()["twoway"] ** 2, expected["twoway"])
    close(loaded.predict(grid), fit(LIN, grid, decompose=True).fittedvalues)


def test_a_file_of_version_2_still_opens():
    loaded, grid = TwoSidedOLSResults.load(DATA / "saved_v2.pickle"), reference_grid()
    keywords = {"buyer_strata": "bstratum", "seller_clusters": "scluster", "subgroups": "bstratum"}
    fresh = fit("y ~ C(wb)*C(ws) + x", grid, "guarded", **keywords)
    same_fit(loaded, fresh)
    close(loaded.compare_variances(), fresh.compare_variances())
    close(loaded.effects(by="bstratum"), fresh.effects(by="bstratum"))
    close(loaded.predict(grid), fresh.fittedvalues)


def saved_in_version_3():
    """The fit and the scorecards of saved_v3.pickle."""
    design = {"buyer_strata": "bstratum", "subgroups": "bstratum"}
    results = fit("sales ~ C(wb)*C(ws) + past", sales_grid(), "twoway", **design)
    with quiet():
        card = scorecard(sales_grid(), ["sales", Ratio("sales", "past")], covariates="x", **design)
        looked_at = scorecard(events(), METRICS, looks=LOOKS, **TIMED, **READ_OUT)
    return results, card, looked_at


def test_a_file_of_version_3_still_opens_and_gives_lifts_and_launch():
    *saved, loaded_looks = pickle.loads((DATA / "saved_v3.pickle").read_bytes())
    *made, fresh_looks = saved_in_version_3()
    same_table(loaded_looks.over_time, fresh_looks.over_time)
    assert str(loaded_looks) == str(fresh_looks)
    for loaded, fresh in zip(saved, made, strict=True):
        for method in ("effects", "lifts", "launch"):
            assert isinstance(table_or_refusal(getattr(loaded, method)), pd.DataFrame)
            same_table(getattr(loaded, method), getattr(fresh, method))
        same_table(partial(loaded.lifts, by="bstratum"), partial(fresh.lifts, by="bstratum"))


@pytest.mark.parametrize("cov_type", ["guarded", "optimized", "twoway"])
def test_lifts_and_launch_outlive_the_pairs(cov_type):
    formula = "sales ~ C(wb)*C(ws) + past"
    fresh = fit(formula, sales_grid(), cov_type, seller_strata="sstratum")
    # The estimator that needs a second pass is chosen only after the pairs are gone.
    model = pickle.loads(pickle.dumps(fit(formula, sales_grid(), seller_strata="sstratum").model))
    with quiet():
        loaded = model.fit(cov_type)
        close(loaded.lifts(), fresh.lifts())
        close(loaded.launch(), fresh.launch())


def test_a_newer_version_is_refused(grid):
    restore, (state,) = fit(LIN, grid).__reduce__()
    with pytest.raises(DesignError, match=r"version 99.*Upgrade"):
        restore(state | {"format_version": 99})


def test_models_pickle_and_copies_keep_the_pairs(grid):
    results = fit(LIN, grid)
    same_fit(pickle.loads(pickle.dumps(results.model)).fit(), results)
    duplicate = copy.deepcopy(results)
    results.remove_data()
    close(duplicate.resid + duplicate.fittedvalues, grid["y"])
