"""Clarabel, for programs that fall into many small cones."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from lmisi.budget import Budget
from lmisi.convex.lmi.conic import Accuracy, Conic, Run, SolverStatus

_POLL_SECONDS = 0.1  # between looks at the clock
_INFEASIBLE = clarabel.SolverStatus.PrimalInfeasible, clarabel.SolverStatus.AlmostPrimalInfeasible


def solve(conic: Conic, accuracy: Accuracy, budget: Budget) -> Run:
    """Solve with a margin on the strict cones, since Clarabel ends on their boundary."""
    # Clarabel packs upper triangles by columns, which is our order, with √2 off the diagonal.
    weights = np.sqrt(conic.coordinates.weight)
    A = sp.csc_matrix(sp.diags_array(-weights) @ conic.G[:, 1:])
    b = weights * conic.constant(accuracy.margin)
    linear = int(np.sum(conic.sizes == 1))
    cones = [clarabel.NonnegativeConeT(linear)]
    cones += [clarabel.PSDTriangleConeT(size) for size in conic.sizes[linear:].tolist()]
    no_squares = sp.csc_matrix((A.shape[1], A.shape[1]))
    solution = _run((no_squares, conic.c[1:], A, b, cones, _settings(accuracy)), budget)
    if solution is None:
        return Run(SolverStatus.OUT_OF_TIME if budget.expired else SolverStatus.BROKE_DOWN)
    if solution.status in _INFEASIBLE:
        return Run(SolverStatus.LIKELY_INFEASIBLE)
    x, z = np.array([1.0, *solution.x]), np.array(solution.z)
    return conic.assess(accuracy, x, weights * z)


def _settings(accuracy: Accuracy) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.chordal_decomposition_enable = False
    settings.max_threads = 1
    settings.tol_gap_rel = accuracy.relative
    settings.tol_gap_abs = accuracy.absolute
    settings.tol_feas = accuracy.margin / 100
    return settings


def _run(arguments: tuple[Any, ...], budget: Budget) -> Any:
    """Return Clarabel's solution or None. It runs on another thread, so this one takes Ctrl-C."""
    abandoned = threading.Event()
    iterations = [0]

    def should_stop(info: Any) -> bool:
        iterations[0] = info.iterations
        return abandoned.is_set() or budget.expired

    def work() -> Any:
        solver = clarabel.DefaultSolver(*arguments)
        solver.set_termination_callback(should_stop)
        return solver.solve()

    pool = ThreadPoolExecutor(1)
    try:
        future = pool.submit(work)
        while not wait([future], _POLL_SECONDS).done:
            budget.report(f"convex step, iteration {iterations[0]}")
            if budget.expired:
                return None
        # A panic in Rust arrives as a BaseException.
        return None if future.exception() else future.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)
