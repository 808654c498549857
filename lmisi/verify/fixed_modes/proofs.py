"""Proofs that no controller exists, and the links whose addition would end them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.goals import PoleGoal
from lmisi.goals.goal import TOLERANCE, Margin
from lmisi.linalg.scaling import norm_or_one
from lmisi.linalg.system import System
from lmisi.patterns.pattern import Pattern, nonzeros
from lmisi.problems.problem import Problem
from lmisi.structures.structure import MAX_STATES
from lmisi.systems.hidden_modes import first_hidden
from lmisi.systems.plant import Plant, dense_plant, exact_model
from lmisi.verify.fixed_modes import search
from lmisi.verify.fixed_modes.rank import deficient_near
from lmisi.verify.fixed_modes.search import FixedMode, ModeSearch, loop_graph, single_part

# The rank tests of one search may cost this much, at n³ each, which is about a second.
WORK = 3e8
# The fixed modes of a plant of up to 100 states may be recomputed this often to find links.
RECOUNTS = 150
UNCONTROLLABLE = "no input moves it"
UNOBSERVABLE = "no measurement sees it"
PATTERN = "no controller on S moves it"


def obstruction(problem: Problem, budget: Budget) -> str | None:
    """Return a proof that no linear time-invariant controller solves the problem, or None.

    None proves nothing. The proof holds up to the rounding of the plant's own entries.
    """
    limits = [each for each in problem.requirements if isinstance(each, PoleGoal)]
    for index, plant in enumerate(problem.plants):
        subject = f"plant[{index}]" if len(problem.plants) > 1 else "the plant"
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            if found := _first_obstacle(plant, problem.S, limits, budget):
                return _sentence(subject, cause(plant, problem.S, found[0]), *found)
    return None


def hidden_mode_advice(plants: Sequence[Plant]) -> str | None:
    """Name a mode that is on the boundary of stability and hidden, or within rounding of that."""
    for index, plant in enumerate(plants):
        subject = f"plant[{index}]" if len(plants) > 1 else "The plant"
        if not plant.approximate and (found := first_hidden(exact_model(plant))):
            return (
                f"{subject} has {found}, on the boundary of stability. If that is harmless, as a "
                "network's average or common angle is, design for plant.without_hidden_modes()"
            )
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
    if plant.n > MAX_STATES:
        return PATTERN  # That is true in any case.
    G, none = single_part(dense_plant(plant), S).G, slice(0)
    if deficient_near(G.select(none, slice(None)), mode.value, 10 * mode.radius) is not None:
        return UNCONTROLLABLE
    if deficient_near(G.select(slice(None), none), mode.value, 10 * mode.radius) is not None:
        return UNOBSERVABLE
    return PATTERN


def _first_obstacle(
    plant: Plant, S: Pattern, limits: list[PoleGoal], budget: Budget
) -> tuple[FixedMode, PoleGoal | None] | None:
    for mode in _search(plant, limits, WORK, budget).modes(plant, S):
        if mode.unstable:
            return mode, None
        around = mode.value + mode.radius * np.array([0, 1, -1, 1j, -1j])
        for limit in limits:
            if all(_breaks(limit, pole, plant.dt) for pole in around):
                return mode, limit
    if not plant.discrete and fixed_at_origin(plant, S):
        return FixedMode(0j, 1, 0.0, unstable=True), None
    return None


def _search(plant: Plant, limits: list[PoleGoal], work: float, budget: Budget) -> ModeSearch:
    """Return a search among the poles that are nearly unstable or that break a limit."""

    def wanted(poles: Array, margin: float) -> Array:
        broken = [any(_breaks(limit, pole, plant.dt) for limit in limits) for pole in poles]
        return (search.instability(poles, plant.discrete) >= -margin) | broken

    return ModeSearch(wanted, work, budget)


def _breaks(limit: PoleGoal, pole: complex, dt: float) -> bool:
    figures = limit.figures(np.array([pole, np.conj(pole)], complex), float(dt))[0]
    return any(Margin(limit, figure).slack < -2 * TOLERANCE for figure in figures)


def _sentence(subject: str, why: str, mode: FixedMode, limit: PoleGoal | None) -> str:
    if limit is not None:
        return f"{limit} cannot be met: {subject} has a fixed mode at {mode}, and {why}"
    if why == PATTERN:
        return f"{subject} has an unstable fixed mode at {mode}: {why}"
    lacks = "stabilisable" if why == UNCONTROLLABLE else "detectable"
    return f"{subject} is not {lacks}: it has an unstable fixed mode at {mode}, and {why}"


def missing_links(plants: tuple[Plant, ...], S: Pattern) -> list[tuple[int, int]] | None:
    """Return links that leave no unstable fixed mode, or None if none were found."""
    allowed = np.asarray(S)
    recounts = max(int(RECOUNTS * min(1, (100 / max(plant.n for plant in plants)) ** 2)), 6)
    while modes := dict.fromkeys(_unstable_modes(plants, allowed)):
        chosen = _cover(list(modes), nonzeros(allowed))
        recounts -= 1
        if not chosen.any() or recounts < 0:
            return None
        allowed |= chosen
    added = [(int(i), int(j)) for i, j in np.argwhere(allowed & ~np.asarray(S))]
    for link in added[: recounts if len(added) > 1 else 0]:
        allowed[link] = False
        allowed[link] = any(_unstable_modes(plants, allowed))
    return [link for link in added if allowed[link]]


def _unstable_modes(plants: tuple[Plant, ...], S: Array) -> Iterator[tuple[Plant, complex]]:
    for plant in plants:
        modes = _search(plant, [], 10 * WORK, Budget()).modes(plant, nonzeros(S))
        yield from ((plant, mode.value) for mode in modes if mode.unstable)


def _cover(modes: list[tuple[Plant, complex]], S: Pattern) -> Array:
    """Choose links greedily until each mode has one that frees a copy of it."""
    loops = {plant: single_part(plant, S).random_loop(seed=3) for plant in dict(modes)}
    scores = [_freed(loops[plant], value) * ~np.asarray(S) for plant, value in modes]
    chosen = np.zeros(S.shape, bool)
    while scores := [score for score in scores if score.any() and not score[chosen].any()]:
        chosen.flat[np.argmax(sum(scores))] = True
    return chosen


def _freed(loop: System, mode: complex) -> Array:
    """Score each link by the order of its pole at the mode, with ties going to the strongest.

    A link from y_j to u_i multiplies the characteristic polynomial by 1 − k·G_ji, so it frees as
    many copies of the mode as G_ji has poles there.
    """
    for distance in (1e-5, 1e-8):
        step = distance * norm_or_one(loop.A) * np.exp(0.7j)
        near, far = (np.abs(loop.at(mode + k * step)).T for k in (1, 2))
        strength = near / (near.max() or 1.0)
        order = np.where(strength > 1e-9, np.round(np.log2(near / far)), 0)
        if (order > 0).any():
            break
    return np.where(order > 0, order + 1e-3 * strength, 0)
