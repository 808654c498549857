"""The time that a computation may take, and the record of how it was spent."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from lmisi.errors import TimeLimit
from lmisi.numerics import forget_broken_imports

logger = logging.getLogger("lmisi")
NO_TIME = "time ran out before any controller was verified; raise time_limit"
# Set-up may overrun the deadline by these seconds, so that a given start is still judged.
_GRACE = 0.3
_SET_UP_DEADLINE = ContextVar("set_up_deadline", default=math.inf)


@dataclass(frozen=True)
class Step:
    """One thing that was tried. `cost` is the verified cost of its controller, if it gave one."""

    name: str
    outcome: str
    seconds: float
    cost: float | None = None


class Budget:
    """A deadline and a listener for progress, handed down to every loop that can run long.

    A share of the time that runs out tells its parents, so `cut_short` says whether the clock has
    had any effect on a result. Ctrl-C acts as a deadline that has just passed.
    """

    def __init__(
        self, seconds: float | None = None, listener: Callable[[str], None] | None = None
    ) -> None:
        self._deadline = math.inf if seconds is None else time.monotonic() + seconds
        self._listener = listener
        self._parents: tuple[Budget, ...] = ()
        self._cut_short = self._interrupted = False

    @property
    def remaining(self) -> float:
        """Seconds left: never negative, and infinite where there is no limit."""
        return 0.0 if self.interrupted else max(0.0, self._deadline - time.monotonic())

    @property
    def expired(self) -> bool:
        return not self.allows(0)

    @property
    def cut_short(self) -> bool:
        """Whether this budget or a share of it has run out, or was too short for some step."""
        return self.expired or self._cut_short

    @property
    def interrupted(self) -> bool:
        return (*self._parents, self)[0]._interrupted

    def interrupt(self) -> None:
        """End this budget, its parents and all their shares now."""
        (*self._parents, self)[0]._interrupted = True
        forget_broken_imports()

    def allows(self, seconds: float) -> bool:
        """Whether more than `seconds` are left. The caller leaves its step out if not."""
        if self.remaining > seconds or self.remaining == math.inf:
            return True
        for budget in (*self._parents, self):
            budget._cut_short = True
        return False

    def check(self) -> None:
        """Raise TimeLimit if time has run out."""
        if self.expired:
            raise TimeLimit(NO_TIME)

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Make `checkpoint` enforce this deadline, in code that has no budget of its own."""
        token = _SET_UP_DEADLINE.set(self._deadline + _GRACE)
        try:
            yield
        finally:
            _SET_UP_DEADLINE.reset(token)

    def share(self, fraction: float) -> "Budget":
        """Return a budget that ends after `fraction` of the time that is left."""
        return self._part(self.remaining * fraction)

    def keeping_back(self, seconds: float) -> "Budget":
        """Return a budget that ends `seconds` earlier, but has at least half of what is left."""
        return self._part(max(self.remaining - seconds, self.remaining / 2))

    def _part(self, seconds: float) -> "Budget":
        part = Budget(seconds, self._listener)
        part._parents = (*self._parents, self)
        return part

    def report(self, text: str) -> None:
        """Say in a few words what is going on. Cheap enough to call at every iteration."""
        logger.debug("%s", text)
        if self._listener is not None:
            self._listener(text)


def checkpoint() -> None:
    """Raise TimeLimit if a problem is being set up, and its time has run out."""
    if time.monotonic() > _SET_UP_DEADLINE.get():
        raise TimeLimit("time ran out while the controller was being set up; raise time_limit")
