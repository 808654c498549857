"""The stages of the search for the parameters of blocks."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from lmisi.errors import InputError
from lmisi.goals import NormBound
from lmisi.goals.frequency import FrequencyGoal
from lmisi.linalg.scaling import balancing
from lmisi.linalg.system import System, block_diagonal
from lmisi.loops.closing import IllPosedLoop, closed_loop, unstacked
from lmisi.patterns import Pattern
from lmisi.patterns.restriction import restrict
from lmisi.problems.problem import Candidate, Problem
from lmisi.search.convex import NAMES, back_end, convex_part, convex_step
from lmisi.search.options import Options
from lmisi.search.stages import FINISHED, GIVEN, POLISH, RESTARTS, Search, Skip, Stage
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
# The SI step is a start only up to so many states, and so many nominal seconds.
_MOST_SI_STATES, _QUICK = 100, 1.0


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
    x = _coordinates(search).point(values)
    search.attempt(GIVEN, lambda: tuner.descent.candidate(x, GIVEN))
    tuner.refine(GIVEN, x)


def _from_si(search: Search) -> None:
    """Solve SI for the static gain on the signals that the blocks' gains multiply, and descend."""
    problem, size = search.problem, _coordinates(search).size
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
    if back_end(part).estimated_seconds(part, restrict(part.S)) <= _QUICK:
        inner = Search(part, Options(refine=False), search.budget)
        found = convex_step(inner, "si", share=0.3)
        search.steps += [
            replace(step, name=f"as a static gain / {step.name}") for step in inner.steps
        ]
        if found is not None:
            search.tuner.descend(NAMES["si"], found.candidate.K @ filters)


def _filtered(plant: Plant, filters: System) -> Plant:
    """Return the plant that measures the filters' outputs."""
    after = block_diagonal([System.gain(np.eye(plant.nz), plant.dt), filters])
    return Plant(**split(after @ whole(plant), plant.nz, plant.nw), dt=plant.dt)


def _si_suits(search: Search) -> bool:
    """Without the state, SI gives only a weak start, so it is then the last resort."""
    blocks, plant, parameters = (
        cast(Blocks, search.problem.structure),
        search.problem.plant,
        _coordinates(search),
    )
    static = (
        parameters.size and parameters.linear and blocks.delays is None and blocks.times is None
    )
    return bool(
        static and plant.n <= _MOST_SI_STATES and (plant.is_state_feedback or not search.best)
    )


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


_STAGES = (
    Stage("the blocks' form", _refuse_hopeless_blocks),
    Stage(GIVEN, _given, (Skip(lambda search: not cast(Blocks, search.problem.structure).values),)),
    Stage("small gains", _from_small_gains, (FINISHED,)),
    Stage(NAMES["si"], _from_si, (FINISHED, Skip(lambda search: not _si_suits(search)))),
    RESTARTS,
    POLISH,
)
