"""A progress bar for a terminal or a notebook. It goes on moving while a stage reports nothing."""

import html
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from odl_caol.feedback.display import in_notebook
from odl_caol.feedback.stages import current_stage, stage

COMPILING = "compiling kernels, which only a first run does"
REDRAW_SECONDS = 0.25
Drawer = Callable[[str, float, float], object]  # takes the words, the share and the seconds


@contextmanager
def _compilers_heard() -> Iterator[None]:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            stacks.append(stack := ExitStack())
            stack.enter_context(stage(COMPILING, logging.DEBUG))

        def on_end(self, _: object) -> None:
            if stacks:
                stacks.pop().close()

    stacks: list[ExitStack] = []
    with event.install_listener("numba:compile", Listener()):
        yield


@contextmanager
def _drawer() -> Iterator[Drawer]:
    if in_notebook():
        shown = sys.modules["IPython"].display.display(
            {"text/plain": ""}, raw=True, display_id=True
        )

        def draw(words: str, share: float, seconds: float) -> None:
            text = f"{share:.0%} after {seconds:.0f} s: {words}"
            bar = f'<progress value="{share:.3f}"></progress> {html.escape(text)}'
            shown.update({"text/html": bar, "text/plain": text}, raw=True)

        yield draw
        return
    from rich import progress
    from rich.console import Console

    if not (console := Console(stderr=True)).is_terminal:
        told = set[str]()

        def tell(words: str, *_: float) -> None:
            if words == COMPILING and words not in told:
                told.add(words)
                print(words, file=sys.stderr, flush=True)

        yield tell
        return
    columns = progress.SpinnerColumn(), progress.BarColumn(), progress.TaskProgressColumn()
    more = progress.TimeElapsedColumn(), progress.TextColumn("{task.description}", markup=False)
    with progress.Progress(*columns, *more, console=console, transient=True) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda words, share, _: bar.update(task, description=words, completed=share)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share of the work that is done."""
    start, done, shares = time.monotonic(), threading.Event(), [0.0]
    with _drawer() as draw, _compilers_heard():

        def redraw() -> None:
            draw(current_stage() or label, shares[0], time.monotonic() - start)

        def keep_drawing() -> None:
            while not done.wait(REDRAW_SECONDS):
                redraw()

        redraw()
        (painter := threading.Thread(target=keep_drawing, daemon=True)).start()
        try:
            yield lambda share: shares.__setitem__(0, share)
        finally:
            done.set()
            painter.join()
            redraw()
