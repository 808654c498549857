"""The Youla steps, and the simpler controllers from which a dynamic one may start."""

from dataclasses import replace

import numpy as np

from lmisi.budget import Budget, Step
from lmisi.convex.columns.solve import is_optimal
from lmisi.errors import InputError
from lmisi.goals import Tracking
from lmisi.patterns import Pattern, is_quadratically_invariant, structure
from lmisi.problems.problem import Candidate, Problem
from lmisi.search import dk, effort
from lmisi.search.convex import NAMES, convex_step
from lmisi.search.local import then_local
from lmisi.search.options import Options
from lmisi.search.riccati import is_mu_design, mu_goal
from lmisi.search.stage import Judged, Proposals, Solved, Stage, Start, State, Subsearch
from lmisi.structures.blocks.library import PI
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.gain import StaticGain
from lmisi.systems.plant import channel
from lmisi.verify.record import proven_bound


def convex_goes_first(problem: Problem, options: Options) -> bool:
    """Under QI the Youla step is optimal. Otherwise descent is quicker, and mostly better."""
    plant = problem.plant
    if options.shapes_convex_step or (mu_goal(problem) and dk.uses_riccati(problem, options)):
        return True
    if plant.n > effort.YOULA_FIRST_STATES or problem.only_stability or problem.plants[1:]:
        return False
    return is_quadratically_invariant(problem.S, structure(channel(plant)))


def _columns(state: State, budget: Budget) -> Proposals[None]:
    """Solve H2 state feedback exactly, where the columns of the closed loop separate."""
    if not (state.entries(Solved) or state.options.shapes_convex_step) and is_optimal(
        state.problem
    ):
        found = yield from convex_step(state, budget, "si")
        if found and found.candidate.exact:
            yield Solved()


def _named_method(state: State, budget: Budget) -> Proposals[None]:
    if not is_mu_design(state.problem):
        yield from convex_step(state, budget, state.options.method)


def _youla(state: State, budget: Budget) -> Proposals[None]:
    """Solve SI, and where that is not exact the QI subset and other choices of Γ."""
    from lmisi.convex.youla.solve import gamma_choices

    problem, options = state.problem, state.options
    if state.entries(Solved) or problem.plants[1:] or is_mu_design(problem):
        return
    if problem.plant.dead_time and state.convex:
        return  # The Riccati equations have solved the same approximation.
    to_beat = None if options.shapes_convex_step else _to_beat(state)
    found = yield from convex_step(state, budget.share(effort.MAJOR_SHARE), "si", to_beat=to_beat)
    if found and found.candidate.exact:
        if _is_optimal(state, budget, found):
            yield Solved()
    elif not (options.restriction or state.done):
        yield from convex_step(
            state, budget.share(effort.MAJOR_SHARE), "qi-subset", to_beat=_to_beat(state)
        )
        for name, chosen in gamma_choices(problem):
            if not state.done:
                yield from convex_step(
                    state, budget.share(0.5), "si", chosen, name, _to_beat(state)
                )


def _any_youla(state: State, budget: Budget) -> Proposals[None]:
    if not (yield from convex_step(state, budget, "si")):
        yield from convex_step(state, budget, "qi-subset")


def _is_optimal(state: State, budget: Budget, exact: Judged) -> bool:
    """Whether an exact step has converged, in a basis of its own choice."""
    if not exact.verdict.met or state.options.terms or state.options.pole is not None:
        return False
    if exact.candidate.settled:
        return True
    floor = proven_bound(state.problem, budget.share(effort.MINOR_SHARE))
    return floor is not None and exact.cost <= floor.value * (1 + 2 * effort.BACK_OFF)


def _to_beat(state: State) -> float | None:
    """Return the cost above which a Youla step is useless, even as a start for descent."""
    if (best := state.best) is None or not best.verdict.met or state.problem.norm is None:
        return None
    return best.cost * (1 + effort.COMPETITIVE * state.options.refine)


def _is_slow(problem: Problem) -> bool:
    size = problem.S.nnz * problem.plant.m * problem.plant.p
    return size > effort.SLOW_YOULA and (problem.norm != "h2" or bool(problem.requirements))


