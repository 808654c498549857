"""The time that a computation may take, and the record of how it was spent."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from lmisi.errors import TimeLimit

logger = logging.getLogger("lmisi")


@dataclass(frozen=True)
class Step:
    """One thing that was tried. `cost` is the verified cost of its controller, if it gave one."""

    name: str
    outcome: str
    seconds: float
    cost: float | None = None


class Budget:
    """A deadline and a listener for progress, handed down to every loop that can run long."""

    def __init__(
        self, seconds: float | None = None, listener: Callable[[str], None] | None = None
    ) -> None:
        self._deadline = math.inf if seconds is None else time.monotonic() + seconds
        self._listener = listener

    @property
    def remaining(self) -> float:
        """Seconds left: never negative, and infinite where there is no limit."""
        return max(0.0, self._deadline - time.monotonic())

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self._deadline

    def check(self) -> None:
        """Raise TimeLimit if time has run out."""
        if self.expired:
            raise TimeLimit("time ran out before any controller was verified; raise time_limit")

    def share(self, fraction: float) -> "Budget":
        """Return a budget that ends after `fraction` of the time that is left."""
        return Budget(self.remaining * fraction, self._listener)

    def keeping_back(self, seconds: float) -> "Budget":
        """Return a budget that ends so much earlier, but has at least half of what is left."""
        return Budget(max(self.remaining - seconds, self.remaining / 2), self._listener)

    def report(self, text: str) -> None:
        """Say in a few words what is going on. Cheap enough to call at every iteration."""
        logger.debug("%s", text)
        if self._listener is not None:
            self._listener(text)
