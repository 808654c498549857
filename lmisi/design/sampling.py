"""A continuous-time design as a digital controller, verified again on the sampled plant."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lmisi.arguments import as_choice, as_flag, as_number, dense
from lmisi.budget import Budget
from lmisi.errors import InputError, SolverFailure
from lmisi.goals import Margin
from lmisi.goals.goal import TOLERANCE
from lmisi.goals.objectives import as_goals
from lmisi.goals.sampled import MEANING, for_tuning
from lmisi.linalg.system import System
from lmisi.loops.closing import dense_system
from lmisi.numerics import guarded
from lmisi.problems.problem import Candidate, Problem
from lmisi.problems.sparse import require_probes
from lmisi.search.options import Options
from lmisi.search.outcome import search
from lmisi.structures.blocks.element import Block
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.locality import Locality
from lmisi.structures.structure import Structure
from lmisi.systems.sampling import sampled, tustin
from lmisi.verify.judge import judge
from lmisi.verify.record import Record

_METHODS = {"tustin": "Tustin's rule", "zoh": "a zero-order hold"}
# Shorter steps are tried through so many decades, while their dead times add at most these states.
_DECADES, _MOST_DELAY_STATES = 7, 300
# A requirement that is missed by less than this share changes about linearly with the step.
_SMALL_MISS = 0.03
# A time constant this many times shorter than the step is a likely cause of a failure.
_TOO_FAST = 10
_ROUNDED = "Each link's delay is rounded up to whole steps."
_FAMILY = "The family was not searched again: these are the continuous design's worst plants."


def sample(
    record: Record, dt: float, method: str, retune: bool
) -> tuple[Record | None, str | None]:
    """Return the sampled design and None, or else the nearest one and a message on what is lost."""
    dt, problem = as_number("dt", dt, above=0), record.problem
    as_choice("method", method, tuple(_METHODS))
    if problem.plant.discrete:
        raise InputError(f"sample needs a continuous-time design; this has dt={problem.plant.dt}")
    if isinstance(problem.structure, Locality):
        raise InputError("sampling does not keep a locality; design for plant.sample(dt) instead")
    if method != "tustin" and isinstance(problem.structure, Blocks):
        raise InputError('method must be "tustin" for tuned blocks, which would not stay blocks')
    require_probes("sample", problem)
    if as_flag("retune", retune):
        return _retuned(record, dt, method)
    found = _at(record, dt, method)
    if found is not None and not _lost(record, found):
        return found, None
    lost = "the loop is not stable"
    if found is not None:
        lost = "the loop misses " + "; ".join(map(str, _lost(record, found)))
    nearest = _nearest_to_working(record, found, dt, method)
    best = found or nearest
    advice = _cause(record, dt) + _advice(record, nearest, best)
    return best, f"sampled at dt={dt:g}, {lost}. {advice}"


def _retuned(record: Record, dt: float, method: str) -> tuple[Record | None, str | None]:
    """Descend from the sampled controller, and search afresh only if that is not enough."""
    problem, start = _sampled(record, dt, method)
    parts = (part for link in getattr(problem.structure, "links", ()) for part in link.block.parts)
    if any(isinstance(part, Block) for part in parts):
        raise InputError(
            "retune needs the function of each Block, which a design does not keep; call tune on "
            "plant.sample(dt), with start=design.tuned"
        )
    objective, requirements = (
        tuple(for_tuning(g, dt) for g in each) for each in (problem.objective, problem.requirements)
    )
    tuning = Problem(problem.plants, problem.structure, objective, requirements)
    K = None if isinstance(problem.structure, Blocks) else start.K
    for persistence in (0, 1):
        found, error = search(tuning, Options(start=K, persistence=persistence), budget := Budget())
        if budget.interrupted:
            raise KeyboardInterrupt
        if error is None:
            break
    if found is not None:
        problem, tuned = replace(problem, structure=found.problem.structure), found.candidate
        origin = f"{start.origin} and tuned again"
        candidate = replace(start, K=tuned.K, origin=origin, steps=tuned.steps, values=tuned.values)
        with guarded(problem.plant.n):
            found = Record(problem, candidate, judge(problem, candidate), method)
        if found.verdict.met:
            return found, None
    lost = "; ".join(map(str, found.verdict.missed)) if found else "stability"
    return (
        found,
        f"sampled at dt={dt:g} and tuned again, the loop misses {lost}. Take a shorter step.",
    )


def _cause(record: Record, dt: float) -> str:
    """Name a pole of the controller that is far too fast for the step, such as a PID's filter."""
    fastest = np.abs(np.linalg.eigvals(dense(record.candidate.K.A))).max(initial=0)
    if fastest * dt < _TOO_FAST:
        return ""
    return (
        f"The controller has a time constant of {1 / fastest:.2g}, far below the step; to raise "
        f"it, {record.problem.structure.remedies[1]}. "
    )


