"""The exceptions that lmisi raises."""

from typing import Any

from lmisi.printing import printable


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
