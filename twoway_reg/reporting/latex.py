"""Tables in LaTeX that fit the page, with no package but booktabs.

Every width is an estimate in ems, made from the letters of the text. A column's *room* is the width
that it is given, and longer text wraps. A table that is too wide is cut into *panels* of columns,
and a panel that is too long into *pages* of rows. Each piece has the header and the rows' names.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence

from .cells import Banner, Row, cell_rows

_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"`": r"\textasciigrave{}", '"': r"\texttt{\char34}", "\n": " ", "\r": " "}
    | {"[": "{[}", "]": "{]}", "*": "{*}"}  # These would join a line break before them.
)
_NUMBER = re.compile(r"\[?[-+(<]?[\d,.]+(e[-+]\d+)?[%)\],]?\**")

_LETTER_WIDTHS = (
    dict.fromkeys(" ,.:;[]fijl", 0.31)
    | dict.fromkeys("'()rt_", 0.4)
    | dict.fromkeys("0123456789aceszgo", 0.5)
    | dict.fromkeys("mw%@&#", 0.85)
    | dict.fromkeys("MW", 1.05)
    | dict.fromkeys("+-<>=", 0.8)
)
#: The widths of the letters that are not listed above.
_LOWER_CASE_WIDTH = 0.56
_OTHER_WIDTH = 0.8

#: The line of a standard article, in small type.
_LINE_WIDTH = 38.5
#: The least of a line that is left to the rows' names.
_LEAST_NAME_ROOM = 7.0
#: The space between two columns.
_GAP = 0.65
#: The widths to which a column of text may be wrapped, the best first.
_TEXT_ROOMS = (11.0, 8.0, 6.0, 4.6)
_LINES_ON_A_PAGE = 35
#: How full a line of wrapped text is, on average.
_FULLNESS = 0.75

#: Opens a group in small type, which the end of the table must close.
_SMALL_TYPE = r"{\footnotesize\setlength{\tabcolsep}{0.3em}\noindent"

#: The room of each column that is shown, by its place in a row. Column 0 holds the rows' names.
Rooms = dict[int, float]


def text(words: str, room: float = _LINE_WIDTH / 2) -> str:
    """Escape text, and let any word that is wider than `room` break."""
    escaped_words = []
    for word in words.split(" "):
        pieces = [_escape(piece) for piece in _cut_word(word, room)]
        escaped_words.append(r"\allowbreak{}".join(pieces))
    return " ".join(escaped_words)


def facts(rows: Sequence[Sequence[str]]) -> str:
    """Write a table of two columns: each fact's name, and its value as a paragraph."""
    lines = [_SMALL_TYPE, r"\begin{tabular}{@{}p{0.2\linewidth}@{}l@{}}", r"\toprule"]
    for name, value in rows:
        paragraph = rf"\parbox[t]{{0.8\linewidth}}{{\raggedright {text(value)}\strut}}"
        lines.append(rf"{text(name)} & {paragraph} \\")
    lines += [r"\bottomrule", r"\end{tabular}}"]
    return "\n".join(lines)


def table(header: Sequence[str], rows: Sequence[Row], centred: bool) -> str:
    """Write a table with a header, in as many pieces as it takes to fit the page."""
    names, *columns = zip(header, *cell_rows(rows), strict=True)
    longest_name = max(_width(name) for name in names)
    pieces = []
    for panel in _fewest_panels(columns):
        # The width of all the columns but the names. Short names leave them room to spread.
        cells_width = sum(panel.values()) + _GAP * len(panel)
        cells_width = max(cells_width, _LINE_WIDTH - longest_name - 2)
        rooms = {0: _LINE_WIDTH - cells_width - 1, **panel}
        for page in _pages(header, rows, rooms):
            pieces.append(_tabular(header, page, rooms, cells_width, centred))
    return "\n\\par\\medskip\n".join(pieces)


def notes(lines: Sequence[str]) -> str:
    """Write each note as a paragraph in small type."""
    paragraphs = [rf"{text(line)}\par" for line in lines]
    return "\n".join([r"{\footnotesize\raggedright", *paragraphs, "}"])


# Writing


def _tabular(
    header: Sequence[str], rows: Sequence[Row], rooms: Rooms, cells_width: float, centred: bool
) -> str:
    """Write one page of one panel. The rows' names get what `cells_width` leaves of the line."""
    name_column = rf"p{{\dimexpr\linewidth-{cells_width:.1f}em}}"
    alignment = "c" if centred else "r"
    cell_columns = alignment * (len(rooms) - 1)
    columns = rf"@{{\extracolsep{{\fill}}}}{name_column}{cell_columns}@{{}}"

    body = [_row(row, rooms, centred) for row in rows]
    if not body[0].startswith(r"\midrule"):  # A heading brings a rule with it.
        body.insert(0, r"\midrule")
    lines = [
        _SMALL_TYPE,
        rf"\begin{{tabular*}}{{\linewidth}}{{{columns}}}",
        r"\toprule",
        _row(header, rooms, centred),
        *body,
        r"\bottomrule",
        r"\end{tabular*}}",
    ]
    return "\n".join(lines)


def _row(row: Row, rooms: Rooms, centred: bool) -> str:
    """Write a row's name, and its cells in the columns of `rooms`."""
    if isinstance(row, Banner):
        return _banner(row, len(rooms))
    cells = [_name(row[0], rooms[0])]
    for column, room in rooms.items():
        if column > 0:
            cells.append(_cell(row[column], room, centred))
    return " & ".join(cells) + r" \\"


