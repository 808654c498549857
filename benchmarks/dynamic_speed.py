"""Dynamic H2 design of a growing cascade, against an all-FIR program in CVXPY.

    python -m benchmarks.dynamic_speed

Both peers make all four closed-loop maps FIR filters, with the fewest taps that come within
ACCURACY of the optimum; the search for that number is not timed. The plain one has a matrix
variable for each tap. The tuned one has variables for the entries of a cascade's lower triangle
only, and one sparse matrix for each equation. Neither builds K. lmisi's time includes its search
for a basis, the realisation of K and its verification. Each run has a process of its own, one
thread, and a time-out. A short run is repeated, up to five times, and the quickest counts.
"""

import multiprocessing
import resource
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import lmisi
from benchmarks.common import print_table
from lmisi.patterns import least_sparse_r

CHANNELS = (5, 10, 15, 20, 30, 40)
CALIBRATION = 15
SOLVER = "CLARABEL"  # CVXPY's default here, OSQP, is several times slower
ACCURACY = 1e-6
TIME_OUT = 45


class Run(NamedTuple):
    cost: float
    seconds: float
    megabytes: float


def cascade(channels: int) -> tuple[lmisi.Plant, NDArray]:
    """The discrete five-channel plant, repeated. Only two inputs read y₀, so S is not QI."""
    unstable = np.resize([False, True, False, False, True], channels)
    A, B = np.diag(np.where(unstable, 2, 0.5)), np.diag(np.where(unstable, 1, 0.1))
    C, one, zero = np.tri(channels), np.eye(channels), np.zeros((channels, channels))
    plant = lmisi.Plant(
        A,
        np.hstack([B, zero]),
        B,
        np.vstack([C, zero]),
        C2=C,
        D12=np.vstack([zero, one]),
        D21=np.hstack([zero, one]),
        dt=1,
    )
    S = np.tri(channels, dtype=bool)
    S[2:, 0] = False
    return plant, S


def by_lmisi(channels: int) -> float:
    return lmisi.design_dynamic(*cascade(channels), method="si", refine=False, progress=False).cost


def by_tuned_fir(channels: int, horizon: int) -> float:
    """Solve the same restriction over the maps from (disturbance on x, noise on y) to (x, u)."""
    import cvxpy as cp

    plant, S = cascade(channels)
    A, B, C, one = (sp.csr_array(M) for M in (plant.A, plant.B2, plant.C2, np.eye(channels)))

    def taps(mask: NDArray, first: int) -> Any:
        """Column t holds tap t, flattened by rows; those before `first` and the last are zero."""
        place = sp.eye_array(mask.size, format="csc")[:, np.flatnonzero(mask)]
        free = cp.Variable((place.shape[1], horizon + 1 - first))
        return place @ free @ sp.eye_array(horizon + 1 - first, horizon + 2, k=first)

    def times(left: Any, maps: Any, right: Any) -> Any:
        return sp.kron(left, right.T, "csr") @ maps

    lower = np.tri(channels, dtype=bool)
    xx, xy, ux, uy = taps(lower, 1), taps(lower, 1), taps(lower, 1), taps(S, 0)
    advance, impulse = sp.eye_array(horizon + 2, k=-1), np.zeros(xx.shape)
    impulse[:, 0] = np.eye(channels).ravel()
    residuals = (
        times(A, xx, one) + times(B, ux, one) + impulse - xx @ advance,
        times(A, xy, one) + times(B, uy, one) - xy @ advance,
        times(one, ux, A) + times(one, uy, C) - ux @ advance,
    )
    # The fourth equation, xx·(zI − A) − xy·C = I, follows from these three.
    constraints = [each[lower.ravel(), :-1] == 0 for each in residuals]
    off_r = (lower & ~np.asarray(least_sparse_r(S))).ravel()
    constraints.append(times(C, xy, one)[off_r, 1:-1] == 0)
    blocks = (times(C, xx, B), times(C, xy, one), times(one, ux, B), uy)
    cost = sum(cp.sum_squares(block[lower.ravel(), :-1]) for block in blocks)
    return float(np.sqrt(cp.Problem(cp.Minimize(cost), constraints).solve(solver=SOLVER)))


