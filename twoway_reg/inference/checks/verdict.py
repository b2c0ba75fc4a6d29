"""The result of a check, and the one rule by which a check fails."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

#: A check fails below this p-value, so that a clean fit is almost never warned of.
ALARM = 0.001
#: A smaller p-value is not written out, since approximations do not reach so far.
_SMALLEST_SHOWN = 1e-6


@dataclass(frozen=True)
class Check:
    """What one check found. A fit and a scorecard keep and save these, for reports to show."""

    #: Such as "equal shares".
    name: str
    #: The least of its tests' p-values times their number, or None if it had nothing to test.
    p_value: float | None = None
    #: If it failed, the warning. The fit or the scorecard has that among its own warnings too.
    warning: str | None = None

    @property
    def failed(self) -> bool:
        return self.warning is not None


class Finding(NamedTuple):
    """One test of a check."""

    p_value: float
    #: Words the warning, given the check's p-value as text. Most are never called.
    describe: Callable[[str], str]


def verdict(name: str, findings: Sequence[Finding], tests: int | None = None) -> Check:
    """Judge a check by its strongest finding, allowing for the number of tests (Bonferroni).

    Give `tests` if some tests could be passed over without a finding.
    """
    if tests is None:
        tests = len(findings)
    if tests == 0:
        return Check(name)
    if not findings:
        return Check(name, 1.0)
    strongest = min(findings, key=lambda finding: finding.p_value)
    p_value = min(float(strongest.p_value) * tests, 1.0)
    if p_value >= ALARM:
        return Check(name, p_value)
    text = f"p < {_SMALLEST_SHOWN:f}" if p_value < _SMALLEST_SHOWN else f"p = {p_value:.2g}"
    return Check(name, p_value, strongest.describe(text))


def warnings_of(checks: Iterable[Check]) -> list[str]:
    """Return the warnings of the checks that failed."""
    return [check.warning for check in checks if check.warning is not None]
