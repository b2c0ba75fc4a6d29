"""How one table looks in text, HTML, Markdown and CSV. Its LaTeX is written in `latex`.

A table with a header has columns of numbers. A table without one is a list of *facts*, each a name
and a value. The user's words are escaped in every form, so that they always show as plain text.
"""

from __future__ import annotations

import csv
import html
import io
import itertools
import re
import textwrap
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from statsmodels.iolib.table import SimpleTable

from . import latex
from .cells import Banner, Row, cell_rows

#: The usual width of a page of text, in characters.
PAGE_WIDTH = 78
#: A cell after the row's name wraps at this many characters.
_WIDEST_CELL = 22
#: The least and the most spaces between two columns.
_NARROW_GAP = 2
_WIDE_GAP = 4

#: The HTML classes that keep a notebook from reading dollar signs as mathematics.
NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
_MARKDOWN_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "\\`*_[]|$~^@"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\n": " ", "\r": " "}
)
#: A spreadsheet may take a cell that starts so for a formula, unless it holds only figures.
_FORMULA_START = re.compile(r"[\t\r]|\s*[-=+@]")
_NUMBER = r"[-+]?(\d[\d,]*(\.\d+)?(e[-+]\d+)?|inf)%?"
_FIGURES = re.compile(rf"{_NUMBER}(\**| to {_NUMBER})")


