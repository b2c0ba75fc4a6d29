"""Tables in LaTeX that fit the page, with no package but booktabs.

Widths are estimated in ems. Long text wraps, and a table that is too wide or too long for a page
is cut into several, each with its header and its rows' names.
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
_NUMBER = re.compile(r"[-+(<]?[\d,.]+(e[-+]\d+)?[%)]?")
_WIDTHS = (
    dict.fromkeys(" ,.:;[]fijl", 0.31)
    | dict.fromkeys("'()rt_", 0.4)
    | dict.fromkeys("0123456789aceszgo", 0.5)
    | dict.fromkeys("mw%@&#", 0.85)
    | dict.fromkeys("MW", 1.05)
    | dict.fromkeys("+-<>=", 0.8)
)
#: In ems: the line of a standard article in small type, the least of it that is left to the rows'
#: names, and the space between columns.
_LINE, _NAMES, _GAP = 38.5, 7.0, 0.65
#: The widths to which a column of text may be wrapped, the best first.
_TEXT = (11.0, 8.0, 6.0, 4.6)
#: Wrapped lines are about three quarters full.
_LINES_ON_A_PAGE, _FULL = 35, 0.75
_SMALL = r"{\footnotesize\setlength{\tabcolsep}{0.3em}\noindent"

#: The width of each column that is shown, by its place.
Rooms = dict[int, float]


def text(words: str, room: float = _LINE / 2) -> str:
    """Escape text, and let any word that is wider than `room` break."""
    return " ".join(
        r"\allowbreak{}".join(map(_escaped, _pieces(w, room))) for w in words.split(" ")
    )


def facts(rows: Sequence[Sequence[str]]) -> str:
    lines = [
        rf"{text(name)} & \parbox[t]{{0.8\linewidth}}{{\raggedright {text(value)}\strut}} \\"
        for name, value in rows
    ]
    columns = r"{@{}p{0.2\linewidth}@{}l@{}}"
    start, end = rf"\begin{{tabular}}{columns}", r"\end{tabular}}"
    return "\n".join([_SMALL, start, r"\toprule", *lines, r"\bottomrule", end])


def table(header: Sequence[str], rows: Sequence[Row], centred: bool) -> str:
    names, *columns = zip(header, *cell_rows(rows), strict=True)
    choices = [_panels([_room(column, most) for column in columns]) for most in _TEXT]
    parts = []
    for panel in min(choices, key=len):
        taken = sum(panel.values()) + _GAP * len(panel)
        taken = max(taken, _LINE - max(map(_width, names)) - 2)  # Short names leave room to spread.
        rooms = {0: _LINE - taken - 1, **panel}
        for page in _pages(header, rows, rooms):
            lines = [_line(row, rooms, centred) for row in (header, *page)]
            parts.append(_tabular(lines, len(panel), taken, centred))
    return "\n\\par\\medskip\n".join(parts)


def notes(lines: Sequence[str]) -> str:
    return "\n".join([r"{\footnotesize\raggedright", *(rf"{text(n)}\par" for n in lines), "}"])


def _tabular(lines: Sequence[str], columns: int, taken: float, centred: bool) -> str:
    header, *body = lines
    if not body[0].startswith(r"\midrule"):
        body.insert(0, r"\midrule")
    names, others = rf"p{{\dimexpr\linewidth-{taken:.1f}em}}", ("c" if centred else "r") * columns
    start = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{names}{others}@{{}}}}"
    return "\n".join(
        [_SMALL, start, r"\toprule", header, *body, r"\bottomrule", r"\end{tabular*}}"]
    )


def _line(row: Row, rooms: Rooms, centred: bool) -> str:
    if isinstance(row, Banner):
        return _banner(row, len(rooms))
    name = row[0].lstrip(" ")
    indent = r"\quad " if name != row[0] else ""
    first = rf"\raggedright {indent}{text(name, rooms[0])}" if name else ""
    others = [_cell(row[k], room, centred) for k, room in rooms.items() if k]
    return " & ".join([first, *others]) + r" \\"


def _banner(banner: Banner, columns: int) -> str:
    if banner.kind == "warning":
        rule, words = "", rf"\emph{{{text(banner.text)}}}"
    elif banner.text or banner.detail:
        rule, words = "\\midrule\n", rf"\textbf{{{text(banner.text)}}} {text(banner.detail)}"
    else:
        return r"\midrule"
    box = rf"\parbox[t]{{\linewidth}}{{\raggedright {words}\strut}}"
    return rf"{rule}\multicolumn{{{columns}}}{{@{{}}l@{{}}}}{{{box}}} \\"


def _cell(cell: str, room: float, centred: bool) -> str:
    if _width(cell) > room:
        align = r"\centering" if centred else r"\raggedleft"
        return rf"\parbox[t]{{{room:.1f}em}}{{{align} {text(cell, room)}\strut}}"
    return " ".join(
        _escaped(word).replace("-", r"\ensuremath{-}")
        if _NUMBER.fullmatch(word)
        else _escaped(word)
        for word in cell.split(" ")
    )


def _panels(widths: Sequence[float]) -> list[Rooms]:
    """The columns, after the names, that fit on a line together."""
    panels: list[Rooms] = [{}]
    for k, width in enumerate(widths, start=1):
        needed = sum(each + _GAP for each in (*panels[-1].values(), width))
        if panels[-1] and needed > _LINE - _NAMES:
            panels.append({})
        panels[-1][k] = width
    return panels


def _pages(header: Sequence[str], rows: Sequence[Row], rooms: Rooms) -> Iterator[list[Row]]:
    """The rows that fit on a page together. A row with no name stays with the one above it."""
    page: list[Row] = []
    most = left = _LINES_ON_A_PAGE - _height(header, rooms)
    for row in rows:
        needed = height = _height(row, rooms)
        if isinstance(row, Banner) and row.kind == "heading":
            needed += _LINES_ON_A_PAGE // 4  # For the start of its section.
        if page and needed > left and (isinstance(row, Banner) or row[0]):
            yield page
            page, left = [], most
        page.append(row)
        left -= height
    yield page


def _height(row: Row, rooms: Rooms) -> int:
    if isinstance(row, Banner):
        lines = _width(row.text + row.detail) / _LINE
    else:
        lines = max(_width(row[k]) / room for k, room in rooms.items())
    return 1 if lines <= 1 else math.ceil(lines / _FULL)


def _room(column: Sequence[str], most: float) -> float:
    """Text wraps, and a number does not."""
    return max(1.0, *(_width(c) if _NUMBER.fullmatch(c) else min(_width(c), most) for c in column))


def _width(words: str) -> float:
    return sum(_WIDTHS.get(letter, 0.56 if letter.islower() else 0.8) for letter in words)


def _pieces(word: str, room: float) -> list[str]:
    """Cut a word that is too wide: after punctuation, and wherever it runs out of room."""
    if _width(word) <= room:
        return [word]
    pieces = [""]
    for letter in word:
        if pieces[-1].endswith(tuple("_:,./")) or _width(pieces[-1] + letter) > room:
            pieces.append("")
        pieces[-1] += letter
    return pieces


def _escaped(words: str) -> str:
    """Two hyphens would otherwise be set as a dash."""
    return re.sub("-(?=-)", "-{}", words.translate(_ESCAPES))
