"""Write a release's records and pickles. README.md says how to run this."""

import gzip
import pickle
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import released_calls as calls
from released_records import FOLDER, observe, write

import twoway_reg

COMMITS = {"0.1.0": "ed7a998", "0.2.0": "ac60652"}


def check_environment(release):
    """Stop unless the package is the release itself, on the lowest NumPy and pandas."""
    checkout = Path(twoway_reg.__file__).parents[1]
    git = ["git", "-C", str(checkout)]
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True)
    changes = subprocess.check_output([*git, "status", "--porcelain", "twoway_reg"], text=True)
    assert twoway_reg.__version__ == release, f"{checkout} is at {twoway_reg.__version__}."
    assert commit.startswith(COMMITS[release]), f"{checkout} is not at {COMMITS[release]}."
    assert not changes, f"{checkout} has changes."
    assert np.__version__.startswith("1.24."), "Pickles of a newer NumPy do not open on 1.24."
    assert pd.__version__.startswith("2.0."), "Pickles of a newer pandas do not open on 2.0."


def record_pickles(release):
    """Pickle each object, and record what the release shows of the object once it is loaded."""
    records = {}
    for name, saved in calls.SAVED[release].items():
        pickled = pickle.dumps(saved.make(), protocol=4)
        (FOLDER / release / f"{name}.pickle.gz").write_bytes(gzip.compress(pickled, mtime=0))
        records[name] = observe(partial(saved.use, pickle.loads(pickled)))
        records[name]["warnings_when_new"] = observe(saved.fresh)["warnings"]
    write(release, "loaded", records)


def record_calls(release):
    for name, cases in {
        "figures": calls.FIGURES,
        "draws": calls.DRAWS,
        "plans": calls.PLANS,
    }.items():
        write(release, name, {case: observe(call) for case, call in cases.items()})
    write(release, "interface", {"names": twoway_reg.__all__, "signatures": calls.signatures()})


def main(release):
    check_environment(release)
    warnings.simplefilter("ignore", twoway_reg.InferenceWarning)
    (FOLDER / release).mkdir(exist_ok=True)
    record_pickles(release)
    if release != "0.1.0":
        record_calls(release)


if __name__ == "__main__":
    main(sys.argv[1])
