"""The stage that designs the independent parts of a problem apart.

Where neither the plant nor S joins two parts, H2 costs add in squares and H∞ costs take the
maximum, so the best controller is that of each part, side by side.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.goals.poles import PoleGoal
from lmisi.linalg.system import System
from lmisi.patterns import Pattern
from lmisi.patterns.restriction import restrict
from lmisi.problems.problem import Candidate, Problem
from lmisi.search.stage import Attempt, Proposals, Solved, Stage, Start, State, Subsearch
from lmisi.systems.plant import Plant, whole
from lmisi.verify.judge import judge

NAME = "independent groups"


class Group(NamedTuple):
    """Which states and signals belong to one part."""

    x: Array
    w: Array
    u: Array
    z: Array
    y: Array


def independent_groups(problem: Problem) -> list[Group]:
    """Return the parts that nothing joins. What is no design problem by itself joins the first."""
    P, system = problem.plant, whole(problem.plant)
    ends = np.cumsum([P.n, P.nw, P.m, P.nz, P.p])
    x, w, u, z, y = np.split(np.arange(ends[-1]), ends[:-1])
    rows, columns = np.nonzero(np.block([[system.A, system.B], [system.C, system.D]]))
    inputs, measurements = np.nonzero(np.asarray(problem.S))
    rows = np.append(np.concatenate([x, z, y])[rows], u[inputs])
    edges = rows, np.append(columns, y[measurements])
    graph = sp.coo_array((np.ones(len(rows)), edges), shape=(ends[-1], ends[-1]))
    labels = connected_components(graph, directed=False)[1]
    complete = sorted(set.intersection(*(set(labels[kind]) for kind in (x, w, u[inputs], z))))
    labels[~np.isin(labels, complete)] = min(complete, default=0)
    return [Group(*np.split(labels == label, ends[:-1])) for label in complete]


def _design_apart(state: State, budget: Budget) -> Proposals[None]:
    """Search each group by its own plan, and judge the controllers together."""
    problem, options = state.problem, replace(state.options, start=None)
    separable = (problem.norm or problem.only_stability) and not problem.plants[1:]
    if not separable or options.shapes_convex_step or problem.plant.dead_time:
        return
    if len(groups := independent_groups(problem)) < 2:
        return
    parts: list[State] = []
    for k, group in enumerate(groups):
        share = budget.share(1 / (len(groups) - k))
        parts.append((yield Subsearch(f"group {k + 1}", _part(problem, group), options, share)))
        if parts[-1].best is None:
            return
    if found := (yield Attempt(NAME, lambda: _joined(problem, groups, parts))):
        yield Solved() if found.verdict.met else Start(found.candidate.origin, found.candidate.K)


def _part(problem: Problem, group: Group) -> Problem:
    """Return a group's problem. Only goals on the poles split too; the judge checks the others."""
    P, (x, w, u, z, y) = problem.plant, group
    shapes = {"A": (x, x), "B1": (x, w), "B2": (x, u), "C1": (z, x), "C2": (y, x)}
    shapes |= {"D11": (z, w), "D12": (z, u), "D21": (y, w), "D22": (y, u)}
    matrices = {name: getattr(P, name)[np.ix_(*shape)] for name, shape in shapes.items()}
    links = np.ix_(u, y)
    delays = None if problem.delays is None else problem.delays[links]
    problem = problem.restructured(
        S=Pattern(np.asarray(problem.S)[links]), delays=delays if np.any(delays) else None
    )
    kept = tuple(goal for goal in problem.requirements if isinstance(goal, PoleGoal))
    return replace(problem, plants=(Plant(**matrices, dt=P.dt),), requirements=kept)


def _joined(problem: Problem, groups: list[Group], parts: list[State]) -> Candidate:
    P, found = problem.plant, [part.best.candidate for part in parts if part.best]
    A, B, C, D = (la.block_diag(*(getattr(each.K, name) for each in found)) for name in "ABCD")
    inputs = np.hstack([np.eye(P.m)[:, group.u] for group in groups])
    outputs = np.vstack([np.eye(P.p)[group.y] for group in groups])
    K = System(A, B @ outputs, inputs @ C, inputs @ D @ outputs, P.dt)
    notes = tuple(dict.fromkeys(note for each in found for note in each.notes))
    candidate = Candidate(K, f"{len(groups)} {NAME}, designed apart", notes=notes)
    if not all(part.convex and part.convex.candidate.exact for part in parts):
        return candidate
    bound = judge(problem, candidate).cost if problem.norm else None
    restriction = restrict(problem.S, delays=problem.delays)
    return replace(candidate, bound=bound, restriction=restriction, exact=True)


GROUPS = Stage(NAME, _design_apart)
