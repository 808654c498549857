"""The few lines that say what was found, how good it is and how it was checked."""

import math
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from lmisi.budget import Budget
from lmisi.centralised.riccati import time_to_solve
from lmisi.design.signoff_tables import data_text
from lmisi.errors import SolverFailure
from lmisi.goals.objectives import name_of
from lmisi.goals.steps import StepGoal
from lmisi.loops.closing import dense_system
from lmisi.loops.sparse import SMALL
from lmisi.numerics import guarded
from lmisi.search.families import UNSEARCHED
from lmisi.structures.dynamic import Dynamic
from lmisi.structures.locality import Locality
from lmisi.structures.structure import counted
from lmisi.systems.nodes import node_links
from lmisi.systems.plant import dense_plant, measurement
from lmisi.verify.extremes import warnings
from lmisi.verify.record import Record
from lmisi.verify.sparse.estimate import ROUNDING

# For each named objective: its word in the title, its cost, and how the judge finds that.
_NAMED = {
    "h2": ("H2 ", "H2 norm", "; the cost is from Lyapunov equations"),
    "hinf": ("H∞ ", "H∞ norm", "; the cost is from a Hamiltonian test and a sweep"),
    "stabilize": ("stabilising ", "spectral {extent}", ""),
    None: ("", "ratio to a limit, where 1 means just met", "; each goal is measured on the loop"),
}
_ESTIMATED = "estimated from probes, with its standard error"
_COMPUTED = "computed for every disturbance, not sampled"
_MOST_NAMES = 6
# A design is called optimal up to the first gap. Past the second, a bound for other controllers
# says more about them than about the design.
_OPTIMAL_GAP, _LARGE_GAP = 2e-3, 0.5
Line = tuple[str, str]


def report(record: Record, qi_estimate: float | None) -> str:
    """Write the report of a design."""
    problem, candidate, verdict = record.problem, record.candidate, record.verdict
    goals = () if name_of(record.problem.objective) else verdict.reached
    lines = [
        *_controller(record),
        ("found by", f'method "{record.method}": {candidate.origin}'),
        *_figures(record),
        *_theory(record, qi_estimate),
        *(("objective", str(margin)) for margin in goals),
        *(("requirement", str(margin)) for margin in verdict.margins),
        *_checks(record),
        *(("plant", note) for note in dict.fromkeys(chain(*(P.notes for P in problem.plants)))),
        *(("note", note) for note in candidate.notes),
        *(("warning", warning) for warning in extreme_warnings(record)),
    ]
    body = (
        textwrap.fill(text, 100, initial_indent=f"  {label:<13}", subsequent_indent=" " * 15)
        for label, text in lines
    )
    missed = (f"This design misses {margin}." for margin in verdict.missed)
    return "\n".join([*missed, _title(record), *body])


def _words(record: Record) -> tuple[str, str, str]:
    return _NAMED[name_of(record.problem.objective)]


def _title(record: Record) -> str:
    plant = record.problem.plant
    sizes = [
        "measured" if measurement(plant) else counted(plant.n, "state"),
        counted(plant.m, "input"),
    ]
    if not plant.is_state_feedback:
        sizes.append(counted(plant.p, "measurement"))
    sizes.append(f"discrete time, dt={plant.dt}" if plant.discrete else "continuous time")
    kind = "Dynamic" if record.problem.structure.dynamic else "Static"
    return f"{kind} {_words(record)[0]}design: {', '.join(sizes)}"


def _controller(record: Record) -> Iterator[Line]:
    problem, plant = record.problem, record.problem.plant
    size, links = problem.structure.describe(record.candidate.K), problem.S.nnz
    if isinstance(problem.structure, Locality):
        yield "controller", f"u = K y: {size}; K is dense, and its nodes' messages are local"
        yield "messages", problem.structure.messages()
    else:
        allowed = f"{counted(links, 'allowed link')} of {plant.m * plant.p}"
        yield "controller", f"u = K y: {size}, on {allowed}"
    if plant.nodes and not isinstance(problem.structure, Locality):
        reads, count = node_links(plant.nodes, problem.S), len(plant.nodes.names)
        between = reads.nnz - np.count_nonzero(reads.diagonal())
        yield "network", f"{counted(count, 'node')}, with {counted(between, 'link')} between them"
    if plant.names.u[0] != "u[0]" or plant.names.y[0] != "y[0]":
        yield "signals", f"from {_listed(plant.names.y)} to {_listed(plant.names.u)}"
    for k, line in enumerate(problem.structure.details(plant)):
        yield "" if k else "tuned", line


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(names[:_MOST_NAMES]) + (", …" if len(names) > _MOST_NAMES else "")