def _lost(record: Record, found: Record) -> list[Margin]:
    """Return the requirements that held before sampling, and no longer do."""
    pairs = zip(record.verdict.margins, found.verdict.margins, strict=True)
    return [after for before, after in pairs if before.met and not after.met]


def _nearest_to_working(
    record: Record, found: Record | None, dt: float, method: str
) -> Record | None:
    """Return the design at the longest round step that works, or else at the last stable one."""
    steps = list(_round_steps(record.problem, dt))
    for step in steps:
        if found is not None and _predicted_step(record, found) < steps[-1] / 2:
            break
        try:
            found = _at(record, step, method) or found
        except InputError:  # The step has taken the loop past a limit on its size.
            break
        if found is not None and not _lost(record, found):
            break
    return found


def _predicted_step(record: Record, found: Record) -> float:
    """Return the step at which a small miss would vanish, if slack is lost in proportion to dt."""
    pairs = zip(record.verdict.margins, found.verdict.margins, strict=True)
    shares = [
        (before.slack + TOLERANCE) / (before.slack - after.slack)
        for before, after in pairs
        if before.met and -_SMALL_MISS < after.slack < -TOLERANCE
    ]
    return found.problem.plant.dt * min(shares, default=math.inf)


def _round_steps(problem: Problem, dt: float) -> Iterator[float]:
    """Yield the steps below dt that begin with 5, 2 or 1, longest first."""
    delayed = max(sum(P.dead_time.times) if P.dead_time else 0 for P in problem.plants)
    first = math.floor(math.log10(dt))
    for exponent in range(first, first - _DECADES - 1, -1):
        steps = (float(f"{digit}e{exponent}") for digit in (5, 2, 1))
        yield from (step for step in steps if delayed / _MOST_DELAY_STATES <= step < dt)


def _advice(record: Record, nearest: Record | None, best: Record | None) -> str:
    redesign = "design again with room to spare, or design for plant.sample(dt) itself"
    if nearest is None or best is None:
        return f"No shorter step that was tried is stable either: {redesign}."
    step, kept = nearest.problem.plant.dt, best.problem.plant.dt
    finding = f"A step of dt={step:g} works; to keep the longer one,"
    if lost := _lost(record, nearest):
        finding = (
            f"A step of dt={step:g} is stable, and misses by {max(-m.slack for m in lost):.2%}. "
            "The design has too little slack for any step that can be verified, so"
        )
    return f"{finding} {redesign}. The error's `best` is the design at dt={kept:g}."


def _at(record: Record, dt: float, method: str) -> Record | None:
    """Return the design at one step, or None if its loop is not stable."""
    try:
        problem, candidate = _sampled(record, dt, method)
        with guarded(problem.plant.n):
            return Record(problem, candidate, judge(problem, candidate), method)
    except SolverFailure:
        return None


def _sampled(record: Record, dt: float, method: str) -> tuple[Problem, Candidate]:
    before, notes = record.problem, [MEANING]
    plants, dynamic = tuple(plant.sample(dt) for plant in before.plants), before.structure.dynamic
    for name, goals in (("objective", before.objective), ("require", before.requirements)):
        as_goals(name, goals, plants, dynamic)  # This refuses a band above the Nyquist frequency.
    structure: Structure = before.structure
    if isinstance(structure, Blocks) and structure.times is not None:
        structure = replace(structure, times=None, delays=np.ceil(structure.times / dt - 1e-9))
        notes.append(_ROUNDED)
    notes += [_FAMILY] * bool(before.box)
    origin = f"{record.candidate.origin}, sampled by {_METHODS[method]}"
    with guarded(plants[0].n):
        structure = structure.resolved(plants) if dynamic else structure
        K = _controller(structure, record.candidate.K, dt, method)
    candidate = Candidate(K, origin, notes=tuple(notes), values=record.candidate.values)
    return replace(before, plants=plants, structure=structure, sampled=True), candidate


def _controller(structure: Structure, K: System, dt: float, method: str) -> System:
    if isinstance(structure, Blocks) and structure.dynamic:
        return structure.controller(dt)
    if not K.order:
        return replace(K, dt=dt)
    K = dense_system(K)
    return tustin(K, dt) if method == "tustin" else sampled(K, dt)
