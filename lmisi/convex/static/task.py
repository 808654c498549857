"""A problem and a restriction, made ready for the generator."""

from dataclasses import dataclass

import numpy as np

from lmisi.arguments import Array, dense, is_zero
from lmisi.convex.static.coordinates import Coordinates, coordinates
from lmisi.convex.static.dynamics import Dynamics, nonzero_entries
from lmisi.convex.static.scaling import Scaling, balanced
from lmisi.convex.static.unknowns import Unknowns, check_block, lay_out
from lmisi.errors import Infeasible
from lmisi.goals import NormBound
from lmisi.patterns.pattern import Pattern
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Problem

NO_PROOF = "this does not prove that no controller exists"


@dataclass(frozen=True, eq=False)
class Task:
    """What stays the same through every attempt at one restriction.

    read:    the measurements that the gain may use.
    allowed: T·R on those measurements.
    scored:  the plants whose `norm` is minimised; for "stabilize" they have unit weights.
    scaling: the units of the first attempt.
    """

    problem: Problem
    restriction: Restriction
    slack: bool
    read: Array
    allowed: Pattern
    frame: Coordinates
    scored: tuple[Dynamics, ...]
    norm: str
    scaling: Scaling
    unknowns: Unknowns

    @property
    def noisy(self) -> bool:
        """Whether w reaches y directly, which the inequalities know nothing of."""
        return not all(is_zero(plant.D21) for plant in self.problem.plants)

    @property
    def is_exact(self) -> bool:
        """Whether the inequalities describe the true loop and gain, and so prove requirements."""
        direct = not all(is_zero(plant.D22) for plant in self.problem.plants)
        return not (self.noisy or direct or self.frame.readout is not None)


def prepare(problem: Problem, restriction: Restriction, slack: bool = False) -> Task:
    """Choose the coordinates and the units, and lay out the unknowns."""
    if slack:
        check_block(problem.plant.n)
    T, R = restriction.T, restriction.R
    Gamma = None if restriction.Gamma is None else dense(restriction.Gamma)
    read = _readable(problem)
    if len(read) < problem.plant.p:
        T, R = Pattern(T.tocsr()[:, read]), Pattern(R.tocsr()[read][:, read])
        Gamma = None if Gamma is None else Gamma[np.ix_(read, read)]
    frame = coordinates(problem.plants, read, keep_dense=slack)
    stabilize = problem.norm is None
    scored, norm = (frame.unit, "h2") if stabilize else (frame.plants, problem.objective)
    scaling = balanced(scored, frame.size)
    unknowns = lay_out(frame, T, R, Gamma, scaling, slack)
    return Task(problem, restriction, slack, read, T @ R, frame, scored, norm, scaling, unknowns)


def _readable(problem: Problem) -> Array:
    """Leave out the measurements whose noise would make a continuous-time H2 norm infinite."""
    read = np.ones(problem.plant.p, dtype=bool)
    channels = [r for r in problem.requirements if isinstance(r, NormBound) and r.norm == "h2"]
    channels += [NormBound("h2", 1)] if problem.norm == "h2" else []
    for plant in () if problem.plant.discrete else problem.plants:
        for channel in channels:
            if not is_zero(plant.D11[channel.rows][:, channel.columns]):
                raise Infeasible(
                    f"the convex step cannot cancel D11, as a finite H2 norm needs; {NO_PROOF}: "
                    "try method='auto'"
                )
            if not is_zero(plant.D12[channel.rows]):
                read[nonzero_entries(plant.D21[:, channel.columns])[0]] = False
    if not read.any():
        raise Infeasible(
            "every measurement has noise that the convex step would pass straight to z, which "
            f"makes the H2 norm infinite; {NO_PROOF}: try method='auto' or design_dynamic"
        )
    return np.flatnonzero(read)
