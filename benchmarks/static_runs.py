"""One timed run of one method on one plant, in a process of its own on one thread."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import scipy.linalg as la

import lmisi
from benchmarks import static_peers
from lmisi.budget import Budget
from lmisi.design.result import record_of
from lmisi.plants import chain, mesh
from lmisi.problems.problem import Candidate, Problem
from lmisi.verify.fixed_modes import obstruction
from lmisi.verify.judge import judge

THREAD_COUNTS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
)
MEMORY_LIMIT = 12 * 2**30
SPARSE_STATES = 1000
# A run is repeated, and its best time taken, until this many seconds have gone into it.
REPEAT_SECONDS = 1.5


@dataclass(frozen=True)
class Run:
    """`failure` says why there are no figures. `checking` is the time of verification."""

    failure: str = ""
    value: float = float("nan")
    seconds: float = float("inf")
    checking: float = 0.0
    megabytes: float = 0.0


def example(name: str, data: Path | None) -> tuple[lmisi.Plant, Any]:
    """Return "chain-N" or "mesh-N" with N states, or a network from the data folder."""
    family, _, states = name.partition("-")
    if family == "chain":
        return chain(int(states) // 2, sparse=int(states) >= SPARSE_STATES)
    if family == "mesh":
        return mesh(round((int(states) / 2) ** 0.5))
    problem = lmisi.load(Path(data or ".") / "networks" / f"{name}.npz")
    return problem.plant, problem.S.tocsr().toarray() if hasattr(problem.S, "tocsr") else problem.S


def run(method: str, name: str, data: Path | None, timeout: float) -> Run:
    """Time a method in a new process. The time-out starts once that has warmed up."""
    command = [sys.executable, "-m", __spec__.name, method, name, str(data or ".")]
    print(f"{name}: {method}", file=sys.stderr)
    environment = os.environ | dict.fromkeys(THREAD_COUNTS, "1")
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=environment
    ) as process:
        process.stdout.readline()
        try:
            process.wait(timeout + REPEAT_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            return Run(f"over {timeout:.0f} s", seconds=timeout)
        lines = process.stdout.read().splitlines()
    return Run(**json.loads(lines[-1])) if process.returncode == 0 else Run("failed")


def design(plant: lmisi.Plant, S: Any, solver: str = "auto") -> lmisi.Design:
    return lmisi.design_static(plant, S, method="si", refine=False, solver=solver, progress=False)


def verify(problem: Problem, candidate: Candidate) -> None:
    """What design_static does beside the convex step, whose own check stays in its time."""
    obstruction(problem, Budget())
    judge(problem, candidate)


def riccati(plant: lmisi.Plant, S: Any) -> float:
    """The yardstick for large dense plants."""
    X = la.solve_continuous_are(plant.A, plant.B2, plant.C1.T @ plant.C1, plant.D12.T @ plant.D12)
    return float((plant.B1.T @ X @ plant.B1).trace() ** 0.5)


def best_time(work: Callable[[], Any]) -> tuple[Any, float]:
    times: list[float] = []
    while sum(times) + min(times, default=0) < REPEAT_SECONDS and len(times) < 10:
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return result, min(times)


def work(method: str, name: str, data: str) -> None:
    """Imports and compilation are paid for on a tiny plant, before the clock starts."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_LIMIT, MEMORY_LIMIT))
    solve = {"lmisi": design, "riccati": riccati}.get(method) or getattr(static_peers, method)
    solve(*chain(3))
    if method == "lmisi":
        design(*chain(3), solver="clarabel")
    if method == "reduced_qics":
        # Larger cones reach more of its compiled kernels.
        solve(*chain(15))
    plant, S = example(name, Path(data))
    print("ready", flush=True)
    value, seconds = best_time(lambda: solve(plant, S))
    megabytes, checking = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, 0.0
    if method == "lmisi":
        record, value = record_of(value), value.bound
        checking = best_time(lambda: verify(record.problem, record.candidate))[1]
    print(
        json.dumps(
            {"value": value, "seconds": seconds, "checking": checking, "megabytes": megabytes}
        )
    )


if __name__ == "__main__":
    work(*sys.argv[1:])
