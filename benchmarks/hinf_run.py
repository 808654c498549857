"""One default H∞ design, by whichever lmisi is on the path. It prints its figures as JSON.

python benchmarks/hinf_run.py "measured_chain(40)" [TIME_LIMIT]
"""

import json
import sys
import time
from typing import Any

import control  # noqa: F401 (loaded here, so that its import is not timed)
import numpy as np

import lmisi

Case = tuple[Any, lmisi.Plant, Any]


def _masses(states: int, spring: float, damping: float) -> tuple[np.ndarray, ...]:
    one = np.eye(states // 2)
    neighbours = np.eye(len(one), k=1) + np.eye(len(one), k=-1)
    A = np.kron(one, [[0, 1], [-spring, -damping]]) + np.kron(neighbours, [[0, 0], [1, 0]])
    return A, np.kron(one, [[0], [1]]), np.kron(one, [[1, 0]]), one + neighbours


def _parents(nodes: int) -> np.ndarray:
    return np.arange(nodes) == (np.arange(nodes)[:, None] - 1) // 2


def measured_chain(states: int) -> Case:
    """Masses in a row. Each input reads its own and its neighbours' noisy positions."""
    A, B, C, S = _masses(states, 2, 0.1)
    return lmisi.design_dynamic, lmisi.Plant.from_lqg(A, B, C, Q=1, R=1, W=1, V=0.1), S


def static_chain(states: int, spring: float = 2, damping: float = 0) -> Case:
    A, B, _, S = _masses(states, spring, damping)
    return lmisi.design_static, lmisi.Plant.from_lqr(A, B, Q=1, R=1), np.kron(S, [1, 1])


def dynamic_tree(states: int) -> Case:
    """A binary tree of partly unstable nodes. Each is driven by its parent, and reads it."""
    k, one, parents = np.arange(states), np.eye(states), _parents(states)
    A = np.diag(0.9 * np.cos(k) - 0.6) + parents * (1 + np.sin(k)[:, None] / 2)
    plant = lmisi.Plant.from_lqg(A, one, one, Q=1, R=1, W=1, V=0.1)
    return lmisi.design_dynamic, plant, one + parents


def static_tree(states: int) -> Case:
    """Masses on a binary tree of springs. Each input reads its own and its neighbours' states."""
    one, parents = np.eye(states // 2), _parents(states // 2)
    graph = 1.0 * (parents | parents.T)
    stiffness = (np.diag(np.cos(np.arange(len(one))) - graph.sum(axis=1)) + graph) / 2
    A = np.kron(one, [[0, 1], [0, -0.5]]) + np.kron(stiffness, [[0, 0], [1, 0]])
    plant = lmisi.Plant.from_lqr(A, np.kron(one, [[0], [1]]), Q=1, R=1)
    return lmisi.design_static, plant, np.kron(one + graph, [1, 1])


def rod(states: int) -> Case:
    """Heat in a rod, with two heaters, two sensors and two disturbances."""
    one = np.eye(states)
    A = (np.eye(states, k=1) + np.eye(states, k=-1) - 2 * one) * states**2 / 10
    w, u, y, z = np.sqrt(states) * one[np.array([[2, 9], [5, 12], [4, 10], [7, 14]]) * states // 16]
    C1, D12 = np.vstack([z, 0 * z]), 0.1 * np.eye(4, 2, -2)
    return lmisi.design_static, lmisi.Plant(A=A, B1=w.T, B2=u.T, C1=C1, C2=y, D12=D12), None


def stored(path: str) -> Case:
    problem = lmisi.load(path)
    return lmisi.design_static, problem.plant, problem.S


def centralised(case: Case) -> Case:
    """The same plant without a pattern, which the Riccati equations solve."""
    return lmisi.design_dynamic, case[1], None


if __name__ == "__main__":
    import resource  # Windows lacks it.

    design, plant, S = eval(sys.argv[1])
    limit = float(sys.argv[2]) if sys.argv[2:] else None
    began = time.process_time()
    found = design(plant, S, "hinf", time_limit=limit, progress=False)
    seconds = time.process_time() - began
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps([found.cost, found.lower_bound, seconds, megabytes]))
