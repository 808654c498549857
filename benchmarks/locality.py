"""System-level synthesis on a diffusion chain: its growth, and a finite-response program beside it.

python -m benchmarks.locality
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import lmisi
from benchmarks.common import print_table

STATE_HOPS, INPUT_HOPS, HORIZON = 2, 3, 20


def banded(n: int, values: list[float]) -> Any:
    """Return the sparse matrix with values[d] at the distance d from its diagonal."""
    offsets = range(1 - len(values), len(values))
    return sp.diags_array([float(values[abs(d)]) for d in offsets], offsets=offsets, shape=(n, n))


def chain(n: int, spread: float = 0.0) -> lmisi.Plant:
    """An unstable diffusion. With a `spread` no two cells are alike."""
    ends = 0.2 * np.isin(np.arange(n), [0, n - 1])
    A = banded(n, [0.6, 0.2]) + sp.diags_array(ends + spread * np.cos(np.arange(n)))
    return lmisi.Plant.from_lqr(1.2 * A, sp.eye_array(n), Q=1, R=1, dt=1, sparse=True)


def by_lmisi(plant: lmisi.Plant, late: bool = False) -> float:
    locality = tuple(banded(plant.n, [1] * (hops + 1)) for hops in (STATE_HOPS, INPUT_HOPS))
    delays = banded(plant.n, [-(-d // 2) for d in range(INPUT_HOPS + 1)]) if late else None
    return lmisi.design_dynamic(plant, locality=locality, delays=delays, progress=False).cost


def by_cvxpy(plant: lmisi.Plant, entrywise: bool) -> float:
    """The usual program: every tap of Φx and Φu is a matrix of unknowns, some set to zero."""
    import cvxpy as cp

    n, A = plant.n, plant.A.toarray()
    distance = abs(np.subtract.outer(range(n), range(n)))
    X, U = ([cp.Variable((n, n)) for _ in range(HORIZON)] for _ in range(2))
    constraints = [X[0] == np.eye(n)]
    for x, u, following in zip(X, U, [*X[1:], 0], strict=True):
        constraints += [A @ x + u == following]
        for tap, zero in ((x, distance > STATE_HOPS), (u, distance > INPUT_HOPS)):
            places = map(tuple, np.argwhere(zero)) if entrywise else [zero]
            constraints += [tap[place] == 0 for place in places]
    cost = sum(cp.sum_squares(each) for each in (*X, *U))
    return float(np.sqrt(cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")))


def measured(design: Callable[[], float], repeats: int = 1) -> tuple[str, float]:
    """Return the cost and the least processor time."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        cost = design()
        times.append(time.process_time() - started)
    return f"{cost:.6f}", round(min(times), 3)


def growth() -> Iterator[tuple[Any, ...]]:
    yield "cells", "alike", "delays", "cost", "time (s)"
    for spread, late in ((0, False), (0, True), (0.1, False)):
        for n in (1000, 10_000):
            yield n, not spread, late, *measured(partial(by_lmisi, chain(n, spread), late))


def beside_cvxpy() -> Iterator[tuple[Any, ...]]:
    yield "30 cells, by", "cost", "time (s)"
    yield "lmisi", *measured(partial(by_lmisi, chain(30)), 3)
    yield (
        "CVXPY, one equation for each tap's zeros",
        *measured(partial(by_cvxpy, chain(30), False), 3),
    )
    yield "CVXPY, one equation for each zero", *measured(partial(by_cvxpy, chain(30), True))


if __name__ == "__main__":
    print_table(beside_cvxpy())
    print_table(growth())
