"""The stages of a run and its trials, as the log and a progress bar tell of them."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger("odl_caol")
_running: dict[object, str] = {}  # the innermost is the last
_trials: ContextVar[dict[str, float]] = ContextVar("trials")


def current_stage() -> str | None:
    """Return the words of the innermost `stage`, in any thread."""
    return next(reversed(list(_running.values())), None)


@contextmanager
def stage(words: str, level: int = logging.INFO) -> Iterator[Callable[[str], None]]:
    """Name what a block does, and log its time. Yield a function that changes the ``words``."""
    key = object()
    start = time.perf_counter()
    _running[key] = words
    try:
        yield lambda other: _running.update({key: other})
    finally:
        del _running[key]
    logger.log(level, "%s: %.2f s", words, time.perf_counter() - start)


def log_trial(hypothesis: str, measure: str, score: float) -> None:
    """Log the ``score`` of a ``hypothesis`` that was tried, by some ``measure``."""
    logger.info("trial of %s: %s %.4g", hypothesis, measure, score)
    keep_trial(hypothesis, score)


def keep_trial(hypothesis: str, score: float) -> None:
    """Put the ``score`` of a ``hypothesis`` into the table of `trials_kept`, if there is one."""
    _trials.get({})[hypothesis] = round(float(score), 4)


@contextmanager
def trials_kept() -> Iterator[dict[str, float]]:
    """Yield a table that takes the last score of each hypothesis that a block logs."""
    scores: dict[str, float] = {}
    token = _trials.set(scores)
    try:
        yield scores
    finally:
        _trials.reset(token)
