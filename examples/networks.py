"""Large networks for the examples, benchmarks and tests. Each function returns (plant, S)."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.spatial import KDTree

import lmisi

Network = tuple[lmisi.Plant, sp.sparray]


def swing_model(
    edges: NDArray, reactances: NDArray, generators: NDArray, inertias: NDArray
) -> Network:
    """A power grid. Every bus has an angle, and a generator also a speed and an input.

    Each generator reads the angles and speeds of its own bus and of the buses next to it.
    """
    buses, count = edges.max() + 1, len(generators)
    lines = sp.csr_array((1 / reactances, tuple(edges.T)), shape=(buses, buses))
    lines = lines + lines.T
    laplacian = sp.diags_array(lines.sum(axis=1)) - lines
    at = sp.eye_array(buses, format="csr")[generators]
    loads, drive = sp.eye_array(buses) - at.T @ at, sp.diags_array(1 / inertias)
    A = sp.block_array(
        [[-2 * loads @ laplacian, at.T], [-drive @ at @ laplacian, -0.5 * sp.eye_array(count)]]
    )
    B = sp.vstack([sp.csr_array((buses, count)), drive])
    near = at @ (lines + sp.eye_array(buses))
    plant = lmisi.Plant.from_lqr(A, B, Q=1, R=1, sparse=True).replace(B1=B, D11=0, D21=0)
    return plant, sp.csr_array(sp.hstack([near, near @ at.T]) != 0)


def random_grid(states: int, seed: int = 0) -> Network:
    """A swing model on a random map, with a generator at every fourth bus.

    Each bus has a line to the nearest one that was built before it, and to its nearest neighbour.
    """
    rng, buses = np.random.default_rng(seed), 4 * states // 5
    places = rng.random((buses, 2))
    earlier = [np.argmin(np.abs(places[:k] - places[k]).sum(axis=1)) for k in range(1, buses)]
    tree = np.column_stack([np.arange(1, buses), earlier])
    loops = np.column_stack([np.arange(buses), KDTree(places).query(places, [2])[1][:, 0]])
    edges = np.unique(np.sort(np.vstack([tree, loops])), axis=0)
    generators = rng.choice(buses, states - buses, replace=False)
    reactances, inertias = (
        rng.uniform(0.05, 0.5, len(edges)),
        rng.uniform(0.1, 0.5, len(generators)),
    )
    return swing_model(edges, reactances, generators, inertias)


if __name__ == "__main__":
    import sys

    plant, S = random_grid(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
    print(lmisi.design_static(plant, S))
