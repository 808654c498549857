"""Time, memory and growth of sparse design, beside the dense path and one dense Riccati solve.

    python -m benchmarks.networks            up to 10,000 states
    python -m benchmarks.networks --large    also the lattice of 100,352 states

The swing grids are run if --grids names a folder with their .npz files. Each row is measured in a
process of its own, so that its peak memory is its own.
"""

import argparse
import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import scipy.linalg as la

import lmisi
from benchmarks.common import print_table
from examples.networks import Network, swing_model
from lmisi.plants import lattice, mesh

GRIDS = {"case118": 18.8390, "case1354pegase": 33.489, "case9241pegase": 79.33}
LATTICES = {8: 8.59755, 23: 24.792, 71: 76.6, 224: 241.9}
MESHES = {10: 49.98, 22: 112.5, 50: None}
# Each peer is run up to so many states.
DENSE_DESIGN, DENSE_RICCATI, DENSE_LYAPUNOV = 200, 1100, 2000
Maker = Callable[[], Network]


def read_grid(path: Path) -> Network:
    """Return the swing model of a file with `edges`, reactances `x`, `generator` and `pmax`."""
    with np.load(path) as data:
        at, power = np.flatnonzero(data["generator"]), data["pmax"]
        inertias = 0.1 * np.clip(power[at] / 100, 1, 20)
        return swing_model(data["edges"], np.maximum(np.abs(data["x"]), 0.01), at, inertias)


def sparse_design(make: Maker) -> tuple:
    plant, S = make()
    began = time.perf_counter()
    design = lmisi.design_static(plant, S, progress=False)
    designed = time.perf_counter()
    estimate = design.estimate
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return design.K, estimate, designed - began, time.perf_counter() - designed, peak


def seconds(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def peers(make: Maker, K: object, own: float) -> Iterator[str]:
    """Yield the time of each dense peer, as a multiple of the sparse design's."""
    plant, S = make()
    if plant.n > DENSE_LYAPUNOV:
        yield from [""] * 3
        return
    dense, A = plant.replace(sparse=False), (plant.A + plant.B2 @ K).toarray()
    runs = {
        DENSE_DESIGN: lambda: lmisi.design_static(dense, S, progress=False),
        DENSE_RICCATI: lambda: la.solve_continuous_are(
            dense.A, dense.B2, np.eye(plant.n), np.eye(plant.m)
        ),
        DENSE_LYAPUNOV: lambda: la.solve_continuous_lyapunov(A, -dense.B1 @ dense.B1.T),
    }
    for most, run in runs.items():
        yield f"{seconds(run) / own:.2g}×" if plant.n <= most else ""


def rows(cases: dict[str, tuple[Maker, float | None]]) -> Iterator[list]:
    yield [
        *("network", "states", "cost", "above best known", "gap", "design s", "growth"),
        *("estimate s", "peak GB", "dense design", "dense Riccati", "dense Lyapunov"),
    ]
    before = None
    for name, (make, best) in cases.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            K, found, design, estimate, peak = pool.submit(sparse_design, make).result()
        error = found.cost_error / found.cost
        yield [
            *(name, K.shape[1], f"{found.cost:.6g} ± {found.cost_error:.1g}"),
            f"{found.cost / best - 1:+.2%} ± {error:.2%}" if best else "",
            f"{found.gap:.3%} ± {found.gap_error:.3%}",
            *(f"{design:.1f}", f"{design / before:.1f}×" if before else ""),
            *(f"{estimate:.1f}", f"{peak:.2f}", *peers(make, K, design)),
        ]
        before = design


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true", help="include 100,352 states")
    parser.add_argument("--grids", type=Path, help="the folder of the swing grids")
    args = parser.parse_args()
    if args.grids:
        grids = {k: (partial(read_grid, args.grids / f"{k}.npz"), x) for k, x in GRIDS.items()}
        print_table(rows(grids), "Swing grids")
    for title, make, known in (("Lattices", lattice, LATTICES), ("Unstable meshes", mesh, MESHES)):
        sides = [side for side in known if args.large or side < 100]
        print_table(rows({f"{k}×{k}": (partial(make, k, True), known[k]) for k in sides}), title)


if __name__ == "__main__":
    main()
