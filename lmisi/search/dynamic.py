"""The stages of the search for a dynamic controller. The cheap ones go first."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lmisi.budget import Budget
from lmisi.errors import InputError
from lmisi.goals import Tracking
from lmisi.linalg.system import System
from lmisi.patterns import is_quadratically_invariant, structure
from lmisi.problems.problem import Candidate, Problem
from lmisi.search import blocks, dk, groups, local
from lmisi.search.choice import CHOOSE
from lmisi.search.convex import NAMES, back_end, convex_step
from lmisi.search.history import LITTLE, Judged
from lmisi.search.options import Options
from lmisi.search.riccati import MIXED_SENSITIVITY, RICCATI
from lmisi.search.stages import GIVEN, UNREFINED, Search, Skip, Stage
from lmisi.structures.blocks.library import PI
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.dynamic import Dynamic
from lmisi.systems.plant import channel

# Up to so many states, a Youla step that is exact goes before descent.
_SMALL = 30
# Up to so many states times links, a Youla step is quick enough to run for its bound alone.
_TINY = 100
# With time for so many Schur forms of the plant, the first controller is sure to come in time.
_AMPLE = 1000
# Up to so many links, tuning a PI on each is a quick start.
_MOST_PI_LINKS = 30


def stages(search: Search) -> tuple[Stage, ...]:
    """Return the stages for a dynamic controller."""
    if (order := local.wanted(search).order) is not None:
        return tuple(_fixed_order(search, order))
    if search.options.method != "auto":
        return _NAMED_METHOD
    if len(search.problem.plants) == 1:
        return tuple(_auto(search))
    tuned = (_STATIC, _LOCAL) if _static_goes_first(search) else (_LOCAL, _STATIC_LATER)
    return _START, MIXED_SENSITIVITY, _PI, *tuned, _GUIDED, CHOOSE


def _auto(search: Search) -> Iterator[Stage]:
    """Yield the stages of "auto" for one plant. The convex steps go before descent or after it."""
    riccati_first = not (search.problem.only_stability and search.refines)
    youla_first, static_first = _youla_goes_first(search), _static_goes_first(search)
    unpatterned = dk.uses_riccati(search)
    yield _NO_CONTROL
    if riccati_first:
        yield RICCATI.skipped(dk.LEADS)
    yield from (_GROUPS, _START)
    if youla_first:
        yield _YOULA
    if youla_first or unpatterned:
        yield dk.D_K
    if static_first:
        yield _STATIC
    if not riccati_first:
        yield RICCATI.skipped(_DONE)
    if not unpatterned:
        yield dk.GUIDE.skipped(UNREFINED)
    yield from (MIXED_SENSITIVITY, _PI, _LOCAL)
    if not static_first:
        yield _STATIC_LATER
    if not youla_first:
        yield _GUIDED._replace(share=0.4)
        yield _YOULA.skipped(Skip(_little_is_left, "too little is left to gain"))
    if not (youla_first or unpatterned):
        yield dk.D_K.skipped(Skip(lambda s: s.found and not _is_tiny(s)))
    yield from (_GUIDED, _LOWER_ORDER, CHOOSE)


def _fixed_order(search: Search, order: int) -> Iterator[Stage]:
    """Yield the stages for local controllers of a given order. A convex step is only a start."""
    named, static = search.options.method != "auto", _STATIC._replace(share=1.0, unless=())
    if named or search.options.shapes_convex_step:
        yield Stage("the Youla step", _youla_as_guide)
    if named:
        yield from (_GUIDED,) if order else (static.skipped(_UNGUIDED), _GUIDED)
    elif order:
        yield from (MIXED_SENSITIVITY, _PI, dk.GUIDE, _STATIC.skipped(dk.HAS_LED))
        yield from (_LOCAL._replace(share=1.0), CHOOSE)
    else:
        yield from (static, CHOOSE)


def youla_on_request(problem: Problem, budget: Budget) -> Candidate | None:
    """Return the Youla step's controller, for a problem on which "auto" may run that step."""
    wanted = problem.structure
    if not isinstance(wanted, Dynamic) or wanted.order is not None or problem.plants[1:]:
        return None
    search = Search(problem, Options(refine=False), budget)
    found = convex_step(search, "si") or convex_step(search, "qi-subset")
    return found.candidate if found else None


def _youla_goes_first(search: Search) -> bool:
    """Under QI the Youla step is optimal. Otherwise descent is quicker, and mostly better."""
    problem, plant = search.problem, search.problem.plant
    if search.options.shapes_convex_step or not search.refines:
        return True
    if plant.n > _SMALL or problem.only_stability:
        return False
    return is_quadratically_invariant(problem.S, structure(channel(plant)))


def _is_tiny(search: Search) -> bool:
    return search.problem.plant.n * search.problem.S.nnz <= _TINY


