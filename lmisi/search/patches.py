"""A start for local controllers on a sparse plant: LQG controllers of overlapping patches.

In a network whose responses fade with distance, an input's row of the optimal controller hardly
depends on the plant far away. So each row comes from a patch around its input, cut to the
measurements that it may read, and to its order by balanced truncation.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.budget import Budget
from lmisi.centralised.starts import lqg_controller
from lmisi.linalg.system import System
from lmisi.linalg.truncation import gramian_solver, truncated
from lmisi.loops.sparse import mass
from lmisi.patterns.graphs import row
from lmisi.systems.matrices import MATRICES
from lmisi.systems.plant import Plant

# The states of a patch, whose inner half gets its controllers from it. On a lattice
# of masses that leaves one ring of nodes around those that are served.
_STATES = 64


def patch_controllers(plant: Plant, S: Sparse, order: int, budget: Budget) -> System:
    """Return a controller of at most `order` states for each input, or none where LQG fails."""
    touching = {"w": plant.B1, "u": plant.B2, "z": plant.C1.T, "y": plant.C2.T}
    touching = {name: sp.csr_array(matrix) for name, matrix in touching.items()}
    noise, effort = plant.D21, sp.csr_array(plant.D12.T)
    known: dict[bytes, list[System]] = {}  # A regular network has few different patches.
    parts: list[tuple[int, Array, System]] = []
    for states, inputs in _patches(plant, S):
        budget.check()
        at = {name: np.unique(matrix[states].indices) for name, matrix in touching.items()}
        at["w"] = np.union1d(at["w"], noise[at["y"]].indices)
        at["z"] = np.union1d(at["z"], effort[at["u"]].indices)
        if not all(map(len, at.values())):
            continue
        patch, own = _patch(plant, states, at), np.searchsorted(at["u"], inputs)
        reads = S[inputs][:, at["y"]].toarray()
        data = (own, reads, *(getattr(patch, name) for name in MATRICES))
        if (key := b"".join(each.tobytes() for each in data)) not in known:
            known[key] = _rows(patch, own, reads, order)
        parts += zip(inputs, (at["y"][mask] for mask in reads), known[key], strict=False)
    return _joined(parts, S.shape, plant.dt)


def _patches(plant: Plant, S: Sparse) -> Iterator[tuple[Array, Array]]:
    """Yield the states of each patch, and the inputs that it serves."""
    graph = abs(plant.A) + abs(mass(plant))
    graph, driven = sp.csr_array(graph + graph.T), sp.csr_array(plant.B2.T)
    waiting = (np.diff(S.indptr) > 0) & (np.diff(driven.indptr) > 0)
    for i in range(plant.m):
        if waiting[i]:
            states = row(driven, i).tolist()[:_STATES]
            for state in states:  # The list grows meanwhile, which makes a breadth-first search.
                near = row(graph, state)[:_STATES].tolist()
                states += [each for each in near if each not in states][: _STATES - len(states)]
            inner = states if len(states) < _STATES else states[: _STATES // 2]
            inputs = np.unique(plant.B2[inner].indices)
            yield np.array(states), (inputs := inputs[waiting[inputs]])
            waiting[inputs] = False


def _patch(plant: Plant, states: Array, at: dict[str, Array]) -> Plant:
    rows = {"A": states, "B": states, "C1": at["z"], "C2": at["y"], "D1": at["z"], "D2": at["y"]}
    ports = {"1": at["w"], "2": at["u"]}
    found = {}
    for name in MATRICES:
        kept = getattr(plant, name)[rows[name[0] if name[0] in "AB" else name[:2]]]
        found[name] = kept[:, states if name[0] in "AC" else ports[name[-1]]].toarray()
    # A state on the rim is damped for the terms that it has lost. Otherwise a position whose speed
    # lies outside would be an integrator that no input moves.
    whole, E = abs(plant.A[states]).sum(axis=1), mass(plant)[states][:, states]
    lost = whole - np.abs(found["A"]).sum(axis=1)
    if plant.discrete:
        found["A"] *= 1 - lost[:, None] / np.where(whole > 0, whole, 1)
    else:
        found["A"] -= np.diag(lost * np.sign(E.diagonal()))
    return Plant(**found, E=None if plant.E is None else E, dt=plant.dt)


def _rows(patch: Plant, inputs: Array, reads: Array, order: int) -> list[System]:
    if (K := lqg_controller(patch)) is None:
        return []
    solver, noise = gramian_solver(K), np.linalg.norm(patch.D21, axis=1)
    units, found = noise if noise.all() else np.ones(patch.p), []
    for i, read in zip(inputs, reads, strict=True):
        own = replace(K, B=K.B * units).select(np.array([i]), read)
        own = truncated(own, order, solver)
        found.append(replace(own, B=own.B / units[read]))
    return found


def _joined(parts: list[tuple[int, Array, System]], shape: tuple[int, int], dt: float) -> System:
    """Return the controllers, each with its input and its measurements, as one sparse system."""
    if not parts:
        return System.gain(sp.csr_array(shape), dt)
    inputs, reads, systems = zip(*parts, strict=True)
    A, B, C, D = (sp.block_diag([getattr(s, name) for s in systems], "csr") for name in "ABCD")
    to = sp.eye_array(shape[0], format="csr")[:, list(inputs)]
    source = sp.eye_array(shape[1], format="csr")[np.concatenate(reads)]
    return System(A, B @ source, to @ C, to @ D @ source, dt)
