"""How the summary looks in text, HTML and LaTeX. The user's words stay text in each."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "}
    | {"[": "{[}", "]": "{]}", "*": "{*}"}  # These would join a line break before them.
)


class Table(SimpleTable):
    """Rows of text whose first cell names the row. Without a header, it is a list of facts."""

    def __init__(
        self, header: Sequence[str] | None, rows: Sequence[Sequence[str]], title: str = ""
    ) -> None:
        super().__init__([list(row) for row in rows], headers=header, title=title)
        self._header, self._rows = header, rows
        self._lines = [*([header] if header else []), *rows]

    @property
    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._lines, strict=True)]

    @property
    def width(self) -> int:
        """The characters that the text form needs."""
        return (
            max(sum(self._widths) + 2 * len(self._widths) - 2, _WIDTH) if self._header else _WIDTH
        )

    def as_text(self, width: int | None = None, **unused: Any) -> str:
        width, widths = width or self.width, self._widths
        if not self._header:
            indent = " " * (widths[0] + 3)
            facts = [
                textwrap.fill(
                    value,
                    width,
                    initial_indent=f"{name}:".ljust(len(indent)),
                    subsequent_indent=indent,
                )
                for name, value in self._rows
            ]
            return "\n".join([self.title.center(width).rstrip(), "=" * width, *facts, "=" * width])
        gap = min((width - sum(widths)) // (len(widths) - 1), 4)
        first = width - sum(widths[1:]) - gap * (len(widths) - 1)
        lines = [
            (
                name.ljust(first)
                + "".join(c.rjust(w + gap) for c, w in zip(cells, widths[1:], strict=True))
            ).rstrip()
            for name, *cells in self._lines
        ]
        return "\n".join([lines[0], "-" * width, *lines[1:], "=" * width])

    def as_html(self, **unused: Any) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            first, *rest = map(html.escape, cells)
            align = "right" if self._header else "left"
            style = f"text-align:{align};padding-left:1em"
            others = "".join(f'<{tag} style="{style}">{cell}</{tag}>' for cell in rest)
            return f'<tr><th style="text-align:left">{first}</th>{others}</tr>'

        parts = ['<table class="simpletable tex2jax_ignore mathjax_ignore" style="margin:0 0 1em">']
        if self.title:
            parts.append(f"<caption>{html.escape(self.title)}</caption>")
        if self._header:
            parts.append(f"<thead>{line(self._header, 'th')}</thead>")
        return "\n".join(
            [*parts, "<tbody>", *(line(row, "td") for row in self._rows), "</tbody></table>"]
        )

    def as_latex_tabular(self, center: bool = True, **unused: Any) -> str:
        lines = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in self._lines]
        kind, columns = "tabular", r"{@{}p{0.18\linewidth}@{}p{0.82\linewidth}@{}}"
        if self._header:
            numbers = "r" * (len(self._header) - 1)
            kind, columns = "tabular*", r"{\linewidth}{@{\extracolsep{\fill}}l" + numbers + "@{}}"
            lines.insert(1, r"\midrule")
        title = [rf"\textbf{{{self.title.translate(_LATEX)}}}\par\medskip"] if self.title else []
        body = [
            *title,
            r"{\footnotesize\setlength{\tabcolsep}{2pt}\noindent",
            rf"\begin{{{kind}}}{columns}",
            r"\toprule",
            *lines,
            r"\bottomrule",
            rf"\end{{{kind}}}}}",
        ]
        return "\n".join([r"\begin{center}", *body, r"\end{center}"] if center else body)

    def as_csv(self, **unused: Any) -> str:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(self._lines)
        return text.getvalue()


class TablesSummary(summary.Summary):
    """statsmodels' ``Summary``, with numbered notes. LaTeX needs the booktabs package."""

    def __init__(self, tables: Sequence[Any], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.add_extra_txt([f"[{k}] {' '.join(note.split())}" for k, note in enumerate(notes, 1)])

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        width = max(getattr(table, "width", _WIDTH) for table in self.tables)
        tables = [t.as_text(width) if isinstance(t, Table) else t.as_text() for t in self.tables]
        notes = [
            textwrap.fill(note, width, subsequent_indent="    ", break_on_hyphens=False)
            for note in self._notes
        ]
        return "\n".join([*tables, "Notes:", *notes])

    def as_html(self) -> str:
        notes = "<br/>\n".join(html.escape(note, quote=False) for note in self._notes)
        tables = "\n".join(table.as_html() for table in self.tables)
        return (
            f'{tables}\n<p class="tex2jax_ignore mathjax_ignore" style="max-width:48em">{notes}</p>'
        )

    def as_latex(self) -> str:
        notes = "\n".join(rf"\noindent {note.translate(_LATEX)}\par" for note in self._notes)
        tables = "\n".join(table.as_latex_tabular() for table in self.tables)
        return f"{tables}\n{{\\footnotesize\n{notes}\n}}"

    def as_csv(self) -> str:
        return "\n".join(
            t.as_csv() for t in [*self.tables, Table(None, [[n] for n in self._notes])]
        )

    def __repr__(self) -> str:
        return self.as_text()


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
