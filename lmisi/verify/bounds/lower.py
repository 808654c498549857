"""The choice among the lower bounds, and those from what the pattern keeps the inputs from knowing.

For every K on S, the map Y = K(I − GK)⁻¹ lies on the QI superset of S, and in discrete time it
has that superset's delays. The closed loop is P11 + P12·Y·P21.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array, dense
from lmisi.budget import Budget
from lmisi.centralised.riccati import storage, time_to_solve
from lmisi.centralised.transforms import (
    balanced_plant,
    dual,
    excited,
    partitioned,
    select,
    without_feedthrough,
)
from lmisi.linalg.scaling import norm_or_one
from lmisi.linalg.system import System
from lmisi.patterns.delays import delay_matrix, delay_product, delay_qi_superset
from lmisi.patterns.pattern import Pattern, nonzeros
from lmisi.patterns.quadratic import qi_superset
from lmisi.patterns.transfer import path_delays, path_structure
from lmisi.problems.problem import Problem
from lmisi.systems.plant import Plant, derive
from lmisi.verify.bounds import h2, hinf

# A bound with a longer reason must beat the plain one by this much to be the one reported.
LEAST_GAIN = 1e-7
# Limits on the work, so that the bound costs a few Riccati solves, or about a second.
LIFTED_STATES = 260
DELAYED_STATES = 400
RECURSION_WORK = 1e9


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
    reads = _superset_delays(whole, dense(plant.D22), problem.S, problem.delays)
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
        yield _hinf_by_columns(plant, reads, budget), columns
        yield _hinf_by_columns(dual(plant), reads.T, budget), rows
    elif plant.discrete or not plant.D11.any():
        yield _root(_h2_by_columns(plant, reads, budget)), columns
        if (squared := _h2_of_superset(plant, reads, budget)) is not None:
            yield _root(squared), "the optimum over the nearest QI superset"
        elif not plant.is_state_feedback:
            yield _root(_h2_by_columns(dual(plant), reads.T, budget)), rows


def _root(square: float) -> float:
    return math.sqrt(square) if square > 0 else 0.0


def _superset_delays(plant: Plant, D22: Array, S: Pattern, delays: Array | None) -> Array:
    """Return the first step at which each entry of Y can be non-zero; inf for never."""
    if _counts_steps(plant):
        return delay_qi_superset(
            delay_matrix(S, delays), path_delays(plant.A, plant.B2, plant.C2, D22)
        )
    return delay_matrix(qi_superset(S, path_structure(plant.A, plant.B2, plant.C2, D22)))


def _counts_steps(plant: Plant) -> bool:
    return plant.discrete and plant.n <= DELAYED_STATES


def _waits(plant: Plant, reads: Array) -> Array:
    """Return how long each input must wait for news of each disturbance."""
    sensing = plant.A, plant.B1, plant.C2, plant.D21
    if _counts_steps(plant):
        return delay_product(reads, path_delays(*sensing))
    return delay_matrix(nonzeros(np.isfinite(reads)) @ path_structure(*sensing))


def _h2_by_columns(plant: Plant, reads: Array, budget: Budget) -> float:
    """Bound the squared H2 norm one disturbance at a time, as if each had its own controller."""
    waits = _waits(plant, reads)
    if np.all(waits <= (1 if plant.is_state_feedback else 0)):
        return 0.0
    size = max(plant.n + len(waits), 40)
    horizon = max(int(RECURSION_WORK / size**3 / np.unique(waits, axis=1).shape[1]), 1)
    total, work, left = 0.0, 0, np.ones(waits.shape[1], bool)
    for inputs in np.unique(np.isfinite(waits).T, axis=0):
        columns = np.all(np.isfinite(waits).T == inputs, axis=1)
        part = excited(select(plant, w=columns, u=inputs))
        work += max(part.n, 40) ** 3
        if work > 5 * max(plant.n, 200) ** 3 or budget.expired:
            break
        total += h2.informed(part, np.minimum(waits[inputs][:, columns], horizon), budget)
        left &= ~columns
    if left.any():
        total += h2.informed(select(plant, w=left), np.minimum(waits[:, left], horizon), budget)
    return total


def _hinf_by_columns(plant: Plant, reads: Array, budget: Budget) -> float:
    """Bound the H∞ norm by that from the disturbances of which only some inputs ever learn."""
    informed = np.isfinite(_waits(plant, reads))
    best, work = 0.0, 0
    groups = sorted(np.unique(informed.T, axis=0), key=np.sum)
    for inputs in groups:
        part = excited(select(plant, w=~informed[~inputs].any(axis=0), u=inputs))
        work += max(part.n, 40) ** 3
        if inputs.all() or work > max(plant.n, 100) ** 3:
            break
        best = max(best, hinf.centralised(part, budget))
    return best


def _h2_of_superset(plant: Plant, reads: Array, budget: Budget) -> float | None:
    """Bound the squared H2 optimum over the superset, or return None if that is too large.

    Stacking the entries of Y makes it a centralised problem with a single disturbance.
    """
    (nz, nw), (m, p) = plant.D11.shape, reads.shape
    # Under state feedback the bound by columns is nearly as good, so less work is justified.
    limit = LIFTED_STATES // 2 if plant.is_state_feedback else LIFTED_STATES
    if plant.n * min(nz + p, nw + m) > limit or max(nz * nw, m * p) > 4 * limit:
        return None
    if nz + p > nw + m:
        plant, reads = dual(plant), reads.T
    waits = reads.ravel()
    lifted = balanced_plant(excited(select(_lifted(plant), u=np.isfinite(waits))))
    waits = np.minimum(waits[np.isfinite(waits)], max(int(RECURSION_WORK / LIFTED_STATES**3), 1))
    best = 0.0
    for strength in (1e-4, 1e-3, 1e-2):
        if not time_to_solve(lifted.n, budget):
            break
        helped = _with_weak_inputs(lifted, strength)
        if (control := storage(helped)) is not None:
            found, loss = h2.cost_to_go(helped, control, np.pad(waits, (0, lifted.n)))
            best = max(best, found)
            if loss <= 100 * strength**2 * found:
                break
    return best


def _lifted(plant: Plant) -> Plant:
    """Realise P11 + P12·Y·P21, row by row, with the states Φ = (s − A)⁻¹B2·Y and Ψ.

    With M = C1·Φ + D12·Y, Ψ starts at C1 and moves by ΨA + M·C2. The output is ΨB1 + M·D21.
    Both decay in every internally stable loop.
    """
    p, nz = np.eye(len(plant.C2)), np.eye(len(plant.C1))
    A = la.block_diag(np.kron(plant.A, p), np.kron(nz, plant.A.T))
    first = plant.n * len(p)
    A[first:, :first] = np.kron(plant.C1, plant.C2.T)
    start = np.append(np.zeros(first), plant.C1)[:, None]
    B = np.hstack([start, np.vstack([np.kron(plant.B2, p), np.kron(plant.D12, plant.C2.T)])])
    C = np.hstack([np.kron(plant.C1, plant.D21.T), np.kron(nz, plant.B1.T)])
    D = np.hstack([plant.D11.reshape(-1, 1), np.kron(plant.D12, plant.D21.T)])
    return partitioned(plant, System(A, B, C, D, plant.dt), len(C), 1)


def _with_weak_inputs(plant: Plant, strength: float) -> Plant:
    """Give each state a costly input of its own, which can only lower the optimum.

    The lifted plant has copies of the unstable modes that Y neither excites nor controls. This
    makes them stabilisable, where removing them would take a rank decision.
    """
    one = np.eye(plant.n)
    push = strength * norm_or_one(plant.A) / norm_or_one(plant.C1)
    below, plant = ((0, plant.n), (0, 0)), derive(plant, D22=np.zeros((0, plant.m + plant.n)))
    plant = derive(plant, B2=np.hstack([plant.B2, push * one]), D12=la.block_diag(plant.D12, one))
    return derive(plant, C1=np.pad(plant.C1, below), D11=np.pad(plant.D11, below))
