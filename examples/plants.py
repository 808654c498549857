"""Small plants for the examples, benchmarks and tests. Each function returns (plant, S)."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

import lmisi

Example = tuple[lmisi.Plant, NDArray]


def pattern(rows: str) -> NDArray:
    """Read a pattern written as "110 111 011"."""
    return np.array([[int(digit) for digit in row] for row in rows.split()])


def three_state() -> Example:
    """The static example of Furieri et al., for which T = S is infeasible."""
    A = [[2, 1, 5], [0, -1, 1], [-1, 1, 0.5]]
    B = [[1, -1, 0], [0, 0, -1], [0, 0, 1]]
    return lmisi.Plant.from_lqr(A, B, Q=1, R=1), pattern("110 111 011")


def _network(graph: sp.sparray, node: NDArray, coupling: NDArray, sparse: bool) -> Example:
    """Two-state nodes, each driven and disturbed in its second state and reading its neighbours."""
    nodes = sp.eye_array(graph.shape[0])
    A = sp.kron(nodes, node) + sp.kron(graph, coupling)
    B = sp.kron(nodes, [[0.0], [1.0]])
    plant = lmisi.Plant.from_lqr(A, B, Q=1, R=1, W=B @ B.T, sparse=sparse).replace(
        B1=B, D11=0, D21=0
    )
    S = sp.kron(nodes + graph, [[1, 1]], "csr")
    return plant, S if sparse else S.toarray().astype(int)


def _path(length: int) -> sp.sparray:
    return sp.eye_array(length, k=1) + sp.eye_array(length, k=-1)


def chain(masses: int, sparse: bool = False) -> Example:
    """Undamped masses in a row, joined by springs."""
    return _network(_path(masses), np.array([[0, 1], [-2, 0]]), np.array([[0, 0], [1, 0]]), sparse)


def mesh(side: int, sparse: bool = False) -> Example:
    """A square grid of unstable nodes, strongly coupled and badly conditioned."""
    graph = sp.kronsum(_path(side), _path(side))
    return _network(graph, np.array([[1, 1], [1, 2]]), 15 * np.exp(-1.2) * np.eye(2), sparse)


def chain_with_position_sensors(masses: int) -> Example:
    """The chain as an LQG problem, in which only noisy positions are measured."""
    plant, S = chain(masses)
    positions = np.eye(plant.n)[::2]
    return lmisi.Plant.from_lqg(plant.A, plant.B2, positions, Q=1, R=1, W=1, V=1), S[:, ::2]


def five_channel(discrete: bool = False) -> Example:
    """The dynamic example of Furieri et al.: a cascade, with a pattern that is not QI."""
    a = [0.5, 2, 0.5, 0.5, 2] if discrete else [-1, 1, -1, -1, 1]
    B = np.diag([0.1, 1, 0.1, 0.1, 1] if discrete else np.ones(5))
    C, one, zero = np.tril(np.ones((5, 5))), np.eye(5), np.zeros((5, 5))
    plant = lmisi.Plant(
        A=np.diag(a),
        B1=np.hstack([B, zero]),
        B2=B,
        C1=np.vstack([C, zero]),
        C2=C,
        D12=np.vstack([zero, one]),
        D21=np.hstack([zero, one]),
        dt=1 if discrete else 0,
    )
    return plant, pattern("10000 11000 01100 01110 01111")


def lattice(side: int, sparse: bool = False) -> Example:
    """The chain in two dimensions: a square grid of undamped masses."""
    graph = sp.kronsum(_path(side), _path(side))
    return _network(graph, np.array([[0, 1], [-4, 0]]), np.array([[0, 0], [1, 0]]), sparse)
