"""How far must each controller see? The cost against the communication radius and the coupling.

Run `python examples/radius_study.py [PICTURE [STORE]]`. With a store, a second run only draws.
"""

import sys

import numpy as np
from matplotlib import pyplot

import lmisi

NODES = 10
GRID: dict[str, list[float]] = {"radius": [0, 1, 2, 3, 4], "coupling": [0.5, 1, 2, 4, 8]}


def ring_design(radius: int, coupling: float) -> lmisi.Design:
    """Design for a ring of inverted pendulums, each of which pushes its neighbours over."""
    ring = np.roll(np.eye(NODES), 1, axis=1) + np.roll(np.eye(NODES), -1, axis=1)
    A = np.kron(np.eye(NODES), [[0, 1], [1, -0.2]]) + coupling * np.kron(ring, [[0, 0], [1, 0]])
    B = np.kron(np.eye(NODES), [[0], [1]])
    S = lmisi.patterns.from_graph(ring, inputs=1, outputs=2, hops=radius)
    return lmisi.design_static(lmisi.Plant.from_lqr(A, B, Q=1, R=1), S)


def main(picture: str = "radius_study.png", store: str | None = None) -> None:
    study = lmisi.sweep(ring_design, GRID, store=store)
    print(study)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    study.plot("radius", "cost", ax=left)
    study.heatmap("radius", "coupling", ax=right)
    figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
