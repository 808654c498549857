"""H2 descent against plain L-BFGS over SciPy's Lyapunov solver, from the same convex start.

    python -m benchmarks.descent_speed DATA

DATA is a folder that holds networks/. The peer stops as soon as it is within 0.1% of the best
known cost. lmisi is not told that cost, and runs to its own end, verification included.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.linalg as la
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult, minimize
from threadpoolctl import threadpool_limits

import lmisi
from benchmarks.quality import Row, index, print_table
from lmisi.budget import Budget
from lmisi.linalg.system import System
from lmisi.problems.posing import pose
from lmisi.search.descent import REFINE_START
from lmisi.search.options import Options
from lmisi.search.runner import run

PLANTS = ("grid_pst_14", "grid_pst_50")
PEER_SECONDS = 200


def plain_lbfgs(plant: lmisi.Plant, S: NDArray, start: NDArray, target: float) -> tuple[float, int]:
    """Return the cost reached, and the number of evaluations."""
    began, first = time.perf_counter(), lmisi.evaluate(plant, start)

    def squared_cost(x: NDArray) -> tuple[float, NDArray]:
        K = np.zeros(S.shape)
        K[S] = x
        A, C = plant.A + plant.B2 @ K, plant.C1 + plant.D12 @ K
        if np.linalg.eigvals(A).real.max() >= 0:
            return 10 * first**2, np.zeros_like(x)
        P = la.solve_continuous_lyapunov(A, -plant.B1 @ plant.B1.T)
        L = la.solve_continuous_lyapunov(A.T, -C.T @ C)
        return np.vdot(C @ P, C), (2 * (plant.B2.T @ L + plant.D12.T @ C) @ P)[S]

    def stop(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun <= target**2 or time.perf_counter() - began > PEER_SECONDS:
            raise StopIteration

    options = {"maxiter": 10**5, "maxfun": 10**5, "ftol": 0, "gtol": 0, "maxls": 50}
    result = minimize(
        squared_cost, start[S], jac=True, method="L-BFGS-B", callback=stop, options=options
    )
    return float(np.sqrt(result.fun)), result.nfev


def rows(data: Path) -> Iterator[Row]:
    yield [
        "plant",
        "best known",
        "lmisi",
        "seconds",
        "plain L-BFGS",
        "evaluations",
        "seconds",
        "ratio",
    ]
    known = {row["name"]: row["h2_best_known"] for row in index(data / "networks")}
    for name in PLANTS:
        problem = lmisi.load(data / "networks" / f"{name}.npz")
        plant, S = problem.plant, np.asarray(problem.S, dtype=bool)
        start = lmisi.design_static(plant, S, method="si", refine=False, progress=False).K
        began = time.perf_counter()
        options = Options(start=System.gain(start))
        search = run(pose(plant, S, "h2"), options, Budget(), (REFINE_START,))
        ours, began = time.perf_counter() - began, time.perf_counter()
        cost, evaluations = plain_lbfgs(plant, S, start, 1.001 * float(known[name]))
        theirs = time.perf_counter() - began
        yield [
            name,
            known[name],
            f"{search.best.verdict.cost:.6g}",
            f"{ours:.2f}",
            f"{cost:.6g}",
            str(evaluations),
            f"{theirs:.1f}",
            f"{theirs / ours:.0f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    if not data.is_dir():
        print(f"Skipped: there is no folder {data}.")
        return
    with threadpool_limits(1):
        print_table(rows(data))


if __name__ == "__main__":
    main()
