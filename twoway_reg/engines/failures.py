"""The errors for an engine that fails, or whose table changes between two scans."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import DesignError

#: An engine's long message is cut to this many characters from each end.
_QUOTED_LENGTH = 600


def changed_error() -> DesignError:
    """Return the error for a table that gave different answers when it was read twice."""
    return DesignError(
        "The engine gave different rows or values from one pass to the next. If the query samples "
        "or draws random numbers, or its tables are changing, store its result first."
    )


@contextmanager
def explaining_errors() -> Iterator[None]:
    """Turn any error that an engine raises in the block into a `DesignError` that quotes it.

    Ctrl-C is no fault of the query's, and `limits` explains a term that is too deep.
    """
    try:
        yield
    except (DesignError, RecursionError):
        raise
    except Exception as error:
        if _is_interruption(error):
            raise KeyboardInterrupt from None
        raise DesignError(
            "The engine failed while it read the data. Check the query, its files, the columns' "
            f"types and the engine's memory. {type(error).__name__}: {_shortened(str(error))}"
        ) from error


def _is_interruption(error: BaseException) -> bool:
    """Whether an engine raised an error because of Ctrl-C. DuckDB says so only in its words."""
    if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
        return True
    return type(error) is RuntimeError and str(error) == "Query interrupted"


def _shortened(message: str) -> str:
    """Shorten an engine's message. Of a Java trace, drop the stack and keep the last cause."""
    lines = []
    causes = []
    for line in message.splitlines():
        is_stack_frame = line.startswith("\t")
        if line.startswith("Caused by:"):
            causes.append(line)
        elif line.strip() and not is_stack_frame:
            lines.append(line)

    text = "\n".join(lines)
    if len(text) > 2 * _QUOTED_LENGTH:
        text = f"{text[:_QUOTED_LENGTH]} ... {text[-_QUOTED_LENGTH:]}"
    if causes:
        text += "\n" + causes[-1][:_QUOTED_LENGTH]
    return text
