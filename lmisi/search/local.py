"""The stages that tune one small controller for each input."""

from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import numpy as np

from lmisi.centralised.starts import lqg_controller
from lmisi.linalg.system import System
from lmisi.patterns import Pattern
from lmisi.problems.problem import Candidate
from lmisi.search import static
from lmisi.search.history import LITTLE, NEAR, Judged
from lmisi.search.multistart import MultiStart
from lmisi.search.options import Options
from lmisi.search.stages import GIVEN, Search
from lmisi.structures.dynamic import Dynamic
from lmisi.structures.gain import StaticGain
from lmisi.verify.record import proven_bound

# The orders for each input that are tried, up to a closed loop of so many states.
_ORDERS, _MOST_TUNED_STATES = (1, 2, 4), 250
# More states must lower the cost by this share.
_WORTH = 1e-4
# A controller within this share of the best may still overtake it.
CLOSE = 0.1
# The share of the usual restarts for a static gain, where it is unlikely to be the answer.
_BRIEF = 0.1


def wanted(search: Search) -> Dynamic:
    return cast(Dynamic, search.problem.structure)


def _is_optimal(search: Search) -> bool:
    """Whether a convex step has settled on the optimum over all of S, in a basis of its choice."""
    found, options = search.convex, search.options
    free = options.terms is None and options.pole is None
    if found is None or not found.candidate.exact or not free:
        return False
    if found.candidate.settled:
        return True
    # The basis also stops growing when it meets the lower bound.
    floor = proven_bound(search.problem, search.budget.share(0.2))
    return floor is not None and found.cost <= floor.value * (1 + 2 * NEAR)


def is_done(search: Search) -> bool:
    """Whether the search is finished, or what is left of an H∞ cost would be given up again."""
    smooth = all(goal.smooth for goal in search.problem.objective)
    return search.finished or (not smooth and search.is_within(NEAR))


def extend(search: Search, base: Judged) -> None:
    """Tune one more state for each input, in parallel with a controller, on every link of S."""
    K, plant = base.candidate.K, search.problem.plant
    small = plant.n + K.order + plant.m <= _MOST_TUNED_STATES
    if search.refines and small and base.verdict.met and not is_done(search):
        beside = replace(wanted(search), order=1, base=K)
        tuner = MultiStart(search, search.options.seed, beside, ", order +1", _WORTH)
        # The order is high and the prize small, so the run is brief.
        found = tuner.descend(base.candidate.origin, System.gain(0 * K.D, K.dt), seconds=0.3)
        if found is not None and found.beats(base, _WORTH):
            search.offer(found)


def static_gain(search: Search) -> None:
    """Search for a static gain on the links that have no delay, and keep it as a guide."""
    problem, options, S = search.problem, search.options, np.asarray(search.problem.S, dtype=bool)
    S = S if problem.delays is None else S & (problem.delays == 0)
    start = options.start if options.start is None or not options.start.order else None
    # Stability needs no restarts, since local controllers follow. Nor does a problem on which
    # dynamic controllers have done well.
    brief = problem.only_stability or _is_optimal(search) or search.is_within(CLOSE)
    persistence = _BRIEF if brief and wanted(search).order != 0 else 1.0
    options = Options(
        solver=options.solver, seed=options.seed, start=start, persistence=persistence
    )
    problem = replace(problem, structure=StaticGain(Pattern(S)))
    with search.branch(problem, options, "static") as branch:
        branch.run(static.stages(branch))
    if branch.best is not None:
        candidate = Candidate(branch.best.candidate.K, f"{branch.winner} (static)")
        search.guides.append(branch.best._replace(candidate=candidate))


def from_centralised(search: Search) -> None:
    """Tune local controllers from the user's start, the guides so far and the LQG controller."""
    models = {each.candidate.origin: each.candidate.K for each in search.guides}
    if search.options.start is not None:
        models[GIVEN] = search.options.start
    if _orders(search) and search.affords(40) and (lqg := lqg_controller(search.problem.plant)):
        models["truncated LQG"] = lqg
    _grow(search, models.items(), restarts=True)


def from_guides(search: Search) -> None:
    """Tune local controllers from the guides that have come in since they were last tuned."""
    guides = [each.candidate for each in search.guides if not each.candidate.K.order]
    guides += [
        each.candidate
        for each in search.guides
        if each.candidate.K.order and _is_close(each, search)
    ]
    if guides:
        _grow(search, [(each.origin, each.K) for each in guides], restarts=False)


def imitate_best(search: Search) -> None:
    """Look for local controllers of a lower order than a best one that is larger than the plant.

    That can pay only under a cost of which a little may be given up.
    """
    problem, best = search.problem, search.best
    if best is None or best.candidate.restriction is None or problem.norm != "hinf":
        return
    K, delayed = best.candidate.K, problem.delays is not None
    for order in _ORDERS if search.found and K.order > problem.plant.n and not delayed else ():
        if order * problem.plant.m >= K.order:
            return
        local = replace(wanted(search), order=order)
        tuner = MultiStart(search, search.options.seed, local, f", order {order}", _WORTH)
        found = tuner.descend(best.candidate.origin, K)
        if found and not best.beats(found, LITTLE):
            tuner.polish()
        if tuner.best and not best.beats(tuner.best, NEAR):
            return


def _grow(search: Search, models: Iterable[tuple[str, System]], restarts: bool) -> None:
    """Give each input more and more states while they pay. The guides are used up."""
    structure, smaller, search.guides = wanted(search), list[tuple[str, System]](), []
    for order in _orders(search):
        free = structure.order is None
        if is_done(search) or (free and order > 2 and search.is_within(LITTLE)):
            return
        before, local = search.best, replace(structure, order=order)
        tuner = MultiStart(search, search.options.seed, local, f", order {order}", _WORTH)
        # A static model has nothing to add to the controller that has grown from it.
        for origin, K in [*smaller, *(each for each in models if each[1].order or not smaller)]:
            if not is_done(search):
                tuner.descend(origin, K)
        if restarts and (order == structure.order or not search.found):
            tuner.restart(share=0.5)
        if tuner.best is None:
            continue
        if _is_close(tuner.best, search) and not (free and is_done(search)):
            tuner.polish()
        smaller = [(tuner.best.candidate.origin, tuner.best.candidate.K)]
        stalled = search.best and search.found and not search.best.beats(before, NEAR)
        if stalled and free and (order > 1 or (order and not _is_close(tuner.best, search))):
            return


def _orders(search: Search) -> list[int]:
    structure, plant = wanted(search), search.problem.plant
    if structure.order is not None:
        return sorted({k for k in (*_ORDERS, structure.order) if 0 < k <= structure.order})
    if _is_optimal(search):
        return []
    orders = [k for k in _ORDERS if k == 1 or plant.n + k * plant.m <= _MOST_TUNED_STATES]
    return orders if structure.delays is None else [0, *orders]


def _is_close(found: Judged, search: Search) -> bool:
    return search.best is None or not search.found or not search.best.beats(found, CLOSE)
