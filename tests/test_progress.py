"""Every progress bar goes to a terminal or a notebook alone, and one variable turns all off."""

import io
import sys
import time
from pathlib import Path

import pytest

from twoway_reg import TwoSidedOLS, gaussian_population, power, progress, simulate

POPULATION = gaussian_population(20, 16, seed=0)
DATA = POPULATION.sample(seed=0)
FORMULA = "y ~ C(wb)*C(ws)"


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    """Like Jupyter's stream, which says that it is no terminal."""

    __module__ = "ipykernel.iostream"


def scan(expects_a_bar):
    """Fit a lazy frame whose scan lasts until the bar is drawn, or long enough to draw one."""
    pl = pytest.importorskip("polars")

    def wait(column):
        for _ in range(6000 if expects_a_bar else 5):
            if sys.stderr.getvalue():
                break
            time.sleep(0.01)
        return column

    slow = pl.from_pandas(DATA).lazy().with_columns(pl.col("y").map_batches(wait, pl.Float64))
    TwoSidedOLS.from_formula(FORMULA, slow)


CALLS = {
    "Assignments": lambda _: simulate(POPULATION, draws=3, seed=0),
    "Splits": lambda _: power(DATA, "y", buyer_fraction=[0.3, 0.5]),
    "Placebos": lambda _: power(DATA, "y", covariates="x1"),
    "Draws": lambda _: TwoSidedOLS.from_formula(FORMULA, DATA).fit().randomization_test("total"),
    "scan 1 of": scan,
}


def shown(monkeypatch, stream, call, delay=0):
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(sys, "stderr", stream)
    call()
    return stream.getvalue()


@pytest.fixture(autouse=True)
def bars_allowed(monkeypatch, few_placebos):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)


@pytest.mark.parametrize("stream", [Terminal, Notebook])
@pytest.mark.parametrize("title", CALLS)
def test_a_bar_is_shown_to_someone_who_watches(monkeypatch, title, stream):
    assert title in shown(monkeypatch, stream(), lambda: CALLS[title](True))


@pytest.mark.parametrize("title", CALLS)
def test_no_bar_goes_to_a_file_or_comes_early_or_when_turned_off(monkeypatch, title):
    def call():
        CALLS[title](False)

    assert shown(monkeypatch, io.StringIO(), call) == ""
    assert shown(monkeypatch, Terminal(), call, delay=3600) == ""
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert shown(monkeypatch, Terminal(), call) == ""
    assert shown(monkeypatch, Notebook(), call) == ""


def test_simulate_keeps_its_own_switch(monkeypatch):
    def call():
        simulate(POPULATION, draws=3, seed=0, progress=False)

    assert shown(monkeypatch, Terminal(), call) == ""


def test_a_program_with_no_standard_error_runs(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(sys, "stderr", None)
    assert (simulate(POPULATION, draws=3, seed=0)["failed"] == 0).all()


def test_only_one_module_makes_bars():
    package = Path(progress.__file__).parent
    users = [path.name for path in package.rglob("*.py") if "tqdm" in path.read_text("utf-8")]
    assert users == ["progress.py"]
