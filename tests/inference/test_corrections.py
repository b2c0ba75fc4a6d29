import gc

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

from twoway_reg import scorecard
from twoway_reg.inference.corrections import corrected_p_values


@pytest.mark.parametrize("name", ["holm", "H"])
def test_holm_is_that_of_statsmodels(name, monkeypatch):
    monkeypatch.setattr(gc, "collect", lambda: 0)
    rng = np.random.default_rng(0)
    for tests in range(2, 40):
        p_values = rng.random(tests).round(2) ** 3  # With ties and zeros.
        expected = multipletests(p_values, 0.05, name)[1]
        np.testing.assert_array_equal(corrected_p_values(p_values, name, 0.05), expected)


def test_a_scorecard_collects_no_garbage(grid, monkeypatch):
    calls = []
    monkeypatch.setattr(gc, "collect", lambda: calls.append("collect"))
    effects = scorecard(grid, ["y", "x"]).effects()
    assert (effects["p_adjusted"] > effects["p_value"]).any()
    assert calls == []
