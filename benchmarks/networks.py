"""Time, memory and growth of sparse design, beside the dense path and one dense Riccati solve.

    python -m benchmarks.networks            up to 10,000 states
    python -m benchmarks.networks --large    also the lattice of 100,352 states
    python -m benchmarks.networks million    the lattice of 1,002,528 states
    python -m benchmarks.networks chains     local dynamic controllers, up to 20,000 states
    python -m benchmarks.networks links      link choice on the lattice of 2048 states
    python -m benchmarks.networks coverage   how often the standard errors hold
    python -m benchmarks.networks --release DIR    time and cost, over those of another copy

The swing grids are run if --grids names a folder with their .npz files. Each row is measured in a
process of its own, so that its peak memory is its own.
"""

import argparse
import os
import pickle
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import lmisi
from benchmarks.common import print_table
from examples.networks import Network, swing_model
from lmisi.loops.probes import random_signs
from lmisi.loops.sparse import SparseLoop, posed_for
from lmisi.plants import lattice, mesh
from lmisi.systems.matrices import MATRICES

GRIDS = {"case118": 18.8390, "case1354pegase": 33.489, "case9241pegase": 79.33}
LATTICES = {8: 8.59755, 23: 24.792, 71: 76.6, 224: 241.9}
MESHES = {10: 49.98, 22: 112.5, 50: None}
# The centralised optima of the measured chain, by its states.
CHAINS = {100: 17.48749, 2000: 78.3501, 20_000: 247.786}
# Each peer is run up to so many states.
DENSE_DESIGN, DENSE_RICCATI, DENSE_LYAPUNOV = 200, 1100, 2000
Maker = Callable[[], Network]
# Any copy of lmisi can run this. A first small design loads the solvers.
WORKER = """
import pickle, sys, time, lmisi
matrices, S = pickle.load(sys.stdin.buffer)
lmisi.design_static(lmisi.Plant.from_lqr(1, 1, 1, 1, sparse=True), progress=False)
plant, began = lmisi.Plant(**matrices, sparse=True), time.process_time()
K = lmisi.design_static(plant, S, progress=False).K
pickle.dump((K, time.process_time() - began), sys.stdout.buffer)
"""


def read_grid(path: Path) -> Network:
    """Return the swing model of a file with `edges`, reactances `x`, `generator` and `pmax`."""
    with np.load(path) as data:
        at, power = np.flatnonzero(data["generator"]), data["pmax"]
        inertias = 0.1 * np.clip(power[at] / 100, 1, 20)
        return swing_model(data["edges"], np.maximum(np.abs(data["x"]), 0.01), at, inertias)


def apart(make: Maker, entry: Callable[..., lmisi.Design] = lmisi.design_static) -> tuple:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(sparse_design, make, entry).result()


def sparse_design(make: Maker, entry: Callable[..., lmisi.Design]) -> tuple:
    plant, S = make()
    began = time.perf_counter()
    design = entry(plant, S, progress=False)
    designed = time.perf_counter()
    print(f"{plant.n} states: verified after {designed - began:.0f} s", file=sys.stderr)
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
        K, found, design, estimate, peak = apart(make)
        error = found.cost_error / found.cost
        yield [
            *(name, K.shape[1], f"{found.cost:.6g} ± {found.cost_error:.1g}"),
            f"{found.cost / best - 1:+.2%} ± {error:.2%}" if best else "",
            f"{found.gap:.3%} ± {found.gap_error:.3%}",
            *(f"{design:.1f}", f"{design / before:.1f}×" if before else ""),
            *(f"{estimate:.1f}", f"{peak:.2f}", *peers(make, K, design)),
        ]
        before = design


def release_rows(cases: dict[str, Maker], release: Path) -> Iterator[list]:
    """Compare CPU times on one thread, and costs for the same probes, with another copy's."""
    yield ["network", "states", "CPU s", "release", "ratio", "cost over the release's"]
    for name, make in cases.items():
        plant, S = make()
        ours, our_time = design_by(Path(__file__).parents[1], plant, S)
        theirs, their_time = design_by(release.resolve(), plant, S)
        excess = probed_cost(plant, ours) / probed_cost(plant, theirs) - 1
        times = f"{our_time:.2f}", f"{their_time:.2f}", f"{our_time / their_time:.2f}"
        yield [name, plant.n, *times, f"{excess:+.3%}"]


def design_by(root: Path, plant: lmisi.Plant, S: sp.sparray) -> tuple[sp.sparray, float]:
    run = subprocess.run(
        [sys.executable, "-c", WORKER],
        input=pickle.dumps(({name: getattr(plant, name) for name in MATRICES}, S)),
        stdout=subprocess.PIPE,
        cwd=root,
        env=os.environ | {"PYTHONPATH": str(root), "OMP_NUM_THREADS": "1"},
        check=True,
    )
    return pickle.loads(run.stdout)


