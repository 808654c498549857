"""The exceptions that lmisi raises."""


class Error(Exception):
    """Base of every exception that lmisi raises."""


class InputError(Error, ValueError):
    """The question is malformed, or past a stated limit."""


class Infeasible(Error):
    """No controller was found. `proven` is true only where none can exist."""

    def __init__(self, message: str = "", proven: bool = False) -> None:
        super().__init__(message)
        self.proven = proven


class TimeLimit(Error):
    """Time ran out before any controller was verified."""


class SolverFailure(Error):
    """The numerics broke down and no fallback helped."""
