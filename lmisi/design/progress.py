"""A status line for long designs."""

import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from lmisi.arguments import as_flag, as_number
from lmisi.budget import Budget

# The seconds between two drawings of the line, and a width that fits the narrowest terminal.
_INTERVAL, _WIDTH = 0.2, 78
_CUTS: ContextVar[list[bool] | None] = ContextVar("cuts", default=None)


@contextmanager
def in_study(cuts: list[bool]) -> Iterator[None]:
    """Let each design add to `cuts` whether time cut it short. The study shows the progress."""
    token = _CUTS.set(cuts)
    try:
        yield
    finally:
        _CUTS.reset(token)


def is_interactive() -> bool:
    """Whether a person is watching: on a terminal, or in a notebook."""
    if _CUTS.get() is not None:
        return False
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def timed(time_limit: Any, progress: Any) -> Iterator[Budget]:
    """Start the clock, and show the budget's reports on standard error if they are wanted."""
    unlimited = time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf)
    seconds = None if unlimited else as_number("time_limit", time_limit, above=0)
    shown = is_interactive() if progress is None else as_flag("progress", progress)
    # Unless progress was asked for, a quick design shows none.
    with _status_line(0.5 if progress is None else 0) if shown else nullcontext() as listener:
        budget = Budget(seconds, listener)
        try:
            yield budget
        finally:
            if (cuts := _CUTS.get()) is not None:
                cuts.append(budget.cut_short)
    if budget.interrupted:  # A search takes Ctrl-C as the end of its time, so it is raised again.
        raise KeyboardInterrupt


@contextmanager
def _status_line(delay: float) -> Iterator[Callable[[str], None]]:
    """Yield what sets the line's text. A thread draws it, so its clock moves in a long step too."""
    latest, began, stopped = deque([""], maxlen=1), time.monotonic(), threading.Event()

    def draw() -> None:
        if delay and stopped.wait(delay):
            return
        while True:
            line = f"lmisi {time.monotonic() - began:5.1f} s  {latest[0]}"
            print(f"\r{line:<{_WIDTH}.{_WIDTH}}", end="", file=sys.stderr, flush=True)
            if stopped.wait(_INTERVAL):
                break
        print(f"\r{'':<{_WIDTH}}\r", end="", file=sys.stderr, flush=True)

    (drawer := threading.Thread(target=draw, daemon=True)).start()
    try:
        yield latest.append
    finally:
        stopped.set()
        drawer.join()
