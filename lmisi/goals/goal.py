"""The interface that every goal has, and the margin by which a controller meets one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar

import numpy as np

from lmisi.arguments import Array
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.needs import Need
from lmisi.printing import printable
from lmisi.systems.plant import Plant

# A goal counts as met if it is missed by less than this share of its limit.
TOLERANCE = 1e-6


class Goal(ABC):
    """A limit on one figure of the closed loop.

    A goal is a frozen dataclass. It is printed by its `repr`, and saved by its fields.
    """

    # Whether the figure must be at least the limit, rather than at most.
    at_least: ClassVar[bool] = False

    @property
    def needs(self) -> Need:
        """What the goal asks of a loop. A plant whose loops cannot answer that is refused."""
        return Need.TRANSFER

    @property
    def level(self) -> float:
        """The number that the figure is held to: by default the field `limit`."""
        return float(vars(self)["limit"])

    @property
    def has_ratio(self) -> bool:
        """Whether the goal can be an objective."""
        return bool(self.level)

    @property
    def smooth(self) -> bool:
        """Whether the figure is differentiable at every stabilising controller."""
        return False

    @property
    def plain(self) -> bool:
        """Whether it has no band, and a constant limit. The convex steps know only such goals."""
        return getattr(self, "band", None) is None and not callable(getattr(self, "limit", None))

    @property
    def work(self) -> float:
        """The rough time that `pieces` takes, in Schur decompositions of the closed loop."""
        return 1.0

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> "Goal":
        """Return the goal with its signals as indices, or raise InputError if it does not fit."""
        return self

    @abstractmethod
    def value(self, loop: VerifiedLoop) -> float:
        """Return the figure, for the judge."""

    @abstractmethod
    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        """Return the smooth functions whose worst is the figure, for tuning."""

    def ratio(self, value: float) -> float:
        """Return the cost of a figure: below 1 where the goal is met, and 1 where it just is."""
        if not self.at_least:
            return value / self.level
        return self.level / value if value > 0 else math.inf

    def ratios(self, values: Array) -> tuple[Array, Array]:
        """Return the ratio of each piece, and the derivative of its logarithm."""
        values = np.maximum(values, 1e-150 * self.level)
        if self.at_least:
            return np.maximum(self.level / values, 1e-150), -1 / values
        return values / self.level, 1 / values

    def margin(self, loops: Sequence[VerifiedLoop]) -> "Margin":
        """Measure the goal on the worst of the loops."""
        values = [self.value(loop) for loop in loops]
        return Margin(self, min(values) if self.at_least else max(values))

    def __repr__(self) -> str:
        """Write the call that makes the goal, without the arguments that have their default."""
        words = []
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            text = f"{value:g}" if isinstance(value, float) else repr(value)
            if field.default is MISSING:
                words.append(text)
            elif value != field.default:
                words.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(words)})"

    def _set(self, **fields: Any) -> None:
        """Replace fields by their checked values, in `__post_init__`."""
        vars(self).update(fields)


@dataclass(frozen=True)
class Margin:
    """A goal, and the value that the controller reaches on the worst plant.

    `detail` says where that value is reached, if the goal covers several cases.
    """

    requirement: Goal
    value: float
    detail: str = ""

    @property
    def slack(self) -> float:
        """The room that is left, as a fraction of the limit; negative where it is broken."""
        level = self.requirement.level
        if self.requirement.at_least:
            return self.value / level - 1 if level else math.inf
        return 1 - self.value / level

    @property
    def met(self) -> bool:
        return self.slack >= -TOLERANCE

    def __str__(self) -> str:
        room = f", margin {max(self.slack, 0):.2%}" if self.met and self.slack < math.inf else ""
        detail = f" ({self.detail})" if self.detail else ""
        return printable(f"{self.requirement}: reached {self.value:.6g}{room}{detail}")
