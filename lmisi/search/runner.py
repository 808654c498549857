"""The one loop that runs a plan. Every candidate is judged and recorded here, and nowhere else."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from lmisi.budget import Budget, Step, logger
from lmisi.errors import Error, Infeasible, InputError
from lmisi.numerics import guarded
from lmisi.problems.problem import Candidate, Problem
from lmisi.search.options import Options
from lmisi.search.plans import plan_for
from lmisi.search.stage import Attempt, Entry, Judged, Plan, Proposal, Stage, State, Subsearch
from lmisi.verify.judge import Verdict, judge


def run(problem: Problem, options: Options, budget: Budget, plan: Plan | None = None) -> State:
    """Run a plan, by default the one that suits the problem, and return the final state."""
    state = State(problem, options, budget, [])
    _run_plan(state, plan)
    return state


def _run_plan(state: State, plan: Plan | None) -> None:
    """Ctrl-C ends the budget, so that each search still hands its best to the one around it."""
    for stage in plan or plan_for(state.problem, state.options):
        try:
            if stage.always or not (state.budget.expired or state.done):
                run_stage(stage, state, state.budget.share(stage.share))
        except KeyboardInterrupt:
            state.budget.interrupt()


def run_stage(stage: Stage, state: State, budget: Budget) -> None:
    """Answer a stage's proposals until it ends. Only an InputError in it ends the search too."""
    proposals, reply, began = stage.run(state, budget), None, time.monotonic()
    try:
        with guarded(state.problem.plant.n), suppress(StopIteration):
            while True:
                reply = _answer(proposals.send(reply), state)
    except InputError:
        raise
    except Error as error:
        _record_failure(state, stage.name, error, began)


def _answer(proposal: Proposal, state: State) -> Any:
    if isinstance(proposal, Candidate):
        return _attempt(Attempt(proposal.origin, lambda: proposal), state)
    if isinstance(proposal, Attempt):
        return _attempt(proposal, state)
    if isinstance(proposal, Subsearch):
        return _subsearch(proposal, state)
    _record(state, proposal)
    return None


def _attempt(attempt: Attempt, state: State) -> Judged | None:
    name, began = attempt.name, time.monotonic()
    try:
        state.budget.report(name)
        with guarded(state.problem.plant.n):
            candidate = attempt.make()
            _record(state, *(replace(s, name=f"{name} / {s.name}") for s in candidate.steps))
            verdict = judge(state.problem, candidate)
    except KeyboardInterrupt:
        state.budget.interrupt()
        latest = attempt.latest()
        return _attempt(Attempt(name, lambda: latest), state) if latest else None
    except Error as error:
        if attempt.required and isinstance(error, InputError):
            raise
        _record_failure(state, name, error, began)
        return None
    found, outcome = Judged(candidate, verdict, attempt.refined), _summary(verdict)
    _record(state, found, Step(name, outcome, time.monotonic() - began, verdict.cost))
    logger.info("%s: %s", name, outcome)
    return found


def _subsearch(request: Subsearch, state: State) -> State:
    """Its steps and errors are recorded, but its controllers answer another problem."""
    label, options, began = request.label, request.options, time.monotonic()
    inner = State(request.problem, options, request.budget, [])
    try:
        _run_plan(inner, request.plan)
    except InputError as error:
        if options.method != "auto" or options.shapes_convex_step:
            raise
        _record_failure(state, label, error, began)
    steps = (replace(step, name=f"{label} / {step.name}") for step in inner.entries(Step))
    _record(state, *steps, *inner.entries(Error))
    return inner


def _record(state: State, *entries: Entry) -> None:
    cast(list[Entry], state.log).extend(entries)


def _record_failure(state: State, name: str, error: Error, began: float) -> None:
    kinds = {InputError: "skipped", Infeasible: "infeasible", Error: "failed"}
    word = next(word for kind, word in kinds.items() if isinstance(error, kind))
    outcome = f"{word}: {error}".split(";")[0]
    _record(state, error, Step(name, outcome, time.monotonic() - began))
    logger.info("%s: %s", name, outcome)


def _summary(verdict: Verdict) -> str:
    figures = {"cost": verdict.cost, "cost about": verdict.rough_cost, "bound": verdict.bound}
    parts = [f"{name} {value:.7g}" for name, value in figures.items() if value is not None]
    return ", ".join([*parts, *(f"misses {margin}" for margin in verdict.missed)]) or "stable"
