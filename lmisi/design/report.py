"""The few lines that say what was found, how good it is and how it was checked."""

import textwrap
from collections.abc import Iterator

import scipy.sparse as sp

from lmisi.problems.problem import Candidate, Problem
from lmisi.verify.bounds import LowerBound
from lmisi.verify.judge import Verdict

_GOALS = {"h2": "H2", "hinf": "H∞", "stabilize": "stabilising"}
_MOST_NAMES = 6
Line = tuple[str, str]


def report(
    problem: Problem, candidate: Candidate, verdict: Verdict, method: str,
    floor: LowerBound | None, qi_estimate: float | None,
) -> str:  # fmt: skip
    """Write the report of a design."""
    proven = floor is not None and (verdict.cost or 0) <= 1.001 * floor.value
    lines = [
        *_controller(problem, candidate),
        ("found by", f'method "{method}": {candidate.origin}'),
        *_figures(problem, verdict, floor),
        *_theory(problem, candidate, proven, qi_estimate),
        *(("requirement", str(margin)) for margin in verdict.margins),
        *_checks(problem, candidate),
        *(("note", note) for note in candidate.notes),
    ]
    body = (
        textwrap.fill(text, 100, initial_indent=f"  {label:<13}", subsequent_indent=" " * 15)
        for label, text in lines
    )
    return "\n".join([_title(problem), *body])


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _title(problem: Problem) -> str:
    plant = problem.plant
    sizes = [_count(plant.n, "state"), _count(plant.m, "input")]
    if not plant.is_state_feedback:
        sizes.append(_count(plant.p, "measurement"))
    sizes.append(f"discrete time, dt={plant.dt}" if plant.discrete else "continuous time")
    kind = "Dynamic" if problem.dynamic else "Static"
    return f"{kind} {_GOALS[problem.objective]} design: {', '.join(sizes)}"


def _controller(problem: Problem, candidate: Candidate) -> Iterator[Line]:
    plant, allowed = problem.plant, _count(problem.S.nnz, "allowed link")
    if problem.dynamic:
        size = _count(candidate.K.order, "state")
    else:
        size = _count(sp.csr_array(candidate.K).count_nonzero(), "non-zero gain")
    yield "controller", f"u = K y: {size}, on {allowed} of {plant.m * plant.p}"
    if plant.names.u[0] != "u[0]" or plant.names.y[0] != "y[0]":
        yield "signals", f"from {_listed(plant.names.y)} to {_listed(plant.names.u)}"


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(names[:_MOST_NAMES]) + (", …" if len(names) > _MOST_NAMES else "")


def _figures(problem: Problem, verdict: Verdict, floor: LowerBound | None) -> Iterator[Line]:
    cost = verdict.cost
    if problem.objective == "stabilize":
        meaning = "spectral radius" if problem.plant.discrete else "spectral abscissa"
    else:
        meaning = f"{_GOALS[problem.objective]} norm"
    if cost is not None:
        worst = "worst " if len(problem.plants) > 1 else ""
        yield "cost", f"{cost:.6g} (the closed loop's {worst}{meaning})"
    if verdict.bound is not None:
        yield "bound", f"{verdict.bound:.6g} (verified upper bound, from the convex step)"
    if problem.objective == "stabilize" or cost is None:
        return
    if floor is None:
        yield "lower bound", "none is proven, so the gap is unknown"
        return
    value = min(floor.value, cost)
    yield "lower bound", f"{value:.6g} (proven: {floor.reason})"
    if value > 0:
        yield "gap", f"{cost / value - 1:.2%} at most, above the best controller that obeys S"


def _theory(
    problem: Problem, candidate: Candidate, proven: bool, qi_estimate: float | None
) -> Iterator[Line]:
    if not problem.dynamic or problem.objective == "stabilize":
        return
    if candidate.exact and not (candidate.settled or proven):
        yield "optimality", "the restriction loses nothing (QI), but a larger basis may cost less"
    elif candidate.exact:
        yield "optimality", "globally optimal, up to the basis: the restriction loses nothing (QI)"
    elif qi_estimate is not None:
        yield "QI superset", f"{qi_estimate:.6g} (an estimate in a finite basis, not proven)"
    if len(candidate.convergence) > 1:
        costs = (f"{terms}: {cost:.8g}" for terms, cost in candidate.convergence[-5:])
        yield "terms: cost", ", ".join(costs)


def _checks(problem: Problem, candidate: Candidate) -> Iterator[Line]:
    structure = "obeys S" if problem.delays is None else "obeys S and the delays"
    if problem.plant.sparse:
        how = "stability and the bound are proven by a sparse Cholesky factorisation"
    elif problem.objective == "stabilize":
        how = "the closed loop's poles are stable"
    else:
        way = (
            "Lyapunov equations" if problem.objective == "h2" else "a Hamiltonian test and a sweep"
        )
        how = f"the closed loop's poles are stable; the cost is from {way}"
    yield "verified", f"without the solver: K {structure}; {how}"
    if len(problem.plants) > 1:
        count = len(problem.plants)
        if not candidate.polytope:
            yield "plants", f"only checked at the {count} listed plants, not between them"
        else:
            proven = "stability" if candidate.bound is None else "stability and the bound"
            yield "plants", f"{proven}: proven over the whole polytope of the {count} plants"
