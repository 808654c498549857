"""Goals on the response to a step."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from lmisi.arguments import as_flag, as_number
from lmisi.goals.goal import ChannelGoal
from lmisi.linalg.step_response import step_trace
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.steps import Side, step_pieces


class StepGoal(ChannelGoal):
    """The step responses of some entries of a channel stay on the right side of some lines."""

    rate: bool
    # Whether only each loop's own response counts.
    diagonal: ClassVar[bool] = False
    plain = False
    work = 8

    @property
    @abstractmethod
    def sides(self) -> tuple[Side, ...]:
        """The lines. The goal's value is the most units by which a response goes to one side."""

    def value(self, loop: VerifiedLoop) -> float:
        model = loop.exact(self.channel)
        trace = step_trace(model.system, model.times, self.sides[-1].after, self.rate)
        tops = (trace.greatest(sign, after) / unit for sign, after, unit in self.sides)
        return float(max((np.diag(top) if self.diagonal else top).max() for top in tops)) + 0.0

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        return step_pieces(loop.select(self.channel), self.diagonal, self.sides, self.rate)


@dataclass(frozen=True, repr=False)
class StepResponse(StepGoal):
    """After a unit step in each set point, that loop's output never exceeds 1 + `overshoot`, and
    stays within `tolerance` of 1 from the time `settle` on.

    A set point is added to a measurement, which is then the loop's error. `signals` chooses the
    loops; the others stay closed. The value is the larger of the two ratios, so at most 1.
    """

    settle: float
    overshoot: float = 0.1
    tolerance: float = 0.05
    signals: Any = None
    rate, diagonal, level = False, True, 1.0

    def __post_init__(self) -> None:
        for key in ("settle", "overshoot", "tolerance"):
            self._set(**{key: as_number(f"StepResponse's {key}", getattr(self, key), above=0)})
        super().__post_init__()

    @property
    def sides(self) -> tuple[Side, ...]:
        band = (Side(sign, self.settle, self.tolerance) for sign in (-1, 1))
        return Side(-1, 0, self.overshoot), *band


@dataclass(frozen=True, repr=False)
class StepBound(StepGoal):
    """After a unit step in each chosen w, each chosen z stays within ±`limit` from the time `after`
    on. With `rate`, its slope does; that is infinite where a continuous z jumps.
    """

    limit: float
    z: Any = None
    w: Any = None
    after: float = 0.0
    rate: bool = False

    def __post_init__(self) -> None:
        self._set(
            limit=as_number("StepBound's limit", self.limit, above=0),
            after=as_number("StepBound's after", self.after, least=0),
            rate=as_flag("StepBound's rate", self.rate),
        )
        super().__post_init__()

    @property
    def sides(self) -> tuple[Side, ...]:
        return Side(-1, self.after), Side(1, self.after)