def probed_cost(plant: lmisi.Plant, K: sp.sparray) -> float:
    """Return the cost for 32 fixed probes, or the exact cost where w has few entries."""
    rng, loop = np.random.default_rng(1), SparseLoop(posed_for(plant, K), K)
    Z = np.eye(plant.nw) if plant.nw <= 100 else random_signs(rng, plant.nw, 32)
    return float(np.sqrt(loop.energies(Z, 1e-7, rng)[0].sum()))


def measured_chain(states: int) -> Network:
    """Return masses in a row, each with a noisy sensor of its position that its neighbours read."""
    count, mass = states // 2, ([[0, 1], [-2, -0.1]], [0, 1], [1, 0])
    pairs = [pair for k in range(count - 1) for pair in ((k, k + 1), (k + 1, k))]
    nodes, springs = dict.fromkeys(range(count), mass), dict.fromkeys(pairs, ((0, 0), (1, 0)))
    plant = lmisi.Plant.from_network(nodes, springs, V=0.1, sparse=True)
    return plant, plant.pattern()


def chain_rows() -> Iterator[list]:
    yield ["states", "cost", "above centralised", "design s", "growth", "peak GB"]
    before = None
    for states, optimum in CHAINS.items():
        _, found, design, _, peak = apart(partial(measured_chain, states), lmisi.design_dynamic)
        yield [
            *(states, f"{found.cost:.6g} ± {found.cost_error:.1g}"),
            f"{found.cost / optimum - 1:.2%} ± {found.cost_error / optimum:.2%}",
            *(f"{design:.1f}", f"{design / before:.1f}×" if before else "", f"{peak:.2f}"),
        ]
        before = design


def link_rows(side: int) -> Iterator[list]:
    """Compare link choice with keeping the largest entries of the LQR gain and designing again."""
    plant = lattice(side, True)[0].replace(nodes=None)
    counts = [each * plant.m for each in (2, 4, 6, 10, 16)]
    began = time.perf_counter()
    front = lmisi.tradeoff(plant, links=counts, progress=False)
    yield ["links", f"gap by tradeoff ({time.perf_counter() - began:.0f} s)", "by thresholding"]
    # Each mode of the lattice is one mass, whose Riccati equation has a closed form.
    springs, modes = la.eigh(-plant.A[1::2, ::2].toarray())
    position = np.hypot(springs, 1) - springs
    gains = [(modes * each) @ modes.T for each in (position, np.sqrt(1 + 2 * position))]
    sizes = np.abs(np.stack(gains, axis=2).reshape(plant.m, plant.n))
    for count, design in zip(counts, front, strict=True):
        S = sp.csr_array(sizes >= np.sort(sizes, axis=None)[-count])
        both = design.estimate, lmisi.design_static(plant, S, progress=False).estimate
        yield [count, *(f"{each.gap:.4%} ± {each.gap_error:.4%}" for each in both)]


def microgrid_rows(path: Path) -> Iterator[list]:
    """Choose the links between six converters, each with a voltage, a current and an integral."""
    nodes = range(6), [*range(6)] * 3
    front = lmisi.tradeoff(lmisi.load(path).plant, nodes=nodes, links=[20], progress=False)
    yield from (["links", "cost"], [front.links[0], f"{front[0].cost:.4f}"])


def coverage_rows() -> Iterator[list]:
    from tests.design.sparse.networks import deviation

    misses = np.abs([deviation(seed) for seed in range(200)])
    yield ["networks", "within 1 error", "within 2", "within 3"]
    yield [len(misses), *(f"{np.mean(misses <= k):.1%}" for k in (1, 2, 3))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=["lattices", "meshes"], help="see above")
    parser.add_argument("--large", action="store_true", help="include 100,352 states")
    parser.add_argument("--grids", type=Path, help="the folder of the swing grids")
    parser.add_argument("--microgrid", type=Path, help="the microgrid's file, for link choice")
    parser.add_argument("--release", type=Path, help="the root of another copy of lmisi")
    args = parser.parse_args()
    if args.release:
        names = [*GRIDS] if args.grids else []
        cases = {name: partial(read_grid, args.grids / f"{name}.npz") for name in names}
        cases |= {f"lattice {k}×{k}": partial(lattice, k, True) for k in (8, 23, 71)}
        cases["mesh 10×10"] = partial(mesh, 10, True)
        print_table(release_rows(cases, args.release), "against the release")
        return

    def squares(make: Callable[..., Network], known: dict, sides: Iterable[int]) -> Iterator[list]:
        return rows({f"{k}×{k}": (partial(make, k, True), known.get(k)) for k in sides})

    if args.grids:
        grids = {k: (partial(read_grid, args.grids / f"{k}.npz"), x) for k, x in GRIDS.items()}
        print_table(rows(grids), "grids")
    if args.microgrid:
        print_table(microgrid_rows(args.microgrid), "microgrid")
    tables = {
        "lattices": squares(lattice, LATTICES, [k for k in LATTICES if args.large or k < 100]),
        "meshes": squares(mesh, MESHES, MESHES),
        "million": squares(lattice, {}, [708]),
        "chains": chain_rows(),
        "links": link_rows(32),
        "coverage": coverage_rows(),
    }
    for name in args.tables:
        print_table(tables[name], name)


if __name__ == "__main__":
    main()
