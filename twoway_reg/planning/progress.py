"""When the long loops of planning show a progress bar."""

#: Seconds before a progress bar appears.
PATIENCE = 3.0
