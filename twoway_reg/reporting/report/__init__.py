"""A scorecard's report: one HTML page, in words that a product manager knows.

`experiment` writes the sections on the data and the checks, `results` those on the effects, and
`course` the one on the looks. `rows` draws an effect with its interval, `markup` keeps the user's
words as text, and `style` has the style sheet. The page has no script, and loads nothing.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ...errors import DesignError
from ...pipeline.scorecard_state import ScorecardState
from ..readout import Readout
from . import course, experiment, results
from .markup import Html, tag
from .style import STYLE

#: Tells a browser to refuse any request, whatever the page may hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(card: ScorecardState, path: Any, alpha: float, title: str | None) -> str:
    """Do the work of `Scorecard.report`."""
    if path is not None and not isinstance(path, str | os.PathLike):
        raise DesignError(
            f"path must name a file, as in report('readout.html'), and not be {path!r}. Pass "
            "alpha= and title= by name."
        )
    page = _page(Readout(card, alpha), "Experiment read-out" if title is None else str(title))
    if path is not None:
        Path(path).write_bytes(page.encode("utf-8"))
    return page


def _page(readout: Readout, title: str) -> str:
    head = [
        Html('<meta charset="utf-8">'),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        tag("title", title),
        tag("style", Html(STYLE)),
    ]
    body = [
        tag("h1", title),
        *experiment.alerts(readout),
        *results.in_short(readout),
        *experiment.overview(readout.card),
        *results.effects(readout),
        *results.launch(readout),
        *results.subgroups(readout),
        *course.over_time(readout),
        *results.interaction(readout),
        *experiment.technical_notes(readout),
    ]
    page = tag("html", tag("head", *head), tag("body", tag("main", *body)), lang="en")
    return f"<!DOCTYPE html>\n{page}"
