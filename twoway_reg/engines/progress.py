"""The progress bar that appears while a slow query runs."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

#: Seconds before the bar appears.
_DELAY = 2.0
#: Seconds between updates of the bar's clock.
_TICK = 0.5


@contextmanager
def progress_bar(scan: int, most_scans: int) -> Iterator[None]:
    """Show which scan is running and for how long, if the block takes more than a moment.

    Engines do not say how far a query has come, so the bar moves only from one scan to the next.
    The query blocks the caller's thread, so another thread draws the bar.
    """
    done = threading.Event()

    def draw() -> None:
        if done.wait(_DELAY):
            return
        layout = f"Reading the data |{{bar}}| scan {scan} of at most {most_scans} [{{elapsed}}]"
        with tqdm(total=most_scans, initial=scan - 1, bar_format=layout, leave=False) as bar:
            while not done.wait(_TICK):
                bar.refresh()

    thread = threading.Thread(target=draw, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
