"""Any small log gives what NumPy gives on its written-out grid, or is refused, in any container."""

import datetime
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from helpers import close, fit
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from twoway_reg import DesignError

pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")

#: The id of unit k, and its type.
IDS = {
    "small": (lambda k: k, pa.int8()),
    "negative": (lambda k: -(10**9) * k, pa.int64()),
    "large": (lambda k: 2**62 + k, pa.int64()),
    "unsigned": (lambda k: 2**63 + k, pa.uint64()),
    "float": (lambda k: k / 2, pa.float64()),
    "text": (lambda k: f"u{k}", pa.string()),
    "cased": (lambda k: "aAbBcC"[k], pa.string()),
    "digits": (lambda k: "0" * k + "7", pa.large_string()),
    "category": (lambda k: f"u{k}", pa.dictionary(pa.int8(), pa.string())),
    "bytes": (lambda k: bytes([k, 0]), pa.binary()),
    "date": (lambda k: datetime.date(2020, 1, 1 + k), pa.date32()),
}
ARMS = {
    "int": ([0, 1], pa.uint8()),
    "bool": ([False, True], pa.bool_()),
    "text": (["control", "bonus"], pa.string()),
}
#: The stored form of a whole number of units, its type, and the unit.
AMOUNTS = {
    "float64": (lambda n: n / 10, pa.float64(), Fraction(1, 10)),
    "float32": (lambda n: n / 4, pa.float32(), Fraction(1, 4)),
    "decimal": (lambda n: Decimal(n) / 10, pa.decimal128(9, 2), Fraction(1, 10)),
    "int8": (lambda n: 40 * n, pa.int8(), 40),
    "int64": (lambda n: n * 2**61, pa.int64(), 2**61),
}
TERMS = {
    "y": lambda y, rows: y,
    "y.fillna(0)": lambda y, rows: y,
    "I(y > 0)": lambda y, rows: y > 0,
    "I(y**2)": lambda y, rows: y**2,
    "np.log1p(y)": lambda y, rows: np.log1p(y),
    "count()": lambda y, rows: rows,
}
CONTAINERS = {
    "Arrow": lambda table: table,
    "Arrow in chunks": lambda table: pa.concat_tables([table[:3], table[3:]]),
    "pandas": lambda table: table.to_pandas(integer_object_nulls=True),
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "Polars": pl.from_arrow,
}


@dataclass
class Case:
    arms: list
    #: Each is a buyer, a seller and a whole number, of which any may be None.
    events: list
    id_kinds: list
    arm_kind: str
    amount_kind: str
    term: str
    duplicates: str
    missing: str

    def ids(self, side, units):
        make, dtype = IDS[self.id_kinds[side]]
        return pa.array([None if k is None else make(k) for k in units], dtype)

    def tables(self):
        (labels, label_type), (make, dtype, _) = ARMS[self.arm_kind], AMOUNTS[self.amount_kind]
        buyers, sellers, amounts = zip(*self.events, strict=True)
        amounts = pa.array([None if n is None else make(n) for n in amounts], dtype)
        log = {"buyer": self.ids(0, buyers), "seller": self.ids(1, sellers), "y": amounts}
        rosters = [
            {
                name: self.ids(k, range(len(arms))),
                arm: pa.array([labels[w] for w in arms], label_type),
            }
            for k, (name, arm, arms) in enumerate(
                zip(("buyer", "seller"), ("wb", "ws"), self.arms, strict=True)
            )
        ]
        return [pa.table(columns) for columns in (log, *rosters)]

    def written_out(self):
        """The outcome on the grid, with NaN where a pair is excluded. None if it is refused."""
        shape = tuple(map(len, self.arms))
        sums, rows, nulls = np.zeros(shape, object), np.zeros(shape), np.zeros(shape, bool)
        for buyer, seller, n in self.events:
            if (buyer, seller, n) == (None, None, None):
                continue
            if buyer is None or seller is None:
                return None
            rows[buyer, seller] += 1
            sums[buyer, seller] += (n or 0) * AMOUNTS[self.amount_kind][2]
            nulls[buyer, seller] |= n is None and self.term not in ("y.fillna(0)", "count()")
        with np.errstate(all="ignore"):
            y = TERMS[self.term](sums.astype(float), rows).astype(float)
        repeats = rows.max() > 1 and self.duplicates == "raise"
        if repeats or (nulls.any() and self.missing == "raise") or not np.isfinite(y[~nulls]).all():
            return None
        y[nulls] = np.nan
        known = [~nulls[cell] for cell in self.cells()]
        return y if min(k.any(axis).sum() for k in known for axis in (0, 1)) >= 2 else None

    def cells(self):
        buyers, sellers = map(np.array, self.arms)
        return [np.ix_(buyers == p, sellers == q) for p in (1, 0) for q in (1, 0)]


@st.composite
def cases(draw):
    def one_of(*choices):
        return draw(st.sampled_from(choices))

    arms = [draw(st.permutations([0, 1, 0, 1, 0, 1][: one_of(6, 5, 4)])) for _ in "bs"]
    units = [st.integers(0, len(side) - 1) for side in arms]
    amounts = st.sampled_from([1, 2, 3, 0, -1, -2, -3, None][: one_of(8, 7, 4)])
    events = draw(st.lists(st.tuples(*units, amounts), min_size=3, max_size=25))
    events += one_of([], [], [(None, None, None)], [(0, 0, 1), (0, 0, 2), (0, 0, -3)])
    events += one_of(*[[]] * 8, [(None, 0, 1)], [(0, None, None)])
    return Case(
        arms,
        draw(st.permutations(events)),
        [one_of(*IDS), one_of(*IDS)],
        one_of(*ARMS),
        one_of(*AMOUNTS),
        one_of(*TERMS),
        one_of("sum", "sum", "sum", "sum", "raise"),
        one_of("drop", "drop", "raise"),
    )


def two_way_variance(y, arms):
    """The total effect's variance, clustered by buyer plus clustered by seller."""
    scores = np.zeros(y.shape)
    for sign, arm in ((1, 1), (-1, 0)):
        cell = np.ix_(np.array(arms[0]) == arm, np.array(arms[1]) == arm)
        scores[cell] = (
            sign * np.nan_to_num(y[cell] - np.nanmean(y[cell])) / np.isfinite(y[cell]).sum()
        )
    return (scores.sum(axis=0) ** 2).sum() + (scores.sum(axis=1) ** 2).sum()


@pytest.mark.thorough
@settings(
    max_examples=120,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(cases(), st.sampled_from(list(CONTAINERS)))
def test_a_log_is_its_written_out_grid(case, rosters_in):
    (log, *rosters), y = case.tables(), case.written_out()
    buyers, sellers = map(CONTAINERS[rosters_in], rosters)
    keywords = {"buyers": buyers, "sellers": sellers, "absent": "zero"}
    keywords |= {"duplicates": case.duplicates, "missing": case.missing}
    for convert in CONTAINERS.values():
        arguments = f"{case.term} ~ C(wb)*C(ws)", convert(log), "twoway", {"intersection": False}
        if y is None:
            with pytest.raises(DesignError):
                fit(*arguments, **keywords)
            continue
        results, size = fit(*arguments, **keywords), np.nanmax(np.abs(y))
        means = [np.nanmean(y[cell]) for cell in case.cells()]
        assert results.nobs == np.isfinite(y).sum()
        close(results.cell_means()["estimate"], means, atol=1e-12 * size)
        variance = results.effects()["std_error"]["total"] ** 2
        close(variance, two_way_variance(y, case.arms), atol=1e-12 * size**2)
