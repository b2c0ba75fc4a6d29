"""Every progress bar, and the one rule for when a bar is shown.

A bar is for someone who is watching. So it goes only to a terminal or a notebook, never to a pipe
or a file, and only once the work has taken a while. The environment variable ``TQDM_DISABLE``,
which is tqdm's own, turns all bars off.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

#: Seconds before a bar appears.
DELAY = 2.0
#: Seconds between updates of the clock of a `waiting_bar`.
_TICK = 0.5


def progress_bar(
    title: str, total: int, items: Iterable[Any] | None = None, wanted: bool = True
) -> tqdm:
    """Return a bar to loop over `items` with, or else to `update` within a ``with`` block."""
    is_shown = wanted and _is_watched()
    return tqdm(items, desc=title, total=total, leave=False, delay=DELAY, disable=not is_shown)


@contextmanager
def waiting_bar(title: str, step: str, number: int, most: int) -> Iterator[None]:
    """Show which step is running and for how long, while the block waits for it.

    This is for work that does not say how far it has come, such as an engine's query. It blocks the
    caller's thread, so another thread draws the bar.
    """
    if not _is_watched():
        yield
        return
    layout = f"{title} |{{bar}}| {step} {number} of at most {most} [{{elapsed}}]"
    done = threading.Event()

    def draw() -> None:
        if done.wait(DELAY):
            return
        bar = tqdm(total=most, initial=number - 1, bar_format=layout, leave=False, disable=False)
        with bar:
            while not done.wait(_TICK):
                bar.refresh()

    thread = threading.Thread(target=draw, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _is_watched() -> bool:
    """Whether bars are allowed, and standard error is a terminal or a notebook's output."""
    # tqdm reads this only on import, and only from version 4.66. Here it holds from when it is set.
    if os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false"):
        return False
    stream = sys.stderr
    if type(stream).__module__.startswith("ipykernel."):
        return True
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):  # There is no such stream, or it is closed.
        return False
