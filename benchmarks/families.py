"""Design for families, against a fine grid over each box: python -m benchmarks.families [COUNT]"""

import sys
import time
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import scipy.linalg as la

import lmisi
from benchmarks.common import print_table

KINDS = ("smooth", "resonance", "unstable pocket")
GRID = {2: 81, 3: 21}


def draw(seed: int, kind: str, size: int) -> Callable[..., lmisi.Plant]:
    """Return make_plant for two masses whose stiffness and damping depend on the parameters."""
    rng = np.random.default_rng(seed)
    slopes, centre = rng.normal(size=(3, size)) / np.sqrt(size), rng.uniform(0.15, 0.85, size)
    B = np.vstack([np.kron(np.eye(2), [[0], [1]]), np.zeros((2, 2))])

    def make_plant(**values: float) -> lmisi.Plant:
        offset = np.array(list(values.values())) - centre
        first, second, link = np.exp(slopes @ offset / 2)
        growth = 3 * np.exp(-offset @ offset / 0.01) if kind == "unstable pocket" else 0
        # A lightly damped disturbance drives the first mass, which meets it on a ridge of the box.
        drive, narrow = (first + link, 0.02) if kind == "resonance" else (2, 2)
        A = np.zeros((6, 6))
        A[[0, 2, 4], [1, 3, 5]] = 1
        A[1] = [-first - link, growth - 0.02, link, 0, 1, 0]
        A[3] = [link, 0, -second - link, -0.02, 0, 0]
        A[5, 4:] = [-2 * (drive / 2) ** -3, -narrow]
        C1, D12 = np.diag([1, 1, 1, 1, 0, 0]), np.eye(6, 2, -4) * (20 if narrow < 1 else 1)
        return lmisi.Plant(A, np.eye(6)[:, 1::2], B, C1, C2=np.eye(4, 6), D12=D12)

    return make_plant


def h2_cost(plant: lmisi.Plant, K: np.ndarray) -> float:
    A, C = plant.A + plant.B2 @ K @ plant.C2, plant.C1 + plant.D12 @ K @ plant.C2
    if np.linalg.eigvals(A).real.max() >= 0:
        return np.inf
    return float(np.sqrt(np.vdot(C @ la.solve_continuous_lyapunov(A, -plant.B1 @ plant.B1.T), C)))


def designed(make_plant: Callable[..., lmisi.Plant], size: int) -> tuple[lmisi.Design, float]:
    family = lmisi.Family(make_plant, {f"p{k}": (0, 1) for k in range(size)})
    began = time.process_time()
    design = lmisi.design_static(family, np.kron(np.eye(2), [1, 1]), progress=False)
    return design, time.process_time() - began


def against_a_grid(count: int) -> Iterator[list[object]]:
    yield ["kind", "families", "worst grid point above the cost", "over the corners", "seconds"]
    for k, kind in enumerate(KINDS):
        excess, corners, seconds = [], [], []
        for seed in range(k, count, len(KINDS)):
            make_plant = draw(seed, kind, size := 2 + seed % 2)
            design, spent = designed(make_plant, size)
            grid = product(np.linspace(0, 1, GRID[size]), repeat=size)
            costs = {
                at: h2_cost(make_plant(**dict(zip(design.worst_case, at, strict=True))), design.K)
                for at in grid
            }
            excess.append(max(costs.values()) / design.cost - 1)
            corners.append(design.cost / max(costs[at] for at in product((0, 1), repeat=size)))
            seconds.append(spent)
        most = f"up to {max(corners):.2f} times"
        yield [kind, len(excess), f"{max(excess):+.3%}", most, f"{np.median(seconds):.1f}"]


def growth() -> Iterator[list[object]]:
    yield ["kind", "2 parameters (s)", "10 parameters (s)", "ratio"]
    for kind in KINDS[:2]:
        few, many = (sum(designed(draw(s, kind, k), k)[1] for s in range(2)) / 2 for k in (2, 10))
        yield [kind, f"{few:.1f}", f"{many:.1f}", f"{many / few:.1f}"]


if __name__ == "__main__":
    print_table(against_a_grid(int(sys.argv[1]) if len(sys.argv) > 1 else 50))
    print_table(growth())
