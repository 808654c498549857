"""The stages that tune one small controller for each input."""

from collections.abc import Sequence
from typing import cast

from lmisi.budget import Budget
from lmisi.centralised.starts import lqg_controller
from lmisi.linalg.system import System
from lmisi.search import effort
from lmisi.search.descent import Run, Tuner
from lmisi.search.stage import GIVEN, Proposals, Stage, Start, State
from lmisi.structures.dynamic import Dynamic
from lmisi.structures.structure import driven_states


def grow(state: State, budget: Budget, starts: Sequence[Start], restarts: bool) -> Proposals[None]:
    """Give each input 1, 2 and then 4 states, for as long as they lower the cost."""
    wanted, smaller = cast(Dynamic, state.problem.structure).order, list[Start]()
    for order in _orders(state):
        enough = wanted is None and order > 2 and state.is_within(effort.SMALL_GAP)
        if enough or budget.expired or state.done:
            return
        before, tuner = state.best, Tuner(state, budget, order)
        # A static start has nothing to add to the controller that has grown from it.
        for start in [*smaller, *(each for each in starts if each.K.order or not smaller)]:
            if not state.done:
                yield from tuner.descend(start.origin, start.K)
        if restarts and (order == wanted or not state.found):
            yield from tuner.restart(persistence=0.5)
        if tuner.best is None:
            continue
        if _competes(state, tuner.best.cost) and not (wanted is None and state.done):
            yield from tuner.polish()
        smaller = [Start(tuner.best.candidate.origin, tuner.best.candidate.K)]
        stalled = state.best and state.found and not state.best.beats(before, effort.BACK_OFF)
        hopeless = order > 1 or (order and not _competes(state, tuner.best.cost))
        if wanted is None and stalled and hopeless:
            return


def then_local(state: State, budget: Budget, proposals: Proposals[object]) -> Proposals[None]:
    """Pass on another stage's proposals, and then tune local controllers from its starts."""
    known = len(state.entries(Start))
    yield from proposals
    if starts := [each for each in state.entries(Start)[known:] if _competes(state, each.cost)]:
        yield from grow(state, budget, starts, restarts=False)


def refine(state: State, budget: Budget, origin: str, K: System) -> Run:
    """Refine local controllers at the order that they have."""
    states = int(driven_states(K.A.T, K.C.T).sum(axis=0).max(initial=0))
    order = cast(Dynamic, state.problem.structure).order or states
    return (yield from Tuner(state, budget, order).refine(origin, K))


def _orders(state: State) -> list[int]:
    structure, plant = cast(Dynamic, state.problem.structure), state.problem.plant
    if structure.order is not None:
        return sorted({k for k in (1, 2, 4, structure.order) if 0 < k <= structure.order})
    orders = [1, *(k for k in (2, 4) if plant.n + k * plant.m <= effort.TUNED_STATES)]
    return orders if structure.delays is None else [0, *orders]


def _competes(state: State, cost: float) -> bool:
    best = state.best
    return best is None or not best.verdict.met or best.cost >= cost * (1 - effort.COMPETITIVE)


def _controllers(state: State, budget: Budget) -> Proposals[None]:
    """Tune local controllers from the starts so far, from the LQG controller, and at random."""
    problem, starts = state.problem, state.entries(Start)
    if effort.affords_riccati(problem, budget) and (lqg := lqg_controller(problem.plant)):
        starts.append(Start("truncated LQG", lqg))
    last = cast(Dynamic, problem.structure).order is not None
    yield from grow(state, budget if last else budget.share(0.5), starts, restarts=True)


def _from_starts(state: State, budget: Budget) -> Proposals[None]:
    if starts := state.entries(Start):
        yield from grow(state, budget, starts, restarts=False)


def _if_none_found(state: State, budget: Budget) -> Proposals[None]:
    """The poles of a Youla controller's basis stay in the loop, and may miss a requirement."""
    if state.options.refine and not state.found:
        yield from _from_starts(state, budget)


def _refine_start(state: State, budget: Budget) -> Proposals[None]:
    if state.options.start is not None:
        yield from refine(state, budget, GIVEN, state.options.start)


CONTROLLERS = Stage("local controllers", _controllers)
FROM_STARTS = Stage("local controllers", _from_starts)
IF_NONE_FOUND = Stage("local controllers", _if_none_found, always=True)
REFINE_START = Stage("refinement of the start", _refine_start)