def _late_youla(state: State, budget: Budget) -> Proposals[None]:
    if state.is_within(effort.SMALL_GAP):
        yield Step(NAMES["si"], "skipped: too little is left to gain", 0)
    elif state.found and _is_slow(state.problem):
        yield Step(NAMES["si"], "skipped: it would take minutes", 0)
    else:
        yield from then_local(state, budget, _youla(state, budget))


def _late_d_k(state: State, budget: Budget) -> Proposals[None]:
    if not state.found:
        yield from then_local(state, budget, dk.D_K.run(state, budget.share(dk.D_K.share)))


def _youla_start(state: State, budget: Budget) -> Proposals[None]:
    """Solve the restriction that the user chose without the limit on the order, as a start."""
    options = state.options
    if options.method != "auto" or options.shapes_convex_step:
        options = replace(options, method=options.method.replace("auto", "si"))
        free = state.problem.restructured(order=None)
        inner = yield Subsearch("free order", free, options, budget, (NAMED_METHOD,))
        yield from inner.entries(Start)


def _static(state: State, budget: Budget) -> Proposals[None]:
    """Search for a static gain on the links that have no delay."""
    problem, options = state.problem, state.options
    final = getattr(problem.structure, "order", None) == 0
    if is_mu_design(problem) and not final and (state.found or not problem.plant.is_state_feedback):
        return
    S = np.asarray(problem.S, dtype=bool) & (problem.delays is None or problem.delays == 0)
    start = options.start if options.start is None or not options.start.order else None
    # Few restarts will do where local controllers follow for stability, or have done well already.
    brief = not final and (problem.only_stability or state.is_within(effort.COMPETITIVE))
    options = Options(
        solver=options.solver,
        seed=options.seed,
        start=start,
        persistence=effort.FEW_RESTARTS if brief else 1,
    )
    static = replace(problem, structure=StaticGain(Pattern(S)))
    inner = yield Subsearch(
        "static", static, options, budget if final else budget.share(effort.MINOR_SHARE)
    )
    if inner.best:
        candidate = Candidate(inner.best.candidate.K, f"{inner.origin} (static)")
        yield candidate
        yield Start(candidate.origin, candidate.K)


def _late_static(state: State, budget: Budget) -> Proposals[None]:
    if not state.is_within(effort.SMALL_GAP):
        yield from then_local(state, budget.share(effort.MAJOR_SHARE), _static(state, budget))


def _pi_loops(state: State, budget: Budget) -> Proposals[None]:
    """Tune a PI on each link. Descent over free states seldom finds an integrator by itself."""
    problem, goals = state.problem, (*state.problem.objective, *state.problem.requirements)
    tracks = any(isinstance(goal, Tracking) and goal.offset < 1 for goal in goals)
    if not tracks or problem.S.nnz > effort.PI_LINKS:
        return
    try:
        loops = Blocks(problem.S, PI(), delays=problem.delays).resolved(problem.plants)
    except InputError:
        return
    options = Options(seed=state.options.seed, persistence=0)
    inner = yield Subsearch("PI", replace(problem, structure=loops), options, budget)
    if inner.best:
        yield Candidate(inner.best.candidate.K, PI_LOOPS.name)
        yield Start(PI_LOOPS.name, inner.best.candidate.K)


COLUMNS = Stage("the exact columns", _columns)
NAMED_METHOD = Stage("the named method", _named_method, always=True)
YOULA = Stage("the Youla step", _youla, always=True)
ANY_YOULA = Stage("the Youla step", _any_youla)
LATE_YOULA = Stage("the Youla step", _late_youla)
LATE_D_K = Stage(dk.D_K.name, _late_d_k)
YOULA_START = Stage("the Youla step", _youla_start, share=0.5)
STATIC = Stage("a static gain", _static)
LATE_STATIC = Stage("a static gain", _late_static)
PI_LOOPS = Stage("PI loops", _pi_loops, share=effort.MINOR_SHARE)
