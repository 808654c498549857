"""Seeded networks of many kinds, small enough for dense algebra to judge."""

from unittest import mock

import numpy as np
import scipy.sparse as sp

import lmisi
from lmisi.loops import probes, sparse
from lmisi.loops.sparse import SparseLoop, posed_for
from lmisi.tuning.sparse import homotopy, merit
from lmisi.verify.sparse import estimate, verdict
from tests import oracle


def force_probes(setattr):
    """Treat every plant as too large for dense algebra."""
    for module in (sparse, probes, merit, estimate, verdict):
        setattr(module, "SMALL", 0)
        setattr(module, "MODERATE", 0)
    setattr(homotopy, "SMALL", 0)


def network(seed, nodes, dt=0, damping=0.3, actuated=1.0, kind="state"):
    """Return (plant, S) for masses on a ring with a few chords. A negative damping is unstable.

    `kind` is "state", "output" (speeds only, with noise in discrete time), "weights" or "mass".
    """
    rng, ring = np.random.default_rng(seed), np.arange(nodes)
    ends = np.hstack([[ring, np.roll(ring, 1)], rng.integers(0, nodes, (2, nodes // 5))])
    graph = sp.csr_array((rng.uniform(0.5, 2, ends.shape[1]), tuple(ends)), shape=(nodes, nodes))
    graph, one = graph + graph.T, sp.eye_array(nodes, format="csr")
    stiffness = sp.diags_array(graph.sum(axis=1) + rng.uniform(0.2, 2, nodes)) - graph
    A = sp.block_array([[None, one], [-stiffness, -damping * one]], format="csr")
    driven = np.sort(rng.choice(nodes, max(1, int(actuated * nodes)), replace=False))
    B1 = sp.vstack([0 * one, one], "csr")
    B2, near = B1[:, driven], (graph + one)[driven] != 0
    if dt:  # The symplectic Euler step keeps a light damping light.
        speeds = sp.eye_array(2 * nodes) + dt * sp.block_diag([0 * one, one]) @ A
        positions = sp.block_array([[one, dt * one], [None, one]])
        A, B1, B2 = positions @ speeds, dt**0.5 * positions @ B1, dt * positions @ B2
    lqr = lmisi.Plant.from_lqr(A, B2, Q=1, R=1, dt=dt, sparse=True)
    plant, S = lqr.replace(B1=B1, D11=0, D21=0), sp.hstack([near, near], "csr")
    if kind == "output":
        noise = sp.hstack([0 * one, 0.3 * bool(dt) * one])
        B1, C2 = sp.hstack([B1, 0 * B1]), sp.hstack([0 * one, one])
        return plant.replace(B1=B1, C2=C2, D11=0, D21=noise, D22=0), near
    if kind == "weights":
        size = plant.nz
        mixing = sp.diags_array(10 ** rng.uniform(-1, 1, size)) + 0.2 * sp.eye_array(size, k=nodes)
        return plant.replace(C1=mixing @ plant.C1, D12=mixing @ plant.D12), S
    if kind == "mass":
        E = sp.diags_array(rng.uniform(1, 5, 2 * nodes)) + 0.4 * sp.eye_array(2 * nodes, k=1)
        return plant.replace(A=E @ plant.A, B1=E @ plant.B1, B2=E @ plant.B2, E=E), S
    return plant, S


def planted(seed, nodes, dt):
    """Return a plant that K = 0 leaves with one mode on or just past the boundary, and a stable
    twin. Half of the modes are hidden from w and z, and half are spread over the network."""
    rng = np.random.default_rng(seed)
    base = network(seed, nodes, dt, damping=1.0)[0]
    growth = 10 ** rng.uniform(-16, 0) * (seed % 5 > 0)
    frequency = 10 ** rng.uniform(-3, 0.4) * (seed % 3 > 0)
    n, plants = base.n + 2, []
    inflow = sp.csr_array(rng.random((base.n, 2)) * (rng.random((base.n, 2)) < 0.2) * (seed % 2))
    mixing = sp.lil_array((n, n))
    mixing[-2:, : base.n] = rng.normal(size=(2, base.n)) * (seed % 4 > 1)
    for rate in (growth, -1e-4):
        pole = np.exp(rate + 1j * frequency) if dt else rate + 1j * frequency
        second = pole.real if frequency else -0.5
        mode = np.array([[pole.real, pole.imag], [-pole.imag, second]])
        A = sp.block_array([[base.A, inflow], [None, sp.csr_array(mode)]])
        forth, back = sp.eye_array(n) + mixing, sp.eye_array(n) - mixing
        B = forth @ sp.vstack([base.B2, sp.csr_array((2, base.m))])
        plants.append(
            lmisi.Plant(forth @ A @ back, B, B, sp.eye_array(base.n, n), dt=dt, sparse=True)
        )
    return plants


def rod(cells, rate):
    """Return (plant, S) for a rod whose first state follows the sixth slowly, and weighs much."""
    A = sp.lil_array(sp.diags_array([1, -2.5, 1], offsets=[-1, 0, 1], shape=(cells, cells)))
    A[0, 1] = A[1, 0] = 0
    A[0, 0], A[0, 5] = -rate, rate
    B, Q = sp.eye_array(cells, format="csr")[:, 1:], np.append(1000 / rate, np.ones(cells - 1))
    return lmisi.Plant.from_lqr(A, B, Q, 1, sparse=True).replace(B1=B, D11=0, D21=0), B.T


def awkward(seed):
    """Return a plant and a stabilising gain. Half have a slow state, and half light damping."""
    rng = np.random.default_rng(seed)
    light, dt = seed % 4 > 1, 0.2 * (seed % 5 == 0)
    damping = 10 ** rng.uniform(-2.5, -1.5) if light else 0.5
    plant = network(seed, rng.integers(10, 25), dt, damping, 0.2 if light else 1)[0]
    K = -rng.uniform(0.2, 1) * (plant.B2.T != 0).multiply(np.arange(plant.n) >= plant.n // 2)
    if seed % 2 == 0:
        return plant, sp.csr_array(K)
    rate, source = 10 ** rng.uniform(-9, -2), sp.eye_array(1, plant.n, k=rng.integers(5))
    A = sp.block_array([[plant.A, None], [rate * source, [[bool(dt) - rate]]]])
    B1, B2 = (sp.vstack([B, sp.csr_array((1, B.shape[1]))]) for B in (plant.B1, plant.B2))
    Q = np.append(np.ones(plant.n), 10 ** rng.uniform(0, 2) / rate)
    slow = lmisi.Plant.from_lqr(A, B2, Q, 1, dt=dt, sparse=True).replace(B1=B1, D11=0, D21=0)
    return slow, sp.csr_array(sp.hstack([K, sp.csr_array((plant.m, 1))]))


def deviation(seed):
    """Return by how many standard errors random probes miss the exact cost of an `awkward` loop."""
    plant, K = awkward(seed)
    with mock.patch.object(estimate, "_is_exact", return_value=False):
        loop, rng = SparseLoop(posed_for(plant, K), K), np.random.default_rng(seed)
        found = estimate._probed_cost(loop, rng, 0.05)
    exact = oracle.cost(plant.replace(sparse=False), K.toarray(), "h2")
    return (found.cost - exact) / found.cost_error
