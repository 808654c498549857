"""The question that every back end is asked, and the form of its answer."""

from dataclasses import dataclass
from typing import Any

from lmisi.arguments import Array
from lmisi.budget import Step
from lmisi.goals import Requirement
from lmisi.patterns import Pattern
from lmisi.patterns.restriction import Restriction
from lmisi.systems.plant import Plant

OBJECTIVES = ("h2", "hinf", "stabilize")


@dataclass(frozen=True, eq=False)
class Problem:
    """Find one controller on S for all the plants, at the least worst-case objective.

    Its fields have been checked: the plants agree in their sizes of u and y and in dt, and the
    channels of each NormBound are None or tuples of valid indices.
    """

    plants: tuple[Plant, ...]
    S: Pattern
    objective: str
    requirements: tuple[Requirement, ...] = ()
    dynamic: bool = False
    order: int | None = None
    delays: Array | None = None

    @property
    def plant(self) -> Plant:
        """The first plant, and usually the only one."""
        return self.plants[0]

    @property
    def norm(self) -> str | None:
        """The norm from w to z that is minimised, "h2" or "hinf", or None if there is none."""
        return None if self.objective == "stabilize" else self.objective


@dataclass(frozen=True, eq=False)
class Candidate:
    """A controller, and what its maker claims of it. Nothing here has been verified.

    K:            a static gain, dense or sparse, or a System; in the user's coordinates.
    origin:       a few words on where it came from.
    bound:        the claimed upper bound on its cost.
    restriction:  the convex restriction that gave it.
    lyapunov:     a P for which xᵀPx decreases under K, on every plant.
    polytope:     whether the claims hold for every convex combination of the plants.
    exact:        whether the restriction loses nothing against all of S.
    convergence:  the cost against the number of basis terms.
    notes:        sentences for the report, such as a back-off from the optimum.
    steps:        the attempts that led to it, such as each solver tried.
    """

    K: Any
    origin: str
    bound: float | None = None
    restriction: Restriction | None = None
    lyapunov: Any = None
    polytope: bool = False
    exact: bool = False
    convergence: tuple[tuple[int, float], ...] = ()
    notes: tuple[str, ...] = ()
    steps: tuple[Step, ...] = ()

    @property
    def settled(self) -> bool:
        """Whether the last growth of the basis hardly changed the cost, or none was needed."""
        costs = [cost for _, cost in self.convergence[-2:]]
        return not costs or (len(costs) == 2 and abs(costs[0] - costs[1]) <= 1e-3 * costs[1])
