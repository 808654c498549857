"""The choice among the lower bounds."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lmisi.arguments import Array, dense
from lmisi.budget import Budget
from lmisi.centralised.transforms import balanced_plant, dual, select, without_feedthrough
from lmisi.problems.problem import Problem
from lmisi.systems.plant import Plant
from lmisi.verify.bounds import h2, hinf, information

# A bound with a longer reason must beat the plain one by this much to be the one reported.
LEAST_GAIN = 1e-7


@dataclass(frozen=True)
class LowerBound:
    """No controller on S, static or dynamic, costs less than `value`. `reason` says why."""

    value: float
    reason: str


def lower_bound(problem: Problem, budget: Budget, tight: bool = True) -> LowerBound | None:
    """Return the best bound that can be proven in the time, or None if there is none above 0.

    With `tight=False` only the centralised optimum is bounded. Requirements are left out, which
    can only lower the optimum.
    """
    if problem.norm is None:
        return None
    best = None
    for plant in problem.plants:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for value, reason in _bounds(problem, plant, own := budget.share(1), tight):
                reason = "a weaker bound, cut short by the time limit" if own.cut_short else reason
                if (best.value * (1 + LEAST_GAIN) if best else 0) < value < math.inf:
                    several = ", on the worst plant" if len(problem.plants) > 1 else ""
                    best = LowerBound(float(value), reason + several)
    return best


def _bounds(
    problem: Problem, plant: Plant, budget: Budget, tight: bool
) -> Iterator[tuple[float, str]]:
    S = np.asarray(problem.S)
    used, read = S.sum(axis=1) > 0, S.sum(axis=0) > 0
    whole = balanced_plant(without_feedthrough(plant))
    active = select(whole, u=used) if whole.is_state_feedback else select(whole, u=used, y=read)
    partial = "the centralised optimum over the inputs and measurements that S uses"
    complete = used.all() and (whole.is_state_feedback or read.all())
    yield _centralised(active, problem, budget), "the centralised optimum" if complete else partial
    if not tight or budget.expired:
        return
    if whole.is_state_feedback and not read.all():
        yield _centralised(select(whole, u=used, y=read), problem, budget), partial
    reads = information.superset_delays(whole, dense(plant.D22), problem.S, problem.delays)
    if reads[used][:, read].any():
        yield from _structured(whole, reads, problem.norm, budget)


def _centralised(plant: Plant, problem: Problem, budget: Budget) -> float:
    if problem.norm == "h2":
        return _root(h2.centralised(plant, budget))
    return hinf.centralised(plant, budget)


def _structured(
    plant: Plant, reads: Array, norm: str | None, budget: Budget
) -> Iterator[tuple[float, str]]:
    columns = "each disturbance can be met only by the inputs that have learnt of it"
    rows = "each output can be served only by the measurements that reach it"
    if norm == "hinf":
        yield information.hinf_by_columns(plant, reads, budget), columns
        yield information.hinf_by_columns(dual(plant), reads.T, budget), rows
    elif plant.discrete or not plant.D11.any():
        yield _root(information.h2_by_columns(plant, reads, budget)), columns
        if (squared := information.h2_of_superset(plant, reads, budget)) is not None:
            yield _root(squared), "the optimum over the nearest QI superset"
        elif not plant.is_state_feedback:
            yield _root(information.h2_by_columns(dual(plant), reads.T, budget)), rows


def _root(square: float) -> float:
    return math.sqrt(square) if square > 0 else 0.0
