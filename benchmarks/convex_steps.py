"""The convex steps alone, on large problems. DATA is the folder that holds hard_networks.

python -m benchmarks.convex_steps DATA [hinf]
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la

import lmisi
from benchmarks.common import print_table

SI: dict[str, Any] = {"method": "si", "refine": False, "progress": False}


def stored(folder: Path, name: str) -> tuple[lmisi.Plant, Any]:
    with np.load(folder / "hard_networks" / f"{name}.npz") as file:
        arrays = dict(file)
    S = arrays.pop("S")
    return lmisi.Plant(**arrays | {"dt": float(arrays["dt"])}), S


def poset(n: int) -> tuple[lmisi.Plant, Any]:
    """A binary tree, in which each node reads all its ancestors."""
    A, nodes = np.diag(0.8 * np.cos(np.arange(n))), np.arange(1, n)
    A[nodes, (nodes - 1) // 2] = 1
    return lmisi.Plant.from_lqr(A, np.eye(n), Q=1, R=1), lmisi.patterns.closure(A != 0)


def ring(n: int) -> tuple[lmisi.Plant, Any]:
    """The third example of Furieri et al., whose optimum is √n."""
    one = np.eye(n)
    A = (one + np.roll(one, 1, axis=1)) * np.random.default_rng(0).normal(size=(n, n))
    return lmisi.Plant(A, one, one, one, dt=1), A != 0


def dynamic(folder: Path, hinf: bool) -> Iterator[tuple[Any, ...]]:
    yield "problem", "cost", "controller states", "time (s)"
    cases: dict[str, Any] = {
        "poset, 20 nodes": (poset(20), {}),
        "poset, 200 nodes": (poset(200), {}),
        "ring, 100 nodes": (ring(100), {"Gamma": "plant"}),
        "directed_50": (stored(folder, "directed_50"), {}),
        "directed_100": (stored(folder, "directed_100"), {}),
    }
    if hinf:
        cases = {"directed_50, H∞": (stored(folder, "directed_50"), {"objective": "hinf"})}
    for name, (problem, options) in cases.items():
        started = time.process_time()
        design = lmisi.design_dynamic(*problem, **options, **SI)
        yield name, f"{design.cost:.6f}", design.K.nstates, f"{time.process_time() - started:.1f}"


def static(folder: Path) -> Iterator[tuple[Any, ...]]:
    yield "problem", "bound", "time (s)", "in Riccati solutions"
    (P, S), started = stored(folder, "grid_pst_48"), time.process_time()
    la.solve_continuous_are(P.A, P.B2, P.C1.T @ P.C1, P.D12.T @ P.D12)
    riccati, started = time.process_time() - started, time.process_time()
    bound = lmisi.design_static(P, S, **SI).bound
    seconds = time.process_time() - started
    yield "grid_pst_48", f"{bound:.6f}", f"{seconds:.1f}", f"{seconds / riccati:.1f}"


if __name__ == "__main__":
    folder, hinf = Path(sys.argv[1]), sys.argv[2:] == ["hinf"]
    print_table(dynamic(folder, hinf))
    if not hinf:
        print_table(static(folder))
