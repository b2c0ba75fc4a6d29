"""Build HTML in which every string is escaped, unless it is marked as markup."""

from __future__ import annotations

import html
from collections.abc import Iterable

#: No line break follows these, since it would show as a space.
_INLINE = ("b", "bdi", "span", "small")


class Html(str):
    """Text that is already markup."""


def tag(name: str, *children: str, **attributes: str) -> Html:
    """Write an element. An attribute's name loses a last ``_``, and any other becomes a hyphen."""
    content = "".join(
        child if isinstance(child, Html) else html.escape(child) for child in children
    )
    ending = "" if name in _INLINE else "\n"
    return Html(f"<{name}{_attributes(attributes)}>{content}</{name}>{ending}")


def image(source: str, description: str) -> Html:
    return Html(f"<img{_attributes({'src': source, 'alt': description})}>")


def users(words: object) -> Html:
    """Write a name of the user's. If it reads from right to left, its neighbours do not."""
    return tag("bdi", str(words))


def bullets(items: Iterable[str]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def cautions(warnings: Iterable[str]) -> list[Html]:
    """Write each warning as a marked paragraph."""
    return [tag("p", tag("b", "Warning:"), " ", text, class_="caution") for text in warnings]


def folded(heading: str, *children: str) -> Html:
    """Write a part that is hidden until its heading is clicked, or the page is printed."""
    return tag("details", tag("summary", heading), *children)


def _attributes(attributes: dict[str, str]) -> str:
    written = []
    for name, value in attributes.items():
        written.append(f' {name.rstrip("_").replace("_", "-")}="{html.escape(value)}"')
    return "".join(written)