def _figures(record: Record) -> Iterator[Line]:
    problem, cost, bound = record.problem, record.verdict.cost, record.verdict.bound
    if problem.only_stability and data_text(problem):
        return  # Data do not show where the poles are.
    if cost is not None:
        in_z = problem.plant.discrete and not problem.sampled
        meaning = _words(record)[1].format(extent="radius" if in_z else "abscissa")
        worst = "worst " if len(problem.plants) * len(problem.objective) > 1 else ""
        # A radius just under 1 must not be rounded to 1.
        digits = 6 if not 0.9999 < cost < 1 else min(17, 4 - int(math.log10(1 - cost)))
        yield "cost", f"{cost:.{digits}g} (the closed loop's {worst}{meaning})"
    elif (found := record.estimate) is not None:
        how = _ESTIMATED if found.cost_error > ROUNDING * found.cost else _COMPUTED
        yield "cost", f"{found.cost:.6g} ± {found.cost_error:.1g} (H2 norm, {how})"
        if found.gap is not None:
            excess = f"{found.gap:.3%} ± {100 * (found.gap_error or 0):.1g}%"
            yield "gap", f"{excess} above the centralised optimum ({how})"
    if bound is not None and record.candidate.restriction:
        yield "bound", f"{bound:.6g} (verified upper bound, from the convex step)"
    if problem.only_stability or cost is None:
        return
    if record.floor is None:
        yield "lower bound", "none is proven, so the gap is unknown"
        return
    yield "lower bound", f"{record.lower_bound:.6g} (proven: {record.floor.reason})"
    if (gap := record.gap) is None:
        return
    if gap > _LARGE_GAP and (others := list(_relaxations(record))):
        yield (
            "gap",
            f"not known: the lower bound also covers controllers that {' or '.join(others)}, so "
            "it may lie far below what can be reached here",
        )
    else:
        rounded_up = gap + 0.4999e-4
        yield "gap", f"{rounded_up:.2%} at most, above the best controller that obeys S"


def _relaxations(record: Record) -> Iterator[str]:
    """Yield the freedoms that the lower bound allows and the problem does not."""
    problem, plant, structure = record.problem, record.problem.plant, record.problem.structure
    if isinstance(structure, Locality):
        yield "let a disturbance spread"
    elif not isinstance(structure, Dynamic) or structure.order is not None:
        yield "have any number of states"
    if (problem.S.nnz < plant.m * plant.p or problem.delays is not None) and not (
        structure.dynamic and record.candidate.exact
    ):
        yield "use links that S forbids"
    if problem.requirements:
        yield "miss the requirements"
    if len(problem.plants) * len(problem.objective) > 1:
        yield "serve only one plant and one goal"


def _theory(record: Record, qi_estimate: float | None) -> Iterator[Line]:
    problem, candidate = record.problem, record.candidate
    if not problem.structure.dynamic or problem.only_stability or record.verdict.cost is None:
        return
    if record.gap is not None and record.gap <= _OPTIMAL_GAP:
        yield "optimality", "globally optimal to within that gap, as the lower bound proves"
    elif candidate.exact and candidate.convergence:
        yield "restriction", "it loses nothing (QI), but another basis may cost less"
    if qi_estimate is not None and not candidate.exact:
        yield "QI superset", f"{qi_estimate:.6g} (an estimate in a finite basis, not proven)"
    if len(candidate.convergence) > 1:
        costs = (f"{terms}: {cost:.8g}" for terms, cost in candidate.convergence[-5:])
        yield "terms: cost", ", ".join(costs)


def extreme_warnings(record: Record) -> Iterator[str]:
    """Yield the warnings of extreme gains and poles, unless the plant is a large network."""
    plant, K, remedies = record.problem.plant, record.candidate.K, record.problem.structure.remedies
    if measurement(plant):
        return
    static_h2 = not record.problem.structure.dynamic and name_of(record.problem.objective) == "h2"
    noisy = abs(plant.D21).sum(axis=1).all() and abs(plant.D12).sum(axis=0).all()
    if static_h2 and noisy and not plant.discrete and not abs(K.D).sum():
        yield (
            "K is zero, because in continuous time a static gain would pass the sensors' noise "
            "straight to z, at an infinite H2 cost. Design a dynamic controller, as with order=1."
        )
    if (plant.n <= SMALL or not plant.sparse) and time_to_solve(plant.n, Budget(record.allowance)):
        with suppress(SolverFailure), guarded(plant.n):
            yield from warnings(dense_plant(plant), dense_system(K), remedies)


def _checks(record: Record) -> Iterator[Line]:
    problem, candidate = record.problem, record.candidate
    structure = "obeys S" if problem.delays is None else "obeys S and the delays"
    if isinstance(problem.structure, Locality):
        late = " and the delays" * (problem.structure.reactions is not None)
        structure = f"keeps every disturbance within the locality{late}"
        how = "a Lyapunov function proves the plant and all the nodes' models stable together"
    elif how := record.verdict.evidence:
        if record.verdict.bound is not None and candidate.lyapunov is None:
            how += "; the bound was proven for the convex step's gain, which costs more"
    elif record.verdict.cost == math.inf:
        how = "but it FAILS, as the note says"
    elif data := data_text(problem):
        how = data
    elif problem.has_delays:
        steps = any(isinstance(g, StepGoal) for g in (*problem.objective, *problem.requirements))
        how = "stability and every goal are proven with the exact dead time"
        how += ", step responses by integration" * steps
        how += "; K holds Padé approximations of the links' delays" * (
            getattr(problem.structure, "times", None) is not None
        )
    else:
        how = f"the closed loop's poles are stable{_words(record)[2]}"
    yield "verified", f"without the solver: K {structure}; {how}"
    count = len(problem.plants)
    if box := problem.box:
        yield "worst case", f"{box.text(box.points[box.worst])} (searched for, not proven)"
        searched = ", and a search of its ranges found none worse"
        yield "plants", f"{count} of the family{searched * (UNSEARCHED not in candidate.notes)}"
    elif count > 1:
        if not candidate.polytope:
            yield "plants", f"only checked at the {count} listed plants, not between them"
        else:
            proven = "stability" if candidate.bound is None else "stability and the bound"
            yield "plants", f"{proven}: proven over the whole polytope of the {count} plants"
