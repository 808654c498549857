"""What can be asked of sparse plants, and what of that descent by probes can do."""

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import is_zero
from lmisi.errors import InputError
from lmisi.goals import DecayRate
from lmisi.goals.objectives import name_of
from lmisi.problems.problem import Problem
from lmisi.structures.sparse import SparseGains

# From this many states on, and up to this share of non-zero entries, sparse=True is the quicker.
_LARGE, _FEW = 500, 0.05


def check_sparse(problem: Problem) -> None:
    """Refuse what is not supported with sparse plants."""
    if not name_of(problem.objective):
        raise InputError(
            f"objective: {problem.objective[0]} is not supported with sparse=True; use "
            '"h2", "hinf" or "stabilize"'
        )
    for goal in problem.requirements:
        if type(goal) is not DecayRate:
            raise InputError(f"require: {goal} is not supported with sparse=True; DecayRate is")
    if problem.requirements:
        require_probes("require", problem)
    if has_mass(problem):
        require_probes("E", problem)
    if problem.norm == "h2" and not all(P.discrete or is_zero(P.D11) for P in problem.plants):
        raise InputError("D11 is not zero, so the continuous-time H2 norm is infinite")


def sparse_hint(problem: Problem) -> str | None:
    """Advise sparse=True for a large plant that is stored densely, where that would serve."""
    plant = problem.plant
    plain = name_of(problem.objective) and all(type(g) is DecayRate for g in problem.requirements)
    if plant.sparse or plant.n < _LARGE or problem.structure.dynamic or not plain:
        return None
    share = max(np.count_nonzero(plant.A) / plant.n**2, problem.S.nnz / (plant.m * plant.p))
    if share > _FEW or why_not_probed(problem) or plant.dead_time:
        return None
    return (
        f"The plant has {plant.n} states, and A and S are at most {share:.1%} full. With "
        "plant.replace(sparse=True) the design takes far less time and memory."
    )


def has_mass(problem: Problem) -> bool:
    """Whether a plant has a mass matrix, for which there is no convex step."""
    return any(plant.E is not None for plant in problem.plants)


def require_probes(name: str, problem: Problem) -> None:
    """Refuse an argument that needs descent by probes, where a sparse plant cannot have it."""
    if problem.plant.sparse and (obstacle := why_not_probed(problem)):
        raise InputError(f"{name} is not supported here, since {obstacle}")


def why_not_probed(problem: Problem) -> str | None:
    """Say why only the convex step can serve a problem, or return None."""
    if problem.norm == "hinf":
        return 'with sparse=True descent cannot lower "hinf"'
    if not all(is_zero(plant.D22) for plant in problem.plants):
        return "with sparse=True descent needs D22 = 0"
    return None


def decay_rate(problem: Problem) -> float:
    """Return the rate at which every mode must decay."""
    return max((goal.level for goal in problem.requirements), default=0.0)


def free_gains(problem: Problem) -> SparseGains:
    """Return the gains that descent may choose from.

    In continuous time a link from a noisy measurement to a weighted input would make the H2 norm
    infinite, so it stays at zero.
    """
    direct = problem.S.tocsr()
    for plant in problem.plants if problem.norm == "h2" and not problem.plant.discrete else ():
        weighted, noisy = abs(plant.D12).sum(axis=0) > 0, abs(plant.D21).sum(axis=1) > 0
        direct = direct > direct.multiply(weighted[:, None]).multiply(noisy)
    return problem.structure.sparse_gains(sp.csr_array(direct), problem.plant.dt)
