"""How tables look in text, HTML, Markdown and CSV. The user's words stay text in each."""

from __future__ import annotations

import csv
import html
import io
import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from . import latex
from .cells import Banner, Row, cell_rows, numbered

#: In characters: the usual width of a page, and the most for a cell after the row's name and for
#: the space before it.
_WIDTH, _CELL, _GAP = 78, 22, 4
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
_MARKDOWN = str.maketrans(
    {character: f"\\{character}" for character in "\\`*_[]|$~^@"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\n": " ", "\r": " "}
)


class Table(SimpleTable):
    """Rows of text whose first cell names the row. Without a header, it is a list of facts."""

    def __init__(
        self,
        header: Sequence[str] | None,
        rows: Sequence[Row],
        title: str = "",
        centred: bool = False,
    ) -> None:
        self._header, self._rows, self._centred = header, rows, centred
        self._lines = [header, *cell_rows(rows)] if header else cell_rows(rows)
        super().__init__([self._flat(row) for row in rows], headers=header, title=title)

    def _flat(self, row: Row) -> list[str]:
        if not isinstance(row, Banner):
            return list(row)
        return [f"{row.text} {row.detail}".strip(), *("" for _ in self._lines[0][1:])]

    @property
    def _widths(self) -> list[int]:
        names, *others = (max(map(len, column)) for column in zip(*self._lines, strict=True))
        return [names, *(min(width, _CELL) for width in others)]

    @property
    def width(self) -> int:
        """The characters that the text form needs."""
        if not self._header:
            return _WIDTH
        gaps = len(self._widths) - 1
        needed, roomy = (sum(self._widths) + gap * gaps for gap in (2, _GAP))
        return max(needed, min(roomy, _WIDTH))

    def as_text(self, width: int | None = None, **unused: Any) -> str:
        width = width or self.width
        if not self._header:
            return self._facts_as_text(width)
        body = [line for row in self._rows for line in self._text_lines(row, width)]
        rule = [] if body[0] == "-" * width else ["-" * width]
        return "\n".join([*self._text_lines(self._header, width), *rule, *body, "=" * width])

    def _facts_as_text(self, width: int) -> str:
        indent = " " * (self._widths[0] + 3)
        facts = [
            _filled(value, width, f"{name}:".ljust(len(indent)), indent)
            for name, value in self._lines
        ]
        return "\n".join([self.title.center(width).rstrip(), "=" * width, *facts, "=" * width])

    def _text_lines(self, row: Row, width: int) -> list[str]:
        if isinstance(row, Banner):
            words = self._flat(row)[0]
            if row.kind == "warning":
                return [_filled(words, width, "  ", "    ")]
            return ["-" * width, _filled(words, width, "", "  ")] if words else ["-" * width]
        widths = self._widths[1:]
        gap = min((width - sum(self._widths)) // len(widths), _GAP)
        first = width - sum(widths) - gap * len(widths)
        align = str.center if self._centred else str.rjust
        wrapped = [textwrap.wrap(cell, _CELL) for cell in row[1:]]
        lines = []
        for name, *cells in itertools.zip_longest([row[0]], *wrapped, fillvalue=""):
            placed = (" " * gap + align(*each) for each in zip(cells, widths, strict=True))
            lines.append((name.ljust(first) + "".join(placed)).rstrip())
        return lines

    def as_html(self, **unused: Any) -> str:
        parts = [f'<table class="simpletable {_NO_MATHEMATICS}" style="margin:0 0 1em">']
        if self.title:
            parts.append(f"<caption>{html.escape(self.title)}</caption>")
        if self._header:
            parts.append(f"<thead>{self._html_line(self._header, 'th')}</thead>")
        body = [self._html_line(row, "td") for row in self._rows]
        return "\n".join([*parts, "<tbody>", *body, "</tbody></table>"])

    def _html_line(self, row: Row, tag: str) -> str:
        if isinstance(row, Banner):
            words, style = html.escape(row.text), "background:rgba(230,159,0,0.2)"
            if row.kind == "heading":
                words = f"<b>{words}</b> {html.escape(row.detail)}" if row.text else ""
                style = "border-top:1px solid gray"
            span = f'colspan="{len(self._lines[0])}" style="text-align:left;max-width:36em;{style}"'
            return f"<tr><td {span}>{words}</td></tr>"
        first, *rest = map(html.escape, row)
        align = "center" if self._centred else "right" if self._header else "left"
        others = [f'<{tag} style="text-align:{align};padding-left:1em">{c}</{tag}>' for c in rest]
        indent = ";padding-left:1.5em;font-weight:normal" if first.startswith(" ") else ""
        return f'<tr><th style="text-align:left{indent}">{first}</th>{"".join(others)}</tr>'

    def as_latex_tabular(self, center: bool = True, **unused: Any) -> str:
        if self._header:
            body = latex.table(self._header, self._rows, self._centred)
        else:
            body = latex.facts(self._lines)
        if self.title:
            body = f"\\textbf{{{latex.text(self.title)}}}\\par\\medskip\n{body}"
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body

    def as_markdown(self) -> str:
        """A pipe table, which has no rules."""
        header, *body = ([cell.translate(_MARKDOWN) for cell in row] for row in self._lines)
        alignment = [":--", *(":-:" for _ in header[1:])]
        return "\n".join(f"| {' | '.join(row)} |" for row in (header, alignment, *body))

    def as_csv(self, **unused: Any) -> str:
        text = io.StringIO()
        rows = [self._header, *self._rows] if self._header else self._rows
        csv.writer(text, lineterminator="\n").writerows(map(self._flat, rows))
        return text.getvalue()


class TablesSummary(summary.Summary):
    """statsmodels' ``Summary``, with numbered notes. LaTeX needs the booktabs package."""

    def __init__(self, tables: Sequence[Any], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.add_extra_txt(numbered(notes))

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        width = max(getattr(table, "width", _WIDTH) for table in self.tables)
        tables = [t.as_text(width) if isinstance(t, Table) else t.as_text() for t in self.tables]
        notes = [_filled(note, max(width, _WIDTH)) for note in self._notes]
        return "\n".join([*tables, "Notes:", *notes])

    def as_html(self) -> str:
        notes = "<br/>\n".join(html.escape(note, quote=False) for note in self._notes)
        tables = "\n".join(table.as_html() for table in self.tables)
        return f'{tables}\n<p class="{_NO_MATHEMATICS}" style="max-width:48em">{notes}</p>'

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n".join([*tables, latex.notes(self._notes)])

    def as_csv(self) -> str:
        notes = Table(None, [[note] for note in self._notes])
        return "\n".join(table.as_csv() for table in [*self.tables, notes])

    def __repr__(self) -> str:
        return self.as_text()


class EffectsTable(TablesSummary):
    """One table with its notes. `frame` holds its cells as text."""

    def __init__(self, table: Table, notes: Sequence[str], frame: pd.DataFrame) -> None:
        super().__init__([table], notes)
        self.frame = frame

    def as_markdown(self) -> str:
        notes = [note.translate(_MARKDOWN) for note in self._notes]
        return "\n\n".join([self.tables[0].as_markdown(), *notes])


class FramesSummary(summary2.Summary):
    """statsmodels' second kind of summary, whose tables are DataFrames. It prints as the first."""

    def __init__(self, shown: TablesSummary, results: Any, xname: Any, alpha: float) -> None:
        super().__init__()
        self._shown = shown
        self.add_df(pd.DataFrame(shown.tables[0].data), index=False, header=False)
        xname = None if xname is None else list(xname)
        self.add_df(summary2.summary_params(results, xname=xname, alpha=alpha, use_t=results.use_t))
        self.add_df(results.effects(alpha))

    def as_text(self) -> str:
        return self._shown.as_text()

    def as_html(self) -> str:
        return self._shown.as_html()

    def as_latex(self, label: str = "") -> str:
        return self._shown.as_latex()


def _filled(words: str, width: int, first: str = "", rest: str = "    ") -> str:
    return textwrap.fill(
        words, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )
