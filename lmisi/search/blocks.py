"""The stages of the search for the parameters of blocks."""

import math
from typing import cast

import numpy as np

from lmisi.errors import InputError
from lmisi.goals import NormBound
from lmisi.goals.frequency import FrequencyGoal
from lmisi.linalg.scaling import balancing
from lmisi.loops.closing import IllPosedLoop, closed_loop
from lmisi.problems.problem import Candidate, Problem
from lmisi.search.stages import FINISHED, GIVEN, POLISH, RESTARTS, Search, Skip, Stage
from lmisi.structures.blocks.coordinates import Coordinates
from lmisi.structures.blocks.structure import Blocks
from lmisi.tuning.homotopy import Homotopy
from lmisi.verify.judge import stable_loops

# A matrix whose singular values span more than this is singular.
_SINGULAR = 1e-15


def stages(search: Search) -> tuple[Stage, ...]:
    """Return the stages for blocks."""
    return _STAGES


def _coordinates(search: Search) -> Coordinates:
    return cast(Coordinates, search.tuner.descent.parameters)


def _refuse_hopeless_blocks(search: Search) -> None:
    """Refuse blocks whose loop has the same fault at two unrelated sets of values."""
    descent, parameters = search.tuner.descent, _coordinates(search)
    points = parameters.typical, (parameters.typical + parameters.random(1, descent.random)) / 2
    faults = [_fault(search.problem, descent.candidate(x, "")) for x in points]
    if all(faults):
        raise InputError(faults[0])


def _fault(problem: Problem, candidate: Candidate) -> str | None:
    for plant in problem.plants:
        try:
            loop = closed_loop(plant, candidate.K)
        except IllPosedLoop:
            return None
        goals = () if plant.discrete else (*problem.objective, *problem.requirements)
        for goal in (each for each in goals if isinstance(each, NormBound) and each.norm == "h2"):
            if loop.select(goal.rows, goal.columns).D.any():
                return (
                    "controller: these blocks leave a direct path from w to z, so the H2 norm is "
                    'infinite; multiply them by Lowpass(), or use "hinf"'
                )
        motion = loop.A - plant.discrete * np.eye(loop.order)
        d = balancing(motion)
        sizes = np.linalg.svd(motion * d / d[:, None], compute_uv=False)
        if sizes[-1] <= _SINGULAR * sizes[0]:
            return (
                f"controller: the loop keeps a pole at {int(plant.discrete)} whatever the values "
                "of these blocks. Either they have more integrators than the plant's steady-state "
                "gain can drive, or the plant has an integrator that they do not feed back, as "
                "through a Washout. If the plant's mode is harmless, use without_hidden_modes"
            )
    return None


def _given(search: Search) -> None:
    """Judge the user's start, so that no result can be worse, and descend from it."""
    tuner, values = search.tuner, cast(Blocks, search.problem.structure).values
    K = search.options.start
    x = _coordinates(search).point(values) if K is None else tuner.descent.nearest(K)
    search.attempt(GIVEN, lambda: tuner.descent.candidate(x, GIVEN))
    tuner.descend(GIVEN, x)


def _from_small_gains(search: Search) -> None:
    """Stabilise the loop from small gains, see that the goals are within reach, and descend."""
    tuner, parameters = search.tuner, _coordinates(search)
    x = tuner.stabilised(parameters.point([None] * parameters.size), Homotopy(1, short=True))
    if x is not None:
        _refuse_infinite_goals(search.problem, tuner.descent.candidate(x, ""))
        tuner.descend("small gains", x)


def _refuse_infinite_goals(problem: Problem, candidate: Candidate) -> None:
    """A gain that is unbounded against its limit comes from the blocks' form, not their values."""
    loops = stable_loops(problem, candidate.K)
    for name, goals in (("objective", problem.objective), ("require", problem.requirements)):
        for goal in goals if loops else ():
            limited = isinstance(goal, FrequencyGoal) and not goal.at_least
            if limited and goal.margin(loops or []).value == math.inf:
                raise InputError(
                    f"{name}: no values of these blocks can meet {goal}, since its limit vanishes "
                    "where the loop's gain does not. At zero frequency that needs an integrator "
                    "on each loop, as in PI(); at high frequency, a factor Lowpass(). Or give the "
                    "limit a floor, or a band"
                )


def _has_start(search: Search) -> bool:
    return bool(cast(Blocks, search.problem.structure).values) or search.options.start is not None


_STAGES = (
    Stage("the blocks' form", _refuse_hopeless_blocks),
    Stage(GIVEN, _given, (Skip(lambda search: not _has_start(search)),)),
    Stage("small gains", _from_small_gains, (FINISHED,)),
    RESTARTS,
    POLISH,
)