class ReportTable(SimpleTable):
    """Rows of text whose first cell names the row. Without a header, it is a list of facts.

    The cells after a row's name are aligned to the right, unless they are `centred`.
    """

    #: For tables pickled by version 0.1.0, which lack this attribute.
    _centred = False

    def __init__(
        self,
        header: Sequence[str] | None,
        rows: Sequence[Row],
        title: str = "",
        centred: bool = False,
    ) -> None:
        # Pickled summaries hold these four attributes, so their names are fixed.
        self._header = header
        self._rows = rows
        self._centred = centred
        #: The header, if there is one, and every row that is not a banner.
        self._lines = [header, *cell_rows(rows)] if header else cell_rows(rows)
        super().__init__([self._as_cells(row) for row in rows], headers=header, title=title)

    @property
    def width(self) -> int:
        """The number of characters that a line of the text form needs."""
        if not self._header:
            return PAGE_WIDTH
        widths = self._column_widths
        gaps = len(widths) - 1
        tight = sum(widths) + _NARROW_GAP * gaps
        roomy = sum(widths) + _WIDE_GAP * gaps
        return max(tight, min(roomy, PAGE_WIDTH))

    def as_text(self, width: int | None = None, **unused: Any) -> str:
        """Write the table as plain text, `width` characters wide."""
        width = width or self.width
        if not self._header:
            return self._facts_as_text(width)
        body = []
        for row in self._rows:
            body += self._text_lines(row, width)
        rule = "-" * width
        if body[0] != rule:  # A heading brings a rule with it.
            body.insert(0, rule)
        return "\n".join([*self._text_lines(self._header, width), *body, "=" * width])

    def as_html(self, **unused: Any) -> str:
        """Write the table as HTML that needs no style sheet."""
        parts = [f'<table class="simpletable {NO_MATHEMATICS}" style="margin:0 0 1em">']
        if self.title:
            parts.append(f"<caption>{html.escape(self.title)}</caption>")
        if self._header:
            parts.append(f"<thead>{self._html_row(self._header, 'th')}</thead>")
        body = [self._html_row(row, "td") for row in self._rows]
        return "\n".join([*parts, "<tbody>", *body, "</tbody></table>"])

    def as_latex_tabular(self, center: bool = True, **unused: Any) -> str:
        """Write the table as LaTeX, which needs the booktabs package."""
        if self._header:
            body = latex.table(self._header, self._rows, self._centred)
        else:
            body = latex.facts(self._lines)
        if self.title:
            body = f"\\textbf{{{latex.text(self.title)}}}\\par\\medskip\n{body}"
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body

    def as_markdown(self) -> str:
        """Write the table as a Markdown pipe table, which has no place for banners."""
        rows = []
        for line in self._lines:
            rows.append([escape_markdown(cell) for cell in line])
        alignment = [":--"] + [":-:"] * (self._column_count - 1)
        rows.insert(1, alignment)
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def as_csv(self, **unused: Any) -> str:
        """Write the table as comma-separated values, in which no words pass for a formula."""
        lines = []
        if self._header:
            lines.append(_csv_line([_as_words(cell) for cell in self._header]))
        for row in self._rows:
            name, *cells = self._as_cells(row)
            cells = [cell if _FIGURES.fullmatch(cell) else _as_words(cell) for cell in cells]
            lines.append(_csv_line([_as_words(name), *cells]))
        return "".join(lines)

    @property
    def _column_count(self) -> int:
        return len(self._lines[0])

    @cached_property
    def _column_widths(self) -> list[int]:
        """Each column's width in characters. The first, which holds the names, never wraps."""
        longest = [max(map(len, column)) for column in zip(*self._lines, strict=True)]
        return [longest[0]] + [min(length, _WIDEST_CELL) for length in longest[1:]]

    def _as_cells(self, row: Row) -> list[str]:
        """Return a cell for every column. A banner's words go in the first."""
        if isinstance(row, Banner):
            return [_banner_words(row)] + [""] * (self._column_count - 1)
        return list(row)

    def _facts_as_text(self, width: int) -> str:
        """Write the title, and then each fact as "name: value" with the values aligned."""
        margin = self._column_widths[0] + 3
        lines = [self.title.center(width).rstrip(), "=" * width]
        for name, value in self._lines:
            lines.append(wrap(value, width, f"{name}:".ljust(margin), " " * margin))
        lines.append("=" * width)
        return "\n".join(lines)

    def _text_lines(self, row: Row, width: int) -> list[str]:
        """Write one row as text. It takes several lines if any of its cells wraps."""
        if isinstance(row, Banner):
            return _banner_as_text(row, width)
        cell_widths = self._column_widths[1:]
        spare = width - sum(self._column_widths)
        gap = min(spare // len(cell_widths), _WIDE_GAP)
        name_width = width - sum(cell_widths) - gap * len(cell_widths)
        align = str.center if self._centred else str.rjust

        wrapped_cells = [textwrap.wrap(cell, _WIDEST_CELL) for cell in row[1:]]
        lines = []
        for name, *cells in itertools.zip_longest([row[0]], *wrapped_cells, fillvalue=""):
            line = name.ljust(name_width)
            for cell, cell_width in zip(cells, cell_widths, strict=True):
                line += " " * gap + align(cell, cell_width)
            lines.append(line.rstrip())
        return lines

    def _html_row(self, row: Row, tag: str) -> str:
        """Write one row as HTML, with `tag` around each cell after the row's name."""
        if isinstance(row, Banner):
            return _banner_as_html(row, self._column_count)
        if self._centred:
            align = "center"
        elif self._header:
            align = "right"
        else:
            align = "left"

        name, *cells = map(html.escape, row)
        name_style = "text-align:left"
        if name.startswith(" "):
            name_style += ";padding-left:1.5em;font-weight:normal"
        parts = [f'<th style="{name_style}">{name}</th>']
        for cell in cells:
            parts.append(f'<{tag} style="text-align:{align};padding-left:1em">{cell}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"


def wrap(words: str, width: int, first_indent: str = "", later_indent: str = "    ") -> str:
    """Break text into lines of at most `width` characters, but never at a hyphen."""
    return textwrap.fill(
        words,
        width,
        initial_indent=first_indent,
        subsequent_indent=later_indent,
        break_on_hyphens=False,
    )


def escape_markdown(words: str) -> str:
    """Escape every character that Markdown would read as markup."""
    return words.translate(_MARKDOWN_ESCAPES)


def markdown_paragraph(words: str) -> str:
    """Escape a line so that it starts no heading, rule or list either."""
    return re.sub(r"^(\d+(?=[.)])|(?=[-+#]))", r"\1\\", escape_markdown(words))


def _as_words(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would otherwise take for a formula."""
    return f"'{cell}" if _FORMULA_START.match(cell) else cell


def _csv_line(cells: Sequence[str]) -> str:
    """Write one row. The writer is sure to quote only the line breaks that end its own rows."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(cells)
    return text.getvalue().removesuffix("\r\n") + "\n"


def _banner_words(banner: Banner) -> str:
    return f"{banner.text} {banner.detail}".strip()


def _banner_as_text(banner: Banner, width: int) -> list[str]:
    """Write a warning or a remark indented, and a heading under a rule."""
    words = _banner_words(banner)
    if banner.kind != "heading":
        return [wrap(words, width, "  ", "    ")]
    lines = ["-" * width]
    if words:
        lines.append(wrap(words, width, "", "  "))
    return lines


def _banner_as_html(banner: Banner, column_count: int) -> str:
    """Write a warning on an amber ground, and a heading in bold under a rule."""
    words = html.escape(banner.text)
    if banner.kind == "warning":
        style = "background:rgba(230,159,0,0.2)"
    elif banner.kind == "remark":
        style = "padding-left:1.5em"
    else:
        style = "border-top:1px solid gray"
        if words:
            words = f"<b>{words}</b> {html.escape(banner.detail)}"
    attributes = f'colspan="{column_count}" style="text-align:left;max-width:36em;{style}"'
    return f"<tr><td {attributes}>{words}</td></tr>"
