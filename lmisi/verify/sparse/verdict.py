"""What the judge measures of a gain on sparse plants."""

import math
from contextlib import suppress

import numpy as np

from lmisi.arguments import is_zero
from lmisi.errors import SolverFailure
from lmisi.goals import Margin
from lmisi.linalg.shifts import Diverged
from lmisi.loops.sparse import SparseLoop, reordered
from lmisi.problems.problem import Candidate, Problem
from lmisi.problems.sparse import has_mass, why_not_probed
from lmisi.verify.certificate import certify
from lmisi.verify.sparse.estimate import Estimate, probed_cost
from lmisi.verify.sparse.stability import is_shown_stable, shown_decay_rate


def measure_sparse(
    problem: Problem, candidate: Candidate
) -> tuple[float | None, tuple[Margin, ...], float | None]:
    """Return the bound that holds, the margins and a rough H2 cost, or raise SolverFailure.

    A Lyapunov matrix proves stability and the bound. Without one, probes show stability. Every
    candidate's rough cost comes from the same probes, so two are compared far more exactly than
    either is known.
    """
    proven, K = candidate.lyapunov is not None and not has_mass(problem), candidate.K.D
    if why_not_probed(problem):
        return certify(problem, candidate), (), None
    bound = certify(problem, candidate) if proven else None
    plants, costs = [reordered(plant, K) for plant in problem.plants], list[Estimate]()
    for loop in (SparseLoop(plant, K) for plant in plants):
        if not (proven or is_shown_stable(loop, K)):
            raise SolverFailure("the closed loop is not stable, or too near to unstable to tell")
        if problem.norm and not (loop.plant.discrete or is_zero(loop.D)):
            raise SolverFailure("the closed loop's cost is infinite")
        with suppress(*[Diverged] * proven):
            costs += [probed_cost(loop, np.random.default_rng(0), math.inf)] if problem.norm else []
    worst = max(costs, key=lambda each: each.cost) if len(costs) == len(plants) else None
    if not proven and worst and worst.cost - 4 * worst.cost_error <= (candidate.bound or -math.inf):
        bound = candidate.bound  # It was proven for the gain that descent started from.
    margins = (Margin(g, shown_decay_rate(plants, K, g.level)) for g in problem.requirements)
    return bound, tuple(margins), None if worst is None else worst.cost
