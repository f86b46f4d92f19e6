"""Progress bars, shown only where a person is watching."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape

Advance = Callable[[float], None]
# ``busy`` while this thread runs one of many tasks, which have one bar between them.
worker = threading.local()


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def is_watched() -> bool:
    """Whether output goes to a terminal or a notebook, and bars are not turned off."""
    wanted = os.environ.get("BAYES_SAE_PROGRESS") != "0" and not getattr(worker, "busy", False)
    return wanted and (_in_notebook() or (sys.stderr is not None and sys.stderr.isatty()))


@contextmanager
def progress_bar(label: str, total: float | None, show: bool | None = None) -> Iterator[Advance]:
    """Yield a function that advances a bar; ``show=None`` shows it if someone is watching."""
    if not (is_watched() if show is None else show):
        yield lambda steps: None
        return
    with (_notebook_bar if _in_notebook() else _terminal_bar)(label, total) as advance:
        yield advance


@contextmanager
def _terminal_bar(label: str, total: float | None) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True, force_jupyter=False), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda steps: bar.advance(task, steps)


@contextmanager
def _notebook_bar(label: str, total: float | None) -> Iterator[Advance]:
    """Rich's own bar would need ipywidgets here."""
    from IPython.display import HTML, DisplayHandle

    handle, done, shown = DisplayHandle(), 0.0, time.monotonic()

    def bar() -> HTML:
        state = f' value="{done}" max="{total}"' if total else ""
        return HTML(f"{escape(label)} <progress{state}></progress>")

    def advance(steps: float) -> None:
        nonlocal done, shown
        done += steps
        if time.monotonic() > shown + 0.2:
            handle.update(bar())
            shown = time.monotonic()

    handle.display(bar())
    try:
        yield advance
    finally:
        handle.update(HTML(""))


def tell(text: str) -> None:
    """Print a few lines, if someone is watching."""
    if is_watched():
        print(text, file=sys.stdout if _in_notebook() else sys.stderr)
