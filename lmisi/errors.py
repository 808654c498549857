"""The exceptions that lmisi raises, and its warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from lmisi.printing import printable

_SILENT = ContextVar("silent", default=False)


class Error(Exception):
    """Base of every exception that lmisi raises."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(Error, ValueError):
    """The question is malformed, or past a stated limit."""


class Infeasible(Error):
    """No controller was found. `proven` is true only where none can exist.

    `best` is the verified, stabilising Design that came nearest to the requirements, or None.
    """

    best: Any = None

    def __init__(self, message: str = "", proven: bool = False) -> None:
        super().__init__(message)
        self.proven = proven


class TimeLimit(Error):
    """Time ran out before any controller met the requirements. `best` is as in Infeasible."""

    best: Any = None


class SolverFailure(Error):
    """The numerics broke down and no fallback helped."""


def warn(message: str) -> None:
    """Give a warning that points at the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("lmisi."):
        level, frame = level + 1, frame.f_back
    if not _SILENT.get():
        warnings.warn(message, stacklevel=level)


@contextmanager
def silently() -> Iterator[None]:
    """Keep `warn` quiet in this thread, while values that were checked before are built again."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)
