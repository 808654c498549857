"""A status line for long designs."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from lmisi.arguments import as_flag, as_number
from lmisi.budget import Budget

# The shortest and the longest time between two redrawings of the line, in seconds.
_INTERVAL, _TICK = 0.2, 1.0
_WIDTH = 78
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
    line = _StatusLine(delay=0.5 if progress is None else 0) if shown else None
    budget = Budget(seconds, line.show if line else None)
    try:
        yield budget
    finally:
        if line:
            line.clear()
        if (cuts := _CUTS.get()) is not None:
            cuts.append(budget.cut_short)
    if budget.interrupted:  # A search takes Ctrl-C as the end of its time, so it is raised again.
        raise KeyboardInterrupt


class _StatusLine:
    """A thread redraws the line, so that its clock also moves during one long computation."""

    def __init__(self, delay: float) -> None:
        self._began, self._text, self._shown = time.monotonic(), "", False
        self._due = self._began + delay
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        self._ticker.start()

    def show(self, text: str) -> None:
        self._text = text
        self._draw()

    def _tick(self) -> None:
        while not self._stopped.wait(_TICK):
            self._draw()

    def _draw(self) -> None:
        with self._lock:
            if (now := time.monotonic()) >= self._due:
                self._due, self._shown = now + _INTERVAL, True
                line = f"lmisi {now - self._began:5.1f} s  {self._text}"
                print(f"\r{line:<{_WIDTH}.{_WIDTH}}", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        self._stopped.set()
        self._ticker.join()
        if self._shown:
            print(f"\r{'':<{_WIDTH}}\r", end="", file=sys.stderr, flush=True)
