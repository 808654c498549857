"""The problem that every method is given, and the form of its answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Step
from lmisi.goals import Goal
from lmisi.goals.frequency import FrequencyGoal
from lmisi.goals.objectives import NAMED, Stability, name_of
from lmisi.linalg.system import System
from lmisi.patterns import Pattern
from lmisi.patterns.restriction import Restriction
from lmisi.structures.structure import Structure
from lmisi.systems.family import Box, Family
from lmisi.systems.plant import Plant, rational
from lmisi.systems.sampling import tustin


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the controller of a structure that meets the requirements on all the plants, and has
    the least worst ratio over the goals of the objective. `pose` has checked every field.

    Plants that were drawn from a `family` have their parameters in `box`. A result keeps only that.
    The goals of a design that was `sampled` keep their continuous-time meaning.
    """

    plants: tuple[Plant, ...]
    structure: Structure
    objective: tuple[Goal, ...]
    requirements: tuple[Goal, ...] = ()
    box: Box | None = None
    family: Family | None = None
    sampled: bool = False

    @property
    def plant(self) -> Plant:
        """The first plant, and usually the only one."""
        return self.plants[0]

    @property
    def S(self) -> Pattern:
        return self.structure.S

    @property
    def delays(self) -> Array | None:
        """The delay of each link, where the structure has any."""
        return getattr(self.structure, "delays", None)

    @property
    def has_delays(self) -> bool:
        """Whether a plant or a link has a delay in continuous time, which no matrices can hold."""
        times = getattr(self.structure, "times", None)
        return any(plant.dead_time for plant in self.plants) or times is not None

    @property
    def only_stability(self) -> bool:
        """Whether any stabilising controller that meets the requirements will do."""
        return isinstance(self.objective[0], Stability)

    @property
    def norm(self) -> str | None:
        """The objective as "h2" or "hinf", if it is that norm of the whole loop from w to z."""
        return None if self.only_stability else name_of(self.objective)

    def restructured(self, **fields: Any) -> "Problem":
        """Return the problem with some fields of its structure changed."""
        return replace(self, structure=replace(self.structure, **fields))

    def norm_goals(self, nearly: bool = False) -> list[FrequencyGoal]:
        """Return the goals of the objective whose ratio is the norm of a weighted channel.

        With `nearly`, a sampled plant may take Tustin's image of a weight in s.
        """
        return [
            goal
            for goal in self.objective
            if isinstance(goal, FrequencyGoal)
            and (goal.weight(self.plant.dt) or (nearly and goal.weight(0)))
        ]

    def as_norm(self, goals: Sequence[FrequencyGoal]) -> "Problem":
        """Return the problem whose `norm` is that of these goals' weighted channels, stacked.

        The goals share their norm and their input. The convex steps and the lower bounds work on
        such problems. Since w and z change, requirements on them are left out.
        """
        if name_of(tuple(goals)):
            return replace(self, objective=tuple(goals))
        plants = tuple(_stacked_channels(plant, goals) for plant in self.plants)
        kept = [each for each in self.requirements if not isinstance(each, FrequencyGoal)]
        kept = kept if plants[0].n == self.plant.n else []  # No controller moves a weight's poles.
        return Problem(plants, self.structure, NAMED[goals[0].norm], tuple(kept))


def _stacked_channels(plant: Plant, goals: Sequence[FrequencyGoal]) -> Plant:
    parts = [goal.channel.matrices(plant) for goal in goals]
    rows = {name: np.vstack([part[name] for part in parts]) for name in ("C1", "D11", "D12")}
    dt = plant.dt
    weights = [goal.weight(dt) or tustin(cast(System, goal.weight(0)), dt) for goal in goals]
    each_row = [weight for weight, part in zip(weights, parts, strict=True) for _ in part["C1"]]
    return rational(plant).replace(**parts[0] | rows).weighted(z=each_row)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A controller, and what its maker claims of it. Nothing here has been verified.

    K:            the controller, in the user's units. A static gain has no states, and its D is
                  sparse if the plant is.
    origin:       a few words on where it came from.
    bound:        the claimed upper bound on its cost.
    restriction:  the convex restriction that gave it.
    lyapunov:     a P for which xᵀPx decreases under K, on every plant.
    polytope:     whether the claims hold for every convex combination of the plants.
    exact:        whether the restriction loses nothing against all of S.
    convergence:  the cost against the number of basis terms.
    notes:        sentences for the report, such as a back-off from the optimum.
    steps:        the attempts that led to it, such as each solver tried.
    values:       the named parameters that give K, where the structure has any.
    """

    K: System
    origin: str
    bound: float | None = None
    restriction: Restriction | None = None
    lyapunov: Any = None
    polytope: bool = False
    exact: bool = False
    convergence: tuple[tuple[int, float], ...] = ()
    notes: tuple[str, ...] = ()
    steps: tuple[Step, ...] = ()
    values: tuple[float, ...] = ()

    @property
    def settled(self) -> bool:
        """Whether the last growth of the basis hardly changed the cost, or none was needed."""
        costs = [cost for _, cost in self.convergence[-2:]]
        return not costs or (len(costs) == 2 and abs(costs[0] - costs[1]) <= 1e-3 * costs[1])
