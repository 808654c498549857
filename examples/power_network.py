"""The main job: a verified sparse gain that damps the swings of a power network."""

import numpy as np
from numpy.typing import NDArray

import lmisi

# Two areas of three generators, joined by one weak tie: (from, to, synchronising power).
LINES = [(0, 1, 3.0), (1, 2, 2.5), (0, 2, 2.0), (2, 3, 0.8), (3, 4, 2.5), (4, 5, 3.0), (3, 5, 2.0)]
INERTIA = np.array([1.2, 0.8, 1.0, 0.6, 1.4, 0.9])
GENERATORS = len(INERTIA)


def coupling(tie: float = 1.0) -> NDArray:
    """Return the weighted adjacency matrix, with the tie line at `tie` times its strength."""
    weights = np.zeros((GENERATORS, GENERATORS))
    for i, j, power in LINES:
        weights[i, j] = weights[j, i] = power * (tie if (i, j) == (2, 3) else 1)
    return weights


def network(tie: float = 1.0) -> lmisi.Plant:
    """Return the linearised swing equations. Each generator has an angle and a speed."""
    weights = coupling(tie)
    stiffness = (np.diag(weights.sum(axis=1)) - weights) / INERTIA[:, None]
    own = np.kron(np.eye(GENERATORS), [[0, 1], [0, -0.05]])
    A = own - np.kron(stiffness, [[0, 0], [1, 0]])
    B = np.kron(np.diag(1 / INERTIA), [[0], [1]])
    names = {
        "u": [f"power{i}" for i in range(GENERATORS)],
        "y": [f"{state}{i}" for i in range(GENERATORS) for state in ("angle", "speed")],
    }
    return lmisi.Plant.from_lqr(A, B, Q=1, R=4, W=B @ B.T, names=names)


def main() -> None:
    neighbours = lmisi.patterns.from_graph(coupling() > 0, inputs=1, outputs=2)
    design = lmisi.design_static(network(), neighbours)
    print(design)
    print(np.array2string(design.K, precision=2, suppress_small=True, max_line_width=100))


if __name__ == "__main__":
    main()
