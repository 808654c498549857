"""Benchmark problems of distributed control. Each function returns a plant and its pattern S.

"Furieri et al." is L. Furieri, Y. Zheng, A. Papachristodoulou and M. Kamgarpour, "Sparsity
Invariance for Convex Design of Distributed Controllers". Every plant knows its `nodes`.
"""

import math
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse, as_choice, as_count, as_flag
from lmisi.systems.plant import Plant

__all__ = ["chain", "five_channels", "lattice", "measured_chain", "mesh", "platoon", "three_states"]

_Problem: TypeAlias = tuple[Plant, Any]
_FIVE_PATTERNS = {
    "S": "10000 11000 01100 01110 01111",
    "S2": "00000 01000 01100 01110 01111",
    "S3": "10000 11000 11100 11110 11111",
}
_SPRING = [[0, 0], [1, 0]]


def five_channels(discrete: bool = False, pattern: str = "S") -> _Problem:
    """The dynamic example of Furieri et al.: a cascade of five first-order systems, two unstable.

    The pattern "S" is not QI. "S2" is its nearest QI subset, and "S3" its nearest QI superset.
    """
    discrete = as_flag("discrete", discrete)
    A = np.diag([0.5, 2, 0.5, 0.5, 2] if discrete else [-1, 1, -1, -1, 1])
    B = np.diag([0.1, 1, 0.1, 0.1, 1] if discrete else [1] * 5)
    C, one, zero = np.tril(np.ones((5, 5))), np.eye(5), np.zeros((5, 5))
    ports: dict[str, Any] = {"B1": np.hstack([B, zero]), "D21": np.hstack([zero, one])}
    ports |= {"C1": np.vstack([C, zero]), "D12": np.vstack([zero, one])}
    plant = Plant(A, B2=B, C2=C, **ports, dt=int(discrete), nodes=_nodes(5, 1))
    return plant, _written(_FIVE_PATTERNS[as_choice("pattern", pattern, _FIVE_PATTERNS)])


def three_states() -> _Problem:
    """The static example of Furieri et al., on which the restriction T = S is infeasible."""
    A = [[2, 1, 5], [0, -1, 1], [-1, 1, 0.5]]
    B = [[1, -1, 0], [0, 0, -1], [0, 0, 1]]
    return Plant.from_lqr(A, B, Q=1, R=1).replace(nodes=_nodes(3, 1)), _written("110 111 011")


def mesh(side: int = 4, sparse: bool = False) -> _Problem:
    """A square grid of unstable nodes with two states each, which read their neighbours.

    It is strongly coupled and badly conditioned. It follows the example of Furieri et al., "On
    Separable Quadratic Lyapunov Functions for Convex Design of Distributed Controllers".
    """
    return _network(_square(side), [[1, 1], [1, 2]], 15 * math.exp(-1.2) * np.eye(2), sparse)


def chain(masses: int = 10, sparse: bool = False) -> _Problem:
    """Undamped unit masses and springs between two walls. Each mass reads its neighbours.

    It follows the mass-spring example of Lin, Fardad and Jovanović, "Design of Optimal Sparse
    Feedback Gains via the Alternating Direction Method of Multipliers", here with Q = R = I.
    """
    return _network(_path("masses", masses), [[0, 1], [-2, 0]], _SPRING, sparse)


def measured_chain(masses: int = 10) -> _Problem:
    """The `chain` of Lin, Fardad and Jovanović as an LQG problem, with noisy positions as y."""
    plant, S = chain(masses)
    plant = Plant.from_lqg(plant.A, plant.B2, np.eye(plant.n)[::2], Q=1, R=1, W=1, V=1)
    return plant.replace(nodes=_nodes(masses, 1)), S[:, ::2]


def lattice(side: int = 4, sparse: bool = False) -> _Problem:
    """The `chain` of Lin, Fardad and Jovanović in two dimensions: a square grid of masses."""
    return _network(_square(side), [[0, 1], [-4, 0]], _SPRING, sparse)


def platoon(vehicles: int = 10, sparse: bool = False) -> _Problem:
    """Double integrators in a row. Each reads its position and speed relative to its neighbours.

    z holds the changes of the gaps and of their rates, and u. Nobody sees where the platoon is as
    a whole, so those two modes are removed. It follows Bamieh, Jovanović, Mitra and Patterson,
    "Coherence in Large-Scale Networks: Dimension-Dependent Limitations of Local Feedback".
    """
    n = as_count("vehicles", vehicles, least=2)
    each, both = sp.eye_array(n), sp.eye_array(2)
    gaps = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    A, B = sp.kron(each, [[0, 1], [0, 0]]), sp.kron(each, [[0], [1]])
    cost = sp.block_diag([sp.kron(gaps, both), each], "csc")
    ports = {"C1": cost[:, : 2 * n], "D12": cost[:, 2 * n :], "C2": sp.kron(gaps.T @ gaps, both)}
    plant = Plant(A, B, B, **ports, sparse=sparse, nodes=_nodes(n, 2))
    return plant.without_hidden_modes(), _reads(each, sparse)


def _network(graph: Sparse, node: Any, coupling: Any, sparse: bool) -> _Problem:
    """Return nodes of two states, each driven and disturbed in its second state."""
    each = sp.eye_array(count := graph.shape[0])
    A, B = sp.kron(each, node) + sp.kron(graph, coupling), sp.kron(each, [[0.0], [1.0]])
    plant = Plant.from_lqr(A, B, Q=1, R=1, sparse=sparse)
    return plant.replace(B1=B, D11=0, D21=0, nodes=_nodes(count, 2)), _reads(each + graph, sparse)


def _reads(graph: Sparse, sparse: bool) -> Any:
    S = sp.kron(graph, [[1, 1]], "csr")
    return S if sparse else S.toarray().astype(int)


def _path(name: str, length: Any) -> Sparse:
    length = as_count(name, length, least=1)
    return sp.eye_array(length, k=1) + sp.eye_array(length, k=-1)


def _square(side: Any) -> Sparse:
    return sp.kronsum(_path("side", side), _path("side", side))


def _nodes(count: int, measurements: int) -> tuple[range, Array]:
    return range(count), np.repeat(np.arange(count), measurements)


def _written(rows: str) -> Array:
    return np.array([[int(digit) for digit in row] for row in rows.split()])
