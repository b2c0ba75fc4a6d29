"""The stores' sums do not depend on how their work is cut up."""

import numpy as np
import pytest
from helpers import LIN, designed, fit, marketplace, same_fit
from threadpoolctl import threadpool_info, threadpool_limits

from twoway_reg import threads
from twoway_reg.pairs import grid as grids
from twoway_reg.pairs import listing


def test_a_grid_is_the_same_in_any_number_of_threads(monkeypatch):
    data = marketplace(0, 300, 400)[0]
    monkeypatch.setattr(threads, "_WORTH_IT", 0)
    found = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "_allowed", lambda count=count: count)
        results = fit(LIN, data, "twoway")
        found.append(np.c_[results.params, results.cov_params()])
    np.testing.assert_array_equal(*found)


def test_blas_gets_its_threads_back(monkeypatch):
    def blas_threads(piece=None):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    monkeypatch.setattr(threads, "_allowed", lambda: 2)
    threads._libraries.cache_clear()  # Other tests may have loaded another BLAS.
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        assert all(each <= {1} for each in threads.in_parallel(blas_threads, [0, 1], 2**40))
        with pytest.raises(ZeroDivisionError):
            threads.in_parallel(lambda piece: 1 / piece, [0, 1], 2**40)
        assert blas_threads() == before


@pytest.mark.parametrize("shape", [(900, 30), (8, 5000)])
def test_a_grid_in_small_blocks(monkeypatch, shape):
    data = marketplace(0, *shape)[0]
    expected = fit("y ~ wb*ws*x + size", data, "twoway")
    monkeypatch.setattr(grids, "_BLOCK", 1)
    same_fit(fit("y ~ wb*ws*x + size", data, "twoway"), expected)


@pytest.mark.parametrize("cov_type", ["twoway", "guarded"])
def test_a_log_in_small_pieces_keeps_its_clusters_whole(monkeypatch, cov_type):
    grid, rosters = designed(0)
    log = grid.loc[grid["y"] > 0, ["buyer", "seller", "y", "x"]]
    keywords = {"buyer_clusters": "bcluster", "seller_clusters": "scluster", **rosters}
    keywords |= {"seller_strata": "sstratum", "absent": "zero", "pair_covariates": "x"}
    expected = fit(LIN, log, cov_type, **keywords)
    monkeypatch.setattr(listing, "_PIECE", 1)
    same_fit(fit(LIN, log, cov_type, **keywords), expected)
