"""The stages of the search for a static gain."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from lmisi.arguments import Array
from lmisi.centralised.starts import lqr_on_measurements
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.patterns import Pattern
from lmisi.patterns.coarsening import coarser_patterns
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.problems.feedthrough import cuts, direct_gains
from lmisi.problems.problem import Candidate
from lmisi.search.choice import CUT_GAIN
from lmisi.search.convex import NAMES, back_end, convex_part, convex_step
from lmisi.search.stages import (
    FINISHED,
    POLISH,
    REFINE_START,
    RESTARTS,
    UNREFINED,
    Search,
    Skip,
    Stage,
)
from lmisi.tuning.homotopy import Homotopy

# In nominal seconds: a convex step this quick goes first, and one this slow is left out once
# nothing is to be gained.
_QUICK, _SLOW = 0.5, 5.0
_SI_SECONDS: WeakKeyDictionary[Search, float] = WeakKeyDictionary()


def stages(search: Search) -> tuple[Stage, ...]:
    """Return the stages for a static gain."""
    problem, method = search.problem, search.options.method
    if method != "auto":
        return REFINE_START, Stage(NAMES[method], partial(_convex, method=method))
    if len(cuts(problem)) > 1 and search.options.restriction is None:
        return (Stage("each cut", _each_cut),)
    # Under sensor noise an H2 norm often leaves only one gain, which any descent projects on.
    return (_HOMOTOPY,) if direct_gains(problem).only_base and search.refines else _AUTO


def _convex(search: Search, method: str = "si", **step: Any) -> bool:
    """Take a convex step and descend from it. Return whether it gave a controller."""
    found = convex_step(search, method, **step)
    if found is not None and search.refines and not search.finished:
        search.tuner.explore(found.candidate.origin, found.candidate.K)
    return found is not None


def _seconds(search: Search, restriction: Restriction, method: str = "si") -> float:
    part = convex_part(search.problem)
    return float(back_end(part).estimated_seconds(part, restriction, slack=method == "slack"))


def _si_seconds(search: Search) -> float:
    if search not in _SI_SECONDS:
        restriction = search.options.restriction or restrict(search.problem.S)
        _SI_SECONDS[search] = _seconds(search, restriction)
    return _SI_SECONDS[search]


def _si_goes_first(search: Search) -> bool:
    problem = search.problem
    # The output-feedback LMI proves stability with any margin at all, so descent does better.
    weak = problem.only_stability and not problem.plant.is_state_feedback and search.refines
    return search.options.shapes_convex_step or (not weak and _si_seconds(search) <= _QUICK)


def _si_is_pointless(search: Search) -> bool:
    return search.finished and (search.problem.only_stability or _si_seconds(search) > _SLOW)


def _lqr(search: Search) -> Array | None:
    plant = search.problem.plant
    return lqr_on_measurements(plant) if search.affords(20) else None


def _truncated_lqr(search: Search, origin: str = "truncated LQR") -> None:
    if (gain := _lqr(search)) is not None:
        K = System.gain(gain * np.asarray(search.problem.S), search.problem.plant.dt)
        # The judge copes with loops that are too ill-conditioned for descent.
        if not (search.refines and search.tuner.descend(origin, K)):
            search.attempt(origin, lambda: Candidate(K, origin))


def _from_zero(search: Search) -> None:
    zero = System.gain(np.zeros(search.problem.S.shape))
    search.tuner.descend("the shift homotopy", zero, Homotopy())


def _other_restrictions(search: Search) -> None:
    """Try slack LMIs and coarser patterns, for a bound where SI gave none, or for a lower one."""
    spent = allowed = 0.0
    for method, restriction, name in _alternatives(search):
        try:
            seconds = _seconds(search, restriction, method)
        except InputError:
            continue
        allowed = allowed or (_QUICK if search.refines and search.found else max(2, 4 * seconds))
        if spent + seconds <= min(allowed, spent + search.budget.remaining / 2):
            spent += max(seconds, 0.05)
            solved = _convex(search, method, share=0.6, restriction=restriction, name=name)
            if (solved and search.refines) or search.finished:
                return


def _alternatives(search: Search) -> Iterator[tuple[str, Restriction, str]]:
    S = search.problem.S
    yield "slack", restrict(S), NAMES["slack"]
    lqr = _lqr(search)
    for T in islice(coarser_patterns(S, None if lqr is None else np.abs(lqr)), 8):
        if search.budget.expired:
            return
        yield "si", restrict(S, T), f"SI on {T.nnz} of the {S.nnz} links"


def _each_cut(search: Search) -> None:
    """Search each of the patterns on which no sensor noise passes straight to z."""
    patterns = cuts(search.problem)
    for k, S in enumerate(patterns):
        problem, share = search.problem.restructured(S=Pattern(S)), 1 / (len(patterns) - k)
        with search.branch(problem, search.options, f"cut {k + 1}", share) as branch:
            branch.run(stages(branch))


_SI_FIRST, _SI_LATER = Skip(_si_goes_first), Skip(lambda s: not _si_goes_first(s))
_TOO_SLOW = Skip(
    lambda s: s.found and _si_seconds(s) > s.budget.remaining, "it would not finish in time"
)
_POINTLESS = Skip(_si_is_pointless, "nothing is left to gain")
_NO_CHOICE = Skip(lambda s: s.options.restriction or not s.problem.plant.is_state_feedback)
_SI_SERVED = Skip(lambda s: s.refines and any(each.candidate.restriction for each in s.guides))
# A search without restarts only follows a start, as in the later rounds for a family.
_WARM = Skip(lambda s: s.found and not s.options.persistence)

_HOMOTOPY = Stage("the shift homotopy", _from_zero, (UNREFINED, FINISHED, _WARM))
_AUTO = (
    REFINE_START,
    Stage(NAMES["si"], partial(_convex, share=0.7), (_SI_LATER,)),
    Stage("truncated LQR", _truncated_lqr, (FINISHED, _WARM)),
    _HOMOTOPY,
    Stage("polish", lambda search: search.tuner.polish(early=True), (UNREFINED, _SI_FIRST)),
    Stage(NAMES["si"], partial(_convex, share=0.8), (_SI_FIRST, _TOO_SLOW, _POINTLESS)),
    Stage("other restrictions", _other_restrictions, (_NO_CHOICE, _SI_SERVED, FINISHED)),
    RESTARTS,
    POLISH,
    CUT_GAIN,
)
