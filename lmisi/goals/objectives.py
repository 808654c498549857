"""The goals that "h2", "hinf" and "stabilize" stand for, and the checks of a user's goals."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from lmisi.errors import InputError, silently
from lmisi.goals.goal import Goal, refusal
from lmisi.goals.norms import NormBound
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.systems.plant import Plant


@dataclass(frozen=True)
class Stability(Goal):
    """The spectral abscissa, or radius, which is its own cost and has no limit.

    Minimising it would need a high gain, so tuning lowers an H2 norm that sees every mode instead.
    """

    limit: float = 1.0
    smooth = True

    def value(self, loop: VerifiedLoop) -> float:
        if not loop.poles.size:  # Measured data show only that they lie within the boundary.
            return float(loop.plant.discrete)
        return float((np.abs(loop.poles) if loop.plant.discrete else loop.poles.real).max())

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        return loop.state_weighted().h2()


NAMED: dict[str, tuple[Goal]] = {
    "h2": (NormBound("h2", 1),),
    "hinf": (NormBound("hinf", 1),),
    "stabilize": (Stability(),),
}


def name_of(objective: tuple[Goal, ...]) -> str | None:
    """Return the word that stands for an objective, if there is one."""
    return next((name for name, goals in NAMED.items() if goals == objective), None)


def as_objective(value: Any, plants: Sequence[Plant], dynamic: bool) -> tuple[Goal, ...]:
    """Return the argument `objective` as the goals whose largest ratio is the cost."""
    if isinstance(value, str) and value in NAMED:
        return NAMED[value]
    if not (isinstance(value, Goal) or (isinstance(value, list | tuple) and value)):
        words = ", ".join(map(repr, NAMED))
        raise InputError(f"objective must be one of {words}, or one or more goals, not {value!r}")
    goals = as_goals("objective", value, plants, dynamic)
    for goal in goals:
        if not goal.has_ratio:
            raise InputError(f"objective: {goal} has no limit above 0, and so no ratio to minimise")
    return goals


def as_goals(name: str, value: Any, plants: Sequence[Plant], dynamic: bool) -> tuple[Goal, ...]:
    """Return None, a goal or a list of goals as a tuple of goals that fit the plants."""
    items = () if value is None else value if isinstance(value, list | tuple) else (value,)
    for item in items:
        if not isinstance(item, Goal):
            raise InputError(
                f"{name} must list goals, such as DecayRate, Damping or NormBound, not {item!r}"
            )
    try:
        with silently():  # Each goal has given its warnings when it was made.
            goals = tuple(goal.resolved(plants, dynamic) for goal in items)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    for goal, plant in product(goals, plants):
        if why := refusal(goal.needs, plant):
            raise InputError(f"{name}: {goal} {why}")
    return goals
