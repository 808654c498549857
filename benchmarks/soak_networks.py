"""Seeded networks of 10 to 100 states from named subsystems, each with a planted controller."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.linalg as la

import lmisi
from benchmarks.soak_problems import Case

FORMS = (
    "network",
    "block-diagonal",
    "dynamic network",
    "Gamma",
    "locality",
    "sparse network",
    "sparse dynamic",
)


def draw(seed: int) -> Case:
    """Masses that pull on each other. Their own forces can cancel that, and add damping."""
    rng, form = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    count, dt = int(5 * 10 ** (rng.random() ** 3)), float(rng.choice([0, 0.1]))
    graph = np.zeros((count, count))
    for i in [*range(1, count), *rng.integers(1, count, count // 4)]:
        j = rng.integers(max(0, i - 3), i)
        graph[i, j], graph[j, i] = rng.uniform(-1, 1), rng.uniform(-1, 1) * (rng.random() < 0.5)
    own = [np.array([[0, 1], [-k, -c]]) for k, c in rng.uniform([-0.5, -0.2], [2, 1], (count, 2))]
    step, B = dt or 1, np.array([[0], [dt or 1]])
    own = [bool(dt) * np.eye(2) + step * A for A in own]
    pull = step * np.array([[0, 0], [1, 0]])
    V = 0.1 if form in ("dynamic network", "sparse dynamic") else None

    def plant(order: Any) -> lmisi.Plant:
        nodes = {f"mass.{k}": (own[k], B) for k in order}
        couplings = {(f"mass.{i}", f"mass.{j}"): graph[i, j] * pull for i, j in np.argwhere(graph)}
        return lmisi.Plant.from_network(nodes, couplings, V=V, dt=dt, sparse="sparse" in form)

    one, n = np.eye(count), 2 * count
    nw = 2 * n if V else n
    model = SimpleNamespace(
        A=la.block_diag(*own) + np.kron(graph, pull),
        B1=np.eye(n, nw),
        B2=np.kron(one, B),
        C1=np.eye(n + count, n),
        C2=np.eye(n),
        D11=np.zeros((n + count, nw)),
        D12=np.eye(n + count, count, -n),
        D21=np.sqrt(V or 0) * np.eye(n, nw, n),
        D22=np.zeros((n, count)),
        dt=dt,
    )
    S = np.kron(one + (graph != 0), [1, 1]) > 0
    planted = np.kron(one, [-3, -3]) - np.kron(graph, [1, 0])
    options: dict[str, Any] = {"time_limit": float(rng.choice([0.5, 2])), "seed": seed}
    if form == "block-diagonal":
        options |= {"method": form, "refine": False}
    elif form == "Gamma":
        options |= {"method": "si", "refine": False, "Gamma": "state"}
    elif form == "locality":
        options["locality"], S = (np.kron(one, np.ones((2, 2))), S), np.ones_like(S)
    elif form == "sparse dynamic":
        options["order"] = 1
    dynamic = form in ("Gamma", "locality") or V is not None
    objective = "hinf" if form in FORMS[:3] and rng.random() < 0.3 else "h2"
    case = Case(form, [model], plant(range(count)), np.ones(n), S, objective, dynamic, planted)
    case.options, case.twin = options, plant(rng.permutation(count))
    return case
