"""When the long loops of planning show a progress bar."""

#: Seconds before a progress bar appears.
PROGRESS_DELAY = 3.0
