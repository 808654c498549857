"""The stages of the search for a dynamic controller."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from lmisi.centralised.starts import lqg_controller
from lmisi.linalg.system import System
from lmisi.patterns import Pattern, is_quadratically_invariant, structure
from lmisi.problems.problem import Candidate
from lmisi.search import static
from lmisi.search.convex import NAMES, back_end, convex_step
from lmisi.search.history import Judged
from lmisi.search.multistart import MultiStart
from lmisi.search.options import Options
from lmisi.search.stages import FINISHED, GIVEN, UNREFINED, Search, Skip, Stage
from lmisi.structures.dynamic import Dynamic
from lmisi.structures.gain import StaticGain
from lmisi.systems.plant import channel

# The orders for each input that are tried, up to a closed loop of so many states.
_ORDERS, _MOST_TUNED_STATES = (1, 2, 4), 250
# Up to so many states, a Youla step is quick enough to run for its bound alone.
_SMALL = 30
# More states must lower the cost by this share.
_WORTH = 1e-4


def stages(search: Search) -> tuple[Stage, ...]:
    """Return the stages for a dynamic controller."""
    if _wanted(search).order is not None:
        return _FIXED_ORDER
    if search.options.method != "auto":
        return _NAMED_METHOD
    if len(search.problem.plants) > 1:
        return _EXTEND_START, _LOCAL
    return _YOULA_FIRST if _youla_goes_first(search) else _LOCAL_FIRST


def _wanted(search: Search) -> Dynamic:
    return cast(Dynamic, search.problem.structure)


def _youla_goes_first(search: Search) -> bool:
    """Under QI the Youla step is optimal. Otherwise descent is quicker, and mostly better."""
    problem, plant = search.problem, search.problem.plant
    if search.options.shapes_convex_step or not search.refines:
        return True
    if plant.n > _SMALL:
        return problem.norm == "h2" and problem.S.nnz == plant.m * plant.p
    return problem.only_stability or is_quadratically_invariant(
        problem.S, structure(channel(plant))
    )


def _youla(search: Search, method: str | None = None, share: float = 1.0) -> Judged | None:
    found = convex_step(search, method or search.options.method, share)
    if found is not None and not found.candidate.exact:
        _extend(search, found)
    return found


def _restrictions(search: Search) -> None:
    """Solve SI, and where that is not exact the QI subset and other choices of Γ."""
    found = _youla(search, "si", share=0.9)
    if (found and found.candidate.exact) or search.options.restriction or search.finished:
        return
    _youla(search, "qi-subset", share=0.7)
    problem = search.problem
    for name, restriction in () if search.finished else back_end(problem).gamma_choices(problem):
        convex_step(search, "si", 0.5, restriction, name)


def _extend(search: Search, base: Judged) -> None:
    """Tune one more state for each input, in parallel with a controller, on every link of S."""
    K, plant = base.candidate.K, search.problem.plant
    small = plant.n + K.order + plant.m <= _MOST_TUNED_STATES
    if search.refines and small and base.verdict.met and not search.finished:
        beside = replace(_wanted(search), order=1, base=K)
        tuner = MultiStart(search, search.options.seed, beside, ", order +1", _WORTH)
        # The order is high and the prize small, so the run is brief.
        found = tuner.descend(base.candidate.origin, System.gain(0 * K.D, K.dt), seconds=0.3)
        if found is not None and found.beats(base, _WORTH):
            search.offer(found)


def _youla_as_guide(search: Search) -> None:
    """Solve a restriction without the limit on the order, as a start for descent."""
    method = "si" if search.options.method == "auto" else search.options.method
    with search.branch(search.problem.restructured(order=None), search.options) as branch:
        convex_step(branch, method, share=0.5)
    search.guides += branch.guides


def _is_optimal(found: Judged | None) -> bool:
    return bool(found and found.candidate.exact and found.candidate.settled and found.verdict.met)


def _is_close(found: Judged, search: Search) -> bool:
    return search.best is None or not search.best.beats(found, 0.1)


def _orders(search: Search) -> list[int]:
    wanted, plant = _wanted(search), search.problem.plant
    if wanted.order is not None:
        return sorted({k for k in (*_ORDERS, wanted.order) if 0 < k <= wanted.order})
    if any(map(_is_optimal, search.guides)):
        return []
    orders = [k for k in _ORDERS if k == 1 or plant.n + k * plant.m <= _MOST_TUNED_STATES]
    return orders if wanted.delays is None else [0, *orders]


def _static_gain(search: Search, share: float) -> Candidate | None:
    """Search for a static gain on the links that have no delay."""
    problem, options = search.problem, search.options
    S = (
        problem.S
        if problem.delays is None
        else Pattern(np.asarray(problem.S) & (problem.delays == 0))
    )
    # Against the global optimum a static gain can win only by the tolerance of the basis.
    persistence = 0.1 if _is_optimal(search.convex) else 1.0
    start = options.start if options.start is None or not options.start.order else None
    options = Options(
        solver=options.solver, seed=options.seed, start=start, persistence=persistence
    )
    problem = replace(problem, structure=StaticGain(S))
    with search.branch(problem, options, "static", share) as branch:
        branch.run(static.stages(branch))
    return branch.best and Candidate(branch.best.candidate.K, f"{branch.winner} (static)")


def _local_controllers(search: Search, afresh: bool = True) -> None:
    """Give each input more and more states while they pay, starting from the guides.

    `afresh` adds the starts that need no guide: the best static gain, LQG and random ones.
    """
    wanted, orders, smaller = _wanted(search), _orders(search), None
    guides = [
        each for each in search.guides if afresh or not search.found or _is_close(each, search)
    ]
    models = {each.candidate.origin: each.candidate.K for each in guides}
    if afresh and search.options.start is not None:
        models[GIVEN] = search.options.start
    if afresh:
        smaller = _static_gain(search, share=0.4 if orders else 1.0)
    if afresh and orders and not search.finished and search.affords(40):
        lqg = lqg_controller(search.problem.plant)
        models |= {} if lqg is None else {"truncated LQG": lqg}
    for order in orders if models or afresh else ():
        if search.finished:
            return
        before, local = search.best, replace(wanted, order=order)
        tuner = MultiStart(search, search.options.seed, local, f", order {order}", _WORTH)
        for origin, K in [*([(smaller.origin, smaller.K)] if smaller else []), *models.items()]:
            tuner.descend(origin, K)
        if afresh and (order == wanted.order or not search.found):
            tuner.restart(share=0.5)
        if order == wanted.order or (tuner.best and _is_close(tuner.best, search)):
            tuner.polish()
        smaller = tuner.best.candidate if tuner.best else smaller
        stalled = search.best and search.found and not search.best.beats(before, 1e-3)
        if stalled and order > 1 and wanted.order is None:
            return


def _local_for_method(search: Search) -> None:
    if search.guides or search.options.method == "auto":
        _local_controllers(search, afresh=search.options.method == "auto" or not _orders(search))


_EXTEND_START = Stage(GIVEN, lambda s: _extend(s, s.guides[0]), (Skip(lambda s: not s.guides),))
_LOCAL = Stage("local controllers", _local_controllers, (UNREFINED, FINISHED))
_GUIDED = _LOCAL._replace(run=partial(_local_controllers, afresh=False))
_YOULA = Stage(NAMES["si"], _restrictions)
_NO_BOUND_NEEDED = Skip(
    lambda s: s.finished and (s.problem.only_stability or s.problem.plant.n > _SMALL)
)
_NO_GUIDE = Skip(lambda s: s.options.method == "auto" and not s.options.shapes_convex_step)

_YOULA_FIRST = (_EXTEND_START, _YOULA, _LOCAL)
_LOCAL_FIRST = (
    _EXTEND_START,
    _LOCAL._replace(share=0.6),
    _YOULA._replace(unless=(_NO_BOUND_NEEDED,)),
    _GUIDED,
)
# The poles of a Youla controller's basis stay in the loop. If they miss a requirement, local
# controllers that imitate it take its place.
_NAMED_METHOD = (
    _EXTEND_START,
    Stage("the Youla step", _youla),
    _GUIDED._replace(unless=(UNREFINED, Skip(lambda search: search.found))),
)
_FIXED_ORDER = (
    Stage("the Youla step", _youla_as_guide, (_NO_GUIDE,)),
    Stage("local controllers", _local_for_method, (FINISHED,)),
)