def _name(name: str, room: float) -> str:
    """Write a row's name, which is indented if it starts with a space."""
    words = name.lstrip(" ")
    if not words:
        return ""
    indent = r"\quad " if name.startswith(" ") else ""
    return rf"\raggedright {indent}{text(words, room)}"


def _cell(cell: str, room: float, centred: bool) -> str:
    """Write a cell: as a paragraph if it must wrap, and otherwise with true minus signs."""
    if _width(cell) > room:
        align = r"\centering" if centred else r"\raggedleft"
        return rf"\parbox[t]{{{room:.1f}em}}{{{align} {text(cell, room)}\strut}}"
    words = []
    for word in cell.split(" "):
        words.append(_number(word) if _NUMBER.fullmatch(word) else _escape(word))
    return " ".join(words)


def _number(word: str) -> str:
    """Write a number with true minus signs, and with any stars raised."""
    figure, star, more_stars = word.partition("*")
    markup = _escape(figure).replace("-", r"\ensuremath{-}")
    return rf"{markup}\textsuperscript{{{star}{more_stars}}}" if star else markup


def _banner(banner: Banner, column_count: int) -> str:
    """Write a warning or a remark in italics, and a heading in bold under a rule."""
    if banner.kind != "heading":
        return _across(rf"\emph{{{text(banner.text)}}}", column_count)
    if not (banner.text or banner.detail):
        return r"\midrule"
    heading = rf"\textbf{{{text(banner.text)}}} {text(banner.detail)}"
    return "\\midrule\n" + _across(heading, column_count)


def _across(markup: str, column_count: int) -> str:
    """Write a row that is one paragraph across all the columns."""
    paragraph = rf"\parbox[t]{{\linewidth}}{{\raggedright {markup}\strut}}"
    return rf"\multicolumn{{{column_count}}}{{@{{}}l@{{}}}}{{{paragraph}}} \\"


def _escape(words: str) -> str:
    """Escape LaTeX's special characters, and keep two hyphens from being set as a dash."""
    return re.sub("-(?=-)", "-{}", words.translate(_ESCAPES))


# Cutting to fit


def _fewest_panels(columns: Sequence[Sequence[str]]) -> list[Rooms]:
    """Cut the columns into as few panels as possible, and wrap text no more than that takes."""
    choices = []
    for text_room in _TEXT_ROOMS:
        choices.append(_panels([_column_room(column, text_room) for column in columns]))
    return min(choices, key=len)


def _panels(column_rooms: Sequence[float]) -> list[Rooms]:
    """Group the columns after the names, in order, so that each group fits on a line."""
    panels: list[Rooms] = [{}]
    for column, room in enumerate(column_rooms, start=1):
        panel = panels[-1]
        needed = sum(width + _GAP for width in (*panel.values(), room))
        if panel and needed > _LINE_WIDTH - _LEAST_NAME_ROOM:
            panels.append({column: room})
        else:
            panel[column] = room
    return panels


def _pages(header: Sequence[str], rows: Sequence[Row], rooms: Rooms) -> Iterator[list[Row]]:
    """Yield the rows that fit on a page together. A row with no name stays with the one above."""
    lines_under_header = _LINES_ON_A_PAGE - _height(header, rooms)
    lines_left = lines_under_header
    page: list[Row] = []
    for row in rows:
        height = _height(row, rooms)
        needed = height
        if isinstance(row, Banner) and row.kind == "heading":
            needed += _LINES_ON_A_PAGE // 4  # For the start of its section.
        may_start_a_page = isinstance(row, Banner) or row[0] != ""
        if page and may_start_a_page and needed > lines_left:
            yield page
            page = []
            lines_left = lines_under_header
        page.append(row)
        lines_left -= height
    yield page


def _cut_word(word: str, room: float) -> list[str]:
    """Cut a word that is too wide: after punctuation, and wherever it runs out of room."""
    if _width(word) <= room:
        return [word]
    pieces = [""]
    for letter in word:
        after_punctuation = pieces[-1].endswith(("_", ":", ",", ".", "/"))
        if after_punctuation or _width(pieces[-1] + letter) > room:
            pieces.append("")
        pieces[-1] += letter
    return pieces


# Measuring


def _height(row: Row, rooms: Rooms) -> int:
    """Estimate the number of lines that a row takes once its text has wrapped."""
    if isinstance(row, Banner):
        lines = _width(row.text + row.detail) / _LINE_WIDTH
    else:
        lines = max(_width(row[column]) / room for column, room in rooms.items())
    return 1 if lines <= 1 else math.ceil(lines / _FULLNESS)


def _column_room(column: Sequence[str], text_room: float) -> float:
    """Return the room that a column needs if its text wraps at `text_room`. Numbers never wrap."""
    room = 1.0
    for cell in column:
        needed = _width(cell)
        if not all(map(_NUMBER.fullmatch, cell.split(" "))):
            needed = min(needed, text_room)
        room = max(room, needed)
    return room


def _width(words: str) -> float:
    return sum(_letter_width(letter) for letter in words)


def _letter_width(letter: str) -> float:
    if letter in _LETTER_WIDTHS:
        return _LETTER_WIDTHS[letter]
    return _LOWER_CASE_WIDTH if letter.islower() else _OTHER_WIDTH
