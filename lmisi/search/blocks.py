"""The stages of the search for the parameters of blocks."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from lmisi.budget import Budget
from lmisi.errors import InputError
from lmisi.goals import NormBound
from lmisi.goals.frequency import FrequencyGoal
from lmisi.goals.steps import StepGoal
from lmisi.linalg.scaling import balancing
from lmisi.linalg.system import System, block_diagonal
from lmisi.loops.closing import IllPosedLoop, closed_loop, unstacked
from lmisi.patterns import Pattern
from lmisi.patterns.restriction import restrict
from lmisi.problems.problem import Candidate, Problem
from lmisi.search import effort, static
from lmisi.search.convex import NAMES, convex_part, forecast_work
from lmisi.search.descent import Tuner
from lmisi.search.options import Options
from lmisi.search.stage import GIVEN, Proposals, Stage, State, Subsearch
from lmisi.structures.blocks.coordinates import Coordinates
from lmisi.structures.blocks.link import Link
from lmisi.structures.blocks.realisation import Realisation
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.gain import StaticGain
from lmisi.systems.matrices import split
from lmisi.systems.plant import Plant, whole
from lmisi.tuning.homotopy import Homotopy
from lmisi.verify.judge import stable_loops

# A matrix whose singular values span more than this is singular.
_SINGULAR = 1e-15
# Beyond this many states even the forecast of the SI step is slow.
_SI_STATES = 100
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


def _from_si(state: State, budget: Budget) -> Proposals[None]:
    """Solve SI for the static gain on the signals that the blocks' gains multiply, and descend."""
    if not _si_suits(state):
        return
    problem, size = state.problem, _coordinates(state).size
    links, plant = cast(Blocks, problem.structure).links, problem.plant
    terms = [(link, link.tuned(np.eye(size)[k].tolist())) for link in links for k in link.unknowns]
    # Up to a factor, most links filter a measurement in the same ways.
    probe = np.array([0.3 + 0.9j, 0.1 + 1.7j])
    signals: dict[tuple[int, complex], Link] = {}
    S = np.zeros((plant.m, len(terms)), bool)
    for link, block in terms:
        first, second = Link(0, 0, block).response((), probe, plant.dt)
        term = signals.setdefault(
            (link.j, np.round(first / second, 9)), Link(len(signals), link.j, block)
        )
        S[link.i, term.i] = True
    bank = Realisation(list(signals.values()), (len(signals), plant.p), (), plant.dt, {})
    filters = unstacked(bank.gain(()), bank.order, plant.dt)
    part = convex_part(replace(problem, structure=StaticGain(problem.S)))
    plants = tuple(_filtered(each, filters) for each in part.plants)
    part = replace(part, plants=plants, structure=StaticGain(Pattern(S[:, : len(signals)])))
    if forecast_work(part, restrict(part.S)) <= 2 * effort.QUICK_CONVEX:
        unrefined = Options(refine=False)
        inner = yield Subsearch(
            "as a static gain", part, unrefined, budget.share(0.5), (static.SI,)
        )
        if inner.best:
            yield from Tuner(state, budget).descend(NAMES["si"], inner.best.candidate.K @ filters)


def _filtered(plant: Plant, filters: System) -> Plant:
    """Return the plant that measures the filters' outputs."""
    after = block_diagonal([System.gain(np.eye(plant.nz), plant.dt), filters])
    return Plant(**split(after @ whole(plant), plant.nz, plant.nw), dt=plant.dt)


def _si_suits(state: State) -> bool:
    """Without the state, SI gives only a weak start, so it is then the last resort."""
    blocks, plant = cast(Blocks, state.problem.structure), state.problem.plant
    linear = _coordinates(state).size and _coordinates(state).linear
    small = plant.n <= _SI_STATES and blocks.delays is None and blocks.times is None
    return bool(linear and small and (plant.is_state_feedback or not state.best))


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
SI = Stage(NAMES["si"], _from_si)
