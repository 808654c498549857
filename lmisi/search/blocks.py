"""The stages of the search for the parameters of blocks."""

import math
from typing import cast

import numpy as np

from lmisi.budget import Budget
from lmisi.errors import InputError
from lmisi.goals import NormBound
from lmisi.goals.frequency import FrequencyGoal
from lmisi.goals.steps import StepGoal
from lmisi.linalg.scaling import balancing
from lmisi.loops.closing import IllPosedLoop, closed_loop
from lmisi.problems.problem import Candidate, Problem
from lmisi.search.descent import Tuner
from lmisi.search.stage import GIVEN, Proposals, Stage, State
from lmisi.structures.blocks.coordinates import Coordinates
from lmisi.structures.blocks.structure import Blocks
from lmisi.tuning.homotopy import Homotopy
from lmisi.verify.judge import stable_loops

# A matrix whose singular values span more than this is singular.
_SINGULAR = 1e-15
# The starts from the best gains times random factors. Half reach the best optimum (step_goals).
_RESCALINGS = 6


def _coordinates(state: State) -> Coordinates:
    return cast(Coordinates, state.descent.parameters)


def _refuse_hopeless_blocks(state: State, budget: Budget) -> Proposals[None]:
    """Refuse blocks whose loop has the same fault at two unrelated sets of values."""
    descent, parameters = state.descent, _coordinates(state)
    points = parameters.typical, (parameters.typical + parameters.random(1, descent.random)) / 2
    for x in points:
        if budget.expired or not (fault := _fault(state.problem, descent.candidate(x, ""))):
            break
    else:
        raise InputError(fault)
    yield from ()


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


def _given(state: State, budget: Budget) -> Proposals[None]:
    """Judge the user's start, so that no result can be worse, and descend from it."""
    if values := cast(Blocks, state.problem.structure).values:
        x = _coordinates(state).point(values)
        yield state.descent.candidate(x, GIVEN)
        yield from Tuner(state, budget).refine(GIVEN, x)


def _from_small_gains(state: State, budget: Budget) -> Proposals[None]:
    """Stabilise the loop from small gains, see that the goals are within reach, and descend."""
    tuner, parameters = Tuner(state, budget), _coordinates(state)
    x = tuner.stabilised(parameters.point([None] * parameters.size), Homotopy(1, short=True))
    if x is not None:
        _refuse_infinite_goals(state.problem, tuner.descent.candidate(x, ""))
        yield from tuner.descend(SMALL_GAINS.name, x)
    # Step responses have a local optimum for each choice of the loops that are to be fast.
    steps = any(isinstance(goal, StepGoal) for goal in state.problem.objective)
    for count in range(_RESCALINGS if steps and state.problem.S.nnz > 1 else 0):
        if tuner.best and not (budget.expired or state.done):
            x, descent = parameters.point(tuner.best.candidate.values), tuner.descent
            x = x * np.exp(descent.random.normal(size=x.size))
            lower = (descent.inside(x / 2**k) for k in range(1, 6))
            if (x := next((y for y in lower if descent.merit(y).start), None)) is not None:
                yield from tuner.descend(f"rescaled gains {count + 1}", x)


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


FORM = Stage("the blocks' form", _refuse_hopeless_blocks)
GIVEN_VALUES = Stage(GIVEN, _given, always=True)
SMALL_GAINS = Stage("small gains", _from_small_gains)