def by_plain_fir(channels: int, horizon: int) -> float:
    """The same program as it is usually written, with a matrix variable for each tap."""
    import cvxpy as cp

    plant, S = cascade(channels)
    A, B, C, zero = plant.A, plant.B2, plant.C2, np.zeros((channels, channels))
    xx, xy, ux, uy = (
        [zero] * first + [cp.Variable(A.shape) for _ in range(first, horizon + 1)] + [zero]
        for first in (1, 1, 1, 0)
    )
    off_r, constraints, cost = ~np.asarray(least_sparse_r(S)), [], 0
    for t in range(horizon + 1):
        impulse = np.eye(channels) * (t == 0)
        constraints += [
            xx[t + 1] == A @ xx[t] + B @ ux[t] + impulse,
            xy[t + 1] == A @ xy[t] + B @ uy[t],
            ux[t + 1] == ux[t] @ A + uy[t] @ C,
            uy[t][~S] == 0,
        ]
        if t:
            constraints.append((C @ xy[t])[off_r] == 0)
        cost += sum(map(cp.sum_squares, (C @ xx[t] @ B, C @ xy[t], ux[t] @ B, uy[t])))
    return float(np.sqrt(cp.Problem(cp.Minimize(cost), constraints).solve(solver=SOLVER)))


def timed(design: Callable[..., float], arguments: tuple[Any, ...]) -> Run:
    with threadpool_limits(1):
        design(5, *arguments[1:])  # loads the libraries
        times: list[float] = []
        while len(times) < 5 and sum(times) < 6:
            began = time.perf_counter()
            cost = design(*arguments)
            times.append(time.perf_counter() - began)
    return Run(cost, min(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def run(design: Callable[..., float], *arguments: Any) -> Run | None:
    """Return None for a run that passes the time-out."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(timed, (design, arguments)).get(TIME_OUT)
        except multiprocessing.TimeoutError:
            return None


def shortest_horizon(optimum: float) -> int:
    """The least number of taps that is accurate on the cascade of CALIBRATION channels."""
    accurate = (
        horizon
        for horizon in range(8, 40)
        if abs(by_tuned_fir(CALIBRATION, horizon) / optimum - 1) <= ACCURACY
    )
    return next(accurate)


def peer_cells(peer: Run | None, ours: Run) -> list[str]:
    if peer is None:
        return [f"over {TIME_OUT}", f"over {TIME_OUT / ours.seconds:.0f}"]
    if abs(peer.cost / ours.cost - 1) > 2 * ACCURACY:
        return [f"{peer.seconds:.2f}", f"disagrees: {peer.cost:.6f}"]
    return [f"{peer.seconds:.2f}", f"{peer.seconds / ours.seconds:.1f}"]


def rows() -> Iterator[list[str]]:
    horizon, alive = shortest_horizon(by_lmisi(CALIBRATION)), [by_plain_fir, by_tuned_fir]
    peers = (f"plain FIR, {horizon} taps (s)", "ratio", "tuned FIR (s)", "ratio")
    yield ["channels", "H2 cost", "lmisi (s)", "lmisi (MB)", *peers]
    for channels in CHANNELS:
        if (ours := run(by_lmisi, channels)) is None:
            yield [str(channels), "", f"over {TIME_OUT}", *[""] * 5]
            continue
        row = [str(channels), f"{ours.cost:.6f}", f"{ours.seconds:.2f}", f"{ours.megabytes:.0f}"]
        for design in (by_plain_fir, by_tuned_fir):
            peer = run(design, channels, horizon) if design in alive else None
            alive = alive if peer else [each for each in alive if each is not design]
            row += peer_cells(peer, ours)
        yield row


if __name__ == "__main__":
    print_table(rows())
