"""What the judge measures of a controller on sparse plants."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lmisi.arguments import is_zero
from lmisi.errors import SolverFailure
from lmisi.goals import Margin
from lmisi.linalg.shifts import Diverged
from lmisi.loops.gramians import MODERATE, SMALL
from lmisi.loops.sparse import SparseLoop, posed_for, stacked_gain
from lmisi.problems.problem import Candidate, Problem
from lmisi.problems.sparse import has_mass, why_not_probed
from lmisi.verify.certificate import certify
from lmisi.verify.sparse.estimate import Estimate, measured_cost
from lmisi.verify.sparse.stability import (
    CHANCE_OF_ERROR,
    dense_loop,
    is_shown_stable,
    shown_decay_rate,
)

_BY_CERTIFICATE = "stability and the bound are proven by a sparse Cholesky factorisation"
_BY_POLES = "the closed loop's poles are stable"
_BY_PROBES = (
    "random probes of every state die out, which shows stability with a chance of error below "
    f"{CHANCE_OF_ERROR:.0e}"
)


class Measured(NamedTuple):
    """The bound that holds, the margins, a rough H2 cost, and how stability was shown."""

    bound: float | None
    margins: tuple[Margin, ...]
    rough_cost: float | None
    evidence: str


def measure_sparse(problem: Problem, candidate: Candidate) -> Measured:
    """Measure a candidate, or raise SolverFailure.

    A Lyapunov matrix proves stability and the bound. Without one, probes show stability, or the
    poles where probes cannot tell. Every candidate's rough cost comes from the same probes, so two
    are compared far more exactly than either is known.
    """
    if why_not_probed(problem):
        return Measured(certify(problem, candidate), (), None, _BY_CERTIFICATE)
    proven = candidate.lyapunov is not None and not (has_mass(problem) or candidate.K.order)
    bound, K = certify(problem, candidate) if proven else None, stacked_gain(candidate.K)
    plants, costs = [posed_for(plant, K) for plant in problem.plants], list[Estimate]()
    evidence = _BY_CERTIFICATE if proven else _BY_PROBES
    for plant in plants:
        loop = SparseLoop(plant, K)
        shown = proven or is_shown_stable(loop, K)
        if shown is None and plant.n > MODERATE:
            raise SolverFailure(
                "the closed loop is too lightly damped for probes to tell if it is stable"
            )
        if not shown and (shown is None or plant.n <= SMALL) and dense_loop(plant, K) is not None:
            evidence = _BY_POLES
        elif not shown:
            raise SolverFailure("the closed loop is not stable")
        if problem.norm and not (plant.discrete or is_zero(loop.D)):
            raise SolverFailure("the closed loop's cost is infinite")
        with suppress(*[Diverged] * proven):
            rng = np.random.default_rng(0)
            costs += (
                [measured_cost(loop, K, rng, math.inf, bool(shown) and not proven)]
                if problem.norm
                else []
            )
    worst = max(costs, key=lambda each: each.cost) if len(costs) == len(plants) else None
    if not proven and worst and worst.cost - 4 * worst.cost_error <= (candidate.bound or -math.inf):
        bound = candidate.bound  # It was proven for the gain that descent started from.
    margins = (Margin(g, shown_decay_rate(plants, K, g.level)) for g in problem.requirements)
    return Measured(bound, tuple(margins), None if worst is None else worst.cost, evidence)
