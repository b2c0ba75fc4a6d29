"""The summary objects that users are handed: tables and numbered notes, in every form of text.

Pickled summaries name these classes by this module, and hold their attributes by name.
"""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2

from . import latex
from .table import NO_MATHEMATICS, PAGE_WIDTH, ReportTable, markdown_paragraph, wrap

#: The name under which pickles made by versions up to 0.2.0 look for `ReportTable`.
Table = ReportTable


class TablesSummary(summary.Summary):
    """statsmodels' ``Summary``, with numbered notes. LaTeX needs the booktabs package."""

    def __init__(self, tables: Sequence[Any], notes: Sequence[str], numbered: bool = True) -> None:
        super().__init__()
        self.tables = list(tables)
        lines = [" ".join(note.split()) for note in notes]
        if numbered:
            lines = [f"[{number}] {line}" for number, line in enumerate(lines, start=1)]
        self.add_extra_txt(lines)

    @property
    def _notes(self) -> list[str]:
        """The notes, read from statsmodels' ``extra_txt`` because a user may have changed it."""
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """Write the tables, all at the same width, and then the notes."""
        # A user may have added one of statsmodels' own tables, which cannot be given a width.
        width = max(getattr(table, "width", PAGE_WIDTH) for table in self.tables)
        parts = []
        for table in self.tables:
            if isinstance(table, ReportTable):
                parts.append(table.as_text(width))
            else:
                parts.append(table.as_text())
        if self._notes:
            parts.append("Notes:")
        for note in self._notes:
            parts.append(wrap(note, max(width, PAGE_WIDTH)))
        return "\n".join(parts)

    def as_html(self) -> str:
        tables = "\n".join(table.as_html() for table in self.tables)
        if not self._notes:
            return tables
        notes = "<br/>\n".join(html.escape(note, quote=False) for note in self._notes)
        return f'{tables}\n<p class="{NO_MATHEMATICS}" style="max-width:48em">{notes}</p>'

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular() for table in self.tables]
        if self._notes:
            tables.append(latex.notes(self._notes))
        return "\n".join(tables)

    def as_csv(self) -> str:
        tables = list(self.tables)
        if self._notes:
            tables.append(ReportTable(None, [[note] for note in self._notes]))
        return "\n".join(table.as_csv() for table in tables)

    def __repr__(self) -> str:
        return self.as_text()


class EffectsTable(TablesSummary):
    """One table with its notes, as `effects_table` returns it. `frame` holds its cells as text."""

    def __init__(
        self, table: ReportTable, notes: Sequence[str], frame: pd.DataFrame, numbered: bool = True
    ) -> None:
        super().__init__([table], notes, numbered)
        self.frame = frame

    def as_markdown(self) -> str:
        """Write a pipe table, and then each note as a paragraph."""
        notes = [markdown_paragraph(note) for note in self._notes]
        return "\n\n".join([self.tables[0].as_markdown(), *notes])


class FramesSummary(summary2.Summary):
    """statsmodels' second kind of summary, whose tables are DataFrames.

    The DataFrames are the design, the coefficients and the effects of `results`. They are for
    programs to read: what is printed is `shown`, the ordinary summary of the same fit.
    """

    def __init__(self, shown: TablesSummary, results: Any, xname: Any, alpha: float) -> None:
        super().__init__()
        self._shown = shown
        design_facts = pd.DataFrame(shown.tables[0].data)
        self.add_df(design_facts, index=False, header=False)
        xname = None if xname is None else list(xname)
        self.add_df(summary2.summary_params(results, xname=xname, alpha=alpha, use_t=results.use_t))
        self.add_df(results.effects(alpha))

    def as_text(self) -> str:
        return self._shown.as_text()

    def as_html(self) -> str:
        return self._shown.as_html()

    def as_latex(self, label: str = "") -> str:
        return self._shown.as_latex()
