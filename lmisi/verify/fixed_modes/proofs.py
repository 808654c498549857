"""Proofs that no controller exists, in words."""

from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.goals import Damping, DecayRate, PoleRadius
from lmisi.linalg.system import System
from lmisi.patterns.pattern import Pattern
from lmisi.problems.problem import Problem
from lmisi.systems.plant import Plant
from lmisi.verify.fixed_modes.parts import loop_graph, whole
from lmisi.verify.fixed_modes.rank import deficient_near
from lmisi.verify.fixed_modes.search import FixedMode, Search, near_unstable
from lmisi.verify.margins import TOLERANCE, measure

WORK = 3e8
UNCONTROLLABLE = "no input moves it"
UNOBSERVABLE = "no measurement sees it"
PATTERN = "no controller on S moves it"

PoleRequirement = DecayRate | Damping | PoleRadius


def obstruction(problem: Problem, budget: Budget) -> str | None:
    """Return a proof that no linear time-invariant controller solves the problem, or None.

    None proves nothing. The proof holds up to the rounding of the plant's own entries.
    """
    limits = [each for each in problem.requirements if isinstance(each, PoleRequirement)]
    for index, plant in enumerate(problem.plants):
        subject = f"plant[{index}]" if len(problem.plants) > 1 else "the plant"
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            if found := _first_obstacle(plant, problem.S, limits, budget):
                return _sentence(subject, cause(plant, problem.S, found[0]), *found)
    return None


def fixed_at_origin(plant: Plant, S: Pattern) -> bool:
    """Whether the pattern of zeros alone makes every closed loop's A singular."""
    signals = sp.diags(np.append(np.zeros(plant.n), np.ones(plant.m + plant.p)), format="csr")
    graph = sp.csr_matrix(loop_graph(plant, S) + signals)
    graph.eliminate_zeros()
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return bool(structural_rank(graph) < graph.shape[0])


def cause(plant: Plant, S: Pattern, mode: FixedMode) -> str:
    """Say whether the plant itself holds the mode, or only the pattern."""
    if plant.sparse:
        return PATTERN
    G, none = whole(plant, S).G, slice(0)
    reach = 10 * mode.radius
    if deficient_near(G.select(none, slice(None)), mode.value, reach) is not None:
        return UNCONTROLLABLE
    if deficient_near(G.select(slice(None), none), mode.value, reach) is not None:
        return UNOBSERVABLE
    return PATTERN


def _first_obstacle(
    plant: Plant, S: Pattern, limits: list[PoleRequirement], budget: Budget
) -> tuple[FixedMode, PoleRequirement | None] | None:
    wanted = partial(_troublesome, limits=limits, dt=plant.dt)
    for mode in Search(wanted, WORK, budget).modes(plant, S):
        if mode.unstable:
            return mode, None
        around = mode.value + mode.radius * np.array([0, 1, -1, 1j, -1j])
        for limit in limits:
            if all(_breaks(limit, pole, plant.dt) for pole in around):
                return mode, limit
    if not plant.discrete and fixed_at_origin(plant, S):
        return FixedMode(0j, 1, 0.0, unstable=True), None
    return None


def _troublesome(poles: Array, margin: float, limits: list[PoleRequirement], dt: float) -> Array:
    broken = [any(_breaks(limit, pole, dt) for limit in limits) for pole in poles]
    return near_unstable(poles, margin, bool(dt)) | broken


def _breaks(limit: PoleRequirement, pole: complex, dt: float) -> bool:
    A = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
    alone = System(A, np.zeros((2, 0)), np.zeros((0, 2)), np.zeros((0, 0)), dt)
    return measure(limit, [alone], None).slack < -2 * TOLERANCE


def _sentence(subject: str, why: str, mode: FixedMode, limit: PoleRequirement | None) -> str:
    if limit is not None:
        return f"{limit} cannot be met: {subject} has a fixed mode at {mode}, and {why}"
    if why == PATTERN:
        return f"{subject} has an unstable fixed mode at {mode}: {why}"
    lacks = "stabilisable" if why == UNCONTROLLABLE else "detectable"
    return f"{subject} is not {lacks}: it has an unstable fixed mode at {mode}, and {why}"
