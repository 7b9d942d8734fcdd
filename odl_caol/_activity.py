"""What the process is busy with, in a few words, for a progress bar to show."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_doing: dict[object, str] = {}  # the innermost is the last


def current_activity() -> str | None:
    """Return the words of the innermost `activity`, in any thread."""
    return next(reversed(list(_doing.values())), None)


@contextmanager
def activity(words: str) -> Iterator[Callable[[str], None]]:
    """Name what a block does, and yield a function that changes the words."""
    _doing[key := object()] = words
    try:
        yield lambda other: _doing.update({key: other})
    finally:
        del _doing[key]