def _little_is_left(search: Search) -> bool:
    if search.problem.only_stability:
        return search.found
    return search.is_within(LITTLE) and not _is_tiny(search)


def _youla(search: Search, method: str | None = None, **step: Any) -> Judged | None:
    found = convex_step(search, method or search.options.method, **step)
    if found is not None and not found.candidate.exact:
        local.extend(search, found)
    return found


def _restrictions(search: Search) -> None:
    """Solve SI, and where that is not exact the QI subset and other choices of Γ."""
    for_bound = _is_tiny(search) or search.options.shapes_convex_step
    found = _youla(search, "si", share=0.9, to_beat=None if for_bound else _to_beat(search))
    if (found and found.candidate.exact) or search.options.restriction or local.is_done(search):
        return
    _youla(search, "qi-subset", share=0.7, to_beat=_to_beat(search))
    for name, restriction in back_end(search.problem).gamma_choices(search.problem):
        if not local.is_done(search):
            convex_step(search, "si", 0.5, restriction, name, _to_beat(search))


def _to_beat(search: Search) -> float | None:
    """Return the cost above which a Youla step is useless, even as a start for descent."""
    if search.best is None or not search.found or search.problem.norm is None:
        return None
    return search.best.cost * (1 + local.CLOSE * search.refines)


def _youla_as_guide(search: Search) -> None:
    """Solve a restriction without the limit on the order, as a start for descent."""
    method = "si" if search.options.method == "auto" else search.options.method
    with search.branch(search.problem.restructured(order=None), search.options) as branch:
        convex_step(branch, method, share=0.5)
    search.guides += branch.guides


def _pi_as_guide(search: Search) -> None:
    """Tune a PI on each link. Descent over free states seldom finds an integrator by itself."""
    problem, options = search.problem, Options(seed=search.options.seed, persistence=0)
    with suppress(InputError):  # The plant may have no use for so many integrators.
        loops = Blocks(problem.S, PI(), delays=problem.delays).resolved(problem.plants)
        with search.branch(replace(problem, structure=loops), options, "PI", share=0.2) as branch:
            branch.run(blocks.stages(branch))
        if (best := branch.best) is not None:
            search.guides.append(best._replace(candidate=Candidate(best.candidate.K, "PI loops")))


def _wants_integrators(search: Search) -> bool:
    goals = *search.problem.objective, *search.problem.requirements
    few = search.problem.S.nnz <= _MOST_PI_LINKS
    return few and any(isinstance(goal, Tracking) and goal.offset < 1 for goal in goals)


def _no_control(search: Search, origin: str = "no control") -> None:
    K = System.gain(np.zeros(search.problem.S.shape), search.problem.plant.dt)
    if not search.budget.expired and not search.problem.only_stability:
        search.attempt(origin, lambda: Candidate(K, origin))


def _static_goes_first(search: Search) -> bool:
    """A static gain is often enough for stability, and nearly optimal under state feedback."""
    return search.problem.only_stability or search.problem.plant.is_state_feedback


_DONE = Skip(local.is_done)
_SOLVED = Skip(lambda search: search.solved)
_UNGUIDED = Skip(lambda search: not search.guides)
_INSEPARABLE = Skip(
    lambda s: s.options.shapes_convex_step or not (s.problem.norm or s.problem.only_stability)
)

_START = Stage(GIVEN, lambda s: local.extend(s, s.guides[0]), (_UNGUIDED, _SOLVED))
_GROUPS = Stage(groups.NAME, lambda s: groups.design_apart(s, stages), (_INSEPARABLE, _SOLVED))
_STATIC = Stage("a static gain", local.static_gain, (UNREFINED, _DONE), share=0.3)
_STATIC_LATER = _STATIC.skipped(Skip(_little_is_left), dk.HAS_LED)
_LOCAL = Stage("local controllers", local.from_centralised, (UNREFINED, _DONE), share=0.5)
_GUIDED = Stage("local controllers", local.from_guides, (UNREFINED, _DONE))
_PI = Stage("PI", _pi_as_guide, (UNREFINED, _DONE, Skip(lambda s: not _wants_integrators(s))))
_LOWER_ORDER = Stage("a lower order", local.imitate_best, (UNREFINED, _SOLVED))
# Under a short time limit the open loop may be all that can be verified.
_NO_CONTROL = Stage("no control", _no_control, (Skip(lambda search: search.affords(_AMPLE)),))
_YOULA = Stage(NAMES["si"], _restrictions, (_SOLVED, dk.LEADS))
# The poles of a Youla controller's basis stay in the loop. If they miss a requirement, local
# controllers that imitate it take its place.
_NAMED_METHOD = (
    _START,
    Stage("the Youla step", _youla, (dk.LEADS,)),
    dk.D_K,
    _GUIDED.skipped(Skip(lambda search: search.found)),
)
