"""Turn what a call returns into plain data, keep that in a file, and compare with the file.

A record is nested dicts and lists. A later release may add keys to a dict, such as a column to a
table, but may not remove or reorder them.
"""

import json
import math
import warnings
from collections import Counter
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from twoway_reg import InferenceWarning

FOLDER = Path(__file__).parent
RTOL = 1e-9
#: For figures that are 0 but for round-off. The data are of order 1 to 100.
ATOL = 1e-11
#: SciPy 1.10 computes the quantiles of t and F to about eight digits, so the keys whose figures use
#: a quantile get this tolerance. Their estimates, errors and degrees of freedom keep `RTOL`.
QUANTILE_RTOL = 1e-6
_USES_A_QUANTILE = ("conf", "mean_ci", "length", "mde", "relative_mde")
#: Warnings that the recorded calls deserve, and that no recorded release gave. The recorded data
#: give the same ids the same arms on both sides, and have one large block.
ADDED_WARNINGS = ("The two sides were not randomized", "the blocks give only", "whose weights are")


def plain(value):
    """The value in the types of JSON, with 12 significant digits."""
    if isinstance(value, pd.DataFrame):
        columns = {str(name): plain(value[name].to_numpy()) for name in value.columns}
        return _labels(value.index) | columns
    if isinstance(value, pd.Series):
        return _labels(value.index) | {"values": plain(value.to_numpy())}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.12g}")
    assert value is None or isinstance(value, str | int), type(value)
    return value


def _labels(index):
    return {"index_names": list(index.names), "index": plain(index.tolist())}


def observe(call):
    """What the call returns, and the distinct messages of the `InferenceWarning`s it raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        result = plain(call())
    messages = {str(item.message) for item in caught if item.category is InferenceWarning}
    return {"result": result, "warnings": sorted(filter(_was_released, messages))}


def _was_released(warning):
    return not any(added in warning for added in ADDED_WARNINGS)


def write(release, name, records):
    """Write a file of records, one to a line."""
    lines = []
    for case, record in records.items():
        lines.append(f"{json.dumps(case)}:{json.dumps(record, separators=(',', ':'))}")
    (FOLDER / release / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


@cache
def read(release, name):
    return json.loads((FOLDER / release / f"{name}.json").read_text())


def differences(actual, recorded, rtol=RTOL, path=""):
    """Yield a line for each place where `actual` departs from the record."""
    if isinstance(recorded, dict) and isinstance(actual, dict):
        kept = [key for key in actual if key in recorded]
        if kept != list(recorded):
            yield f"{path}: has the keys {list(actual)}, recorded {list(recorded)}"
        for key in kept:
            if key == "figures_shown":
                lost = Counter(recorded[key]) - Counter(actual[key])
                if lost:
                    yield f"{path}: no longer shows {list(lost)}"
            elif key == "balance" and isinstance(recorded[key], dict):
                expected = _without_arbitrary_df(recorded[key])
                yield from differences(actual[key], expected, rtol, f"{path}/{key}")
            elif key.lower().startswith(_USES_A_QUANTILE):
                yield from differences(actual[key], recorded[key], QUANTILE_RTOL, f"{path}/{key}")
            else:
                yield from differences(actual[key], recorded[key], rtol, f"{path}/{key}")
    elif isinstance(recorded, list) and isinstance(actual, list) and len(actual) == len(recorded):
        for k, item in enumerate(recorded):
            yield from differences(actual[k], item, rtol, f"{path}[{k}]")
    elif not _same(actual, recorded, rtol):
        yield f"{path}: is {actual!r}, recorded {recorded!r}"


def _without_arbitrary_df(balance):
    """A row of `balance` that has no error now has no degrees of freedom."""
    dfs = []
    for std_error, df in zip(balance["std_error"], balance["df"], strict=True):
        dfs.append(math.nan if std_error == 0 and math.isfinite(df) else df)
    return balance | {"df": dfs}


def _same(actual, recorded, rtol):
    if not (isinstance(recorded, float) and isinstance(actual, float)):
        return type(actual) is type(recorded) and actual == recorded
    if math.isnan(recorded):
        return math.isnan(actual)
    return math.isclose(actual, recorded, rel_tol=rtol, abs_tol=ATOL)


def assert_as_recorded(actual, recorded):
    lines = list(differences(actual, recorded))
    assert not lines, "\n".join([f"{len(lines)} differences from the record:", *lines[:20]])
