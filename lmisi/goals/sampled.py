"""Goals that keep their continuous-time meaning on a sampled loop.

Most goals do so as they are, since their frequencies and rates are per unit of time. Those that do
not have a subclass here.
"""

import math
from dataclasses import replace

import numpy as np

from lmisi.arguments import Array
from lmisi.errors import silently
from lmisi.frequency.axis import s_plane
from lmisi.goals.goal import Goal
from lmisi.goals.norms import NormBound
from lmisi.goals.objectives import Stability
from lmisi.goals.poles import PoleRadius
from lmisi.goals.survival import Survives
from lmisi.loops.loop import VerifiedLoop

MEANING = (
    "The cost and the goals keep their continuous-time meaning: an H2 norm is divided by √dt, and "
    "a pole z counts as log(z)/dt."
)


class _SampledH2(NormBound):
    """A held pulse has the area dt, so the sum of squares is dt times the integral."""

    def value(self, loop: VerifiedLoop) -> float:
        return super().value(loop) / math.sqrt(loop.plant.dt)

    def __repr__(self) -> str:
        return repr(NormBound(**vars(self)))


class _SampledRadius(PoleRadius):
    def figures(self, poles: Array, dt: float) -> tuple[Array, Array]:
        s, slopes = s_plane(poles, dt)
        return np.abs(s), np.exp(-1j * np.angle(s)) * slopes

    def span(self, dt: float) -> float:
        return 1.0

    def __repr__(self) -> str:
        return repr(PoleRadius(self.r))


class _SampledStability(Stability):
    def value(self, loop: VerifiedLoop) -> float:
        return float(s_plane(loop.poles, loop.plant.dt)[0].real.max())


def in_continuous_time(goal: Goal) -> Goal:
    """Return the goal that divides an H2 norm by √dt, and takes each pole z for log(z)/dt."""
    if isinstance(goal, Survives):
        with silently():
            return replace(goal, require=tuple(map(in_continuous_time, goal.require)))
    if isinstance(goal, NormBound) and goal.norm == "h2":
        return _SampledH2(**vars(goal))
    if isinstance(goal, PoleRadius):
        return _SampledRadius(goal.r)
    return _SampledStability() if isinstance(goal, Stability) else goal


def for_tuning(goal: Goal, dt: float) -> Goal:
    """Return a goal for the sampled plant that holds just where `in_continuous_time(goal)` does."""
    if isinstance(goal, Survives):
        with silently():
            return replace(goal, require=tuple(for_tuning(each, dt) for each in goal.require))
    if isinstance(goal, NormBound) and goal.norm == "h2":
        return replace(goal, limit=goal.limit * math.sqrt(dt))
    return _SampledRadius(goal.r) if isinstance(goal, PoleRadius) else goal
