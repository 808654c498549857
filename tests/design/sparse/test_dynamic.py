"""Local dynamic controllers and rational blocks on sparse plants."""

import control
import numpy as np
import pytest
import scipy.sparse as sp

import lmisi
from lmisi.design.result import record_of
from lmisi.linalg.system import System
from tests import oracle
from tests.design.sparse.networks import force_probes, network
from tests.systems.test_network import MASS, chain


def measured_chain(masses, sparse=True):
    plant = chain(masses, (*MASS, [1, 0]), V=0.1, sparse=sparse)
    return plant, plant.pattern()


def cost(design):
    K = control.ss(*(getattr(design.K, name).toarray() for name in "ABCD"), design.K.dt)
    return oracle.cost(design.plant.replace(sparse=False), K, "h2")


@pytest.fixture(scope="module")
def local():
    return lmisi.design_dynamic(*measured_chain(8))


def test_local_controllers_come_near_the_centralised_optimum(local):
    assert cost(local) == pytest.approx(local.estimate.cost, rel=1e-7) == local.cost
    assert local.cost < 1.007 * local.lower_bound
    assert all(sp.issparse(getattr(local.K, name)) for name in "ABCD")
    assert local.K.A.shape == (16, 16)
    assert "8 nodes, with 14 links between them" in str(local)


def test_probes_reach_the_optimum_of_the_measured_chain(monkeypatch):
    force_probes(monkeypatch.setattr)
    assert cost(lmisi.design_dynamic(*measured_chain(50))) < 1.001 * 17.603


def test_a_dynamic_design_is_saved_split_and_taken_as_a_start(local, tmp_path):
    for name in ("design.npz", "design.json", "design.mat"):
        local.save(tmp_path / name)
    loaded = lmisi.load_design(tmp_path / "design.npz")
    assert loaded.estimate == local.estimate and (loaded.K.B != local.K.B).nnz == 0
    assert lmisi.evaluate(local.plant, local.K) == pytest.approx(local.cost)
    parts = local.local_controllers(by="node")
    assert parts[3].input_labels == ["2_y", "3_y", "4_y"] and parts[3].nstates == 2
    names = {"inputs": [f"{k}_y" for k in range(8)], "outputs": [f"{k}_u" for k in range(8)]}
    joined = control.interconnect(list(parts.values()), **names)
    assert oracle.cost(local.plant.replace(sparse=False), joined, "h2") == pytest.approx(local.cost)
    assert lmisi.design_dynamic(local.plant, local.S, order=3, start=local).cost <= local.cost
    with pytest.raises(lmisi.InputError, match="own controller of order 1"):
        lmisi.design_dynamic(local.plant, local.S, order=1, start=local)


def test_the_judge_refuses_a_path_off_the_pattern(local):
    K, structure = local.K, record_of(local).problem.structure
    far = sp.csr_array(([1e-9], ([0], [7])), K.B.shape)
    assert "not zero off S" in structure.violation(System(K.A, K.B + far, K.C, K.D))
    shared = sp.csr_array(([1e-9], ([0], [15])), K.A.shape)
    assert "own controller" in structure.violation(System(K.A + shared, K.B, K.C, K.D))


@pytest.mark.parametrize(("dt", "kind"), [(0.2, "output"), (0, "mass")])
def test_states_lower_the_cost_of_an_unstable_network(dt, kind):
    plant, S = network(1, 5, dt, -0.1, kind=kind)
    assert cost(lmisi.design_dynamic(plant, S)) < lmisi.design_static(plant, S).cost


@pytest.mark.parametrize("dt", [0, 0.1])
def test_rational_blocks_are_tuned_as_on_a_dense_plant(dt, tmp_path):
    plant = measured_chain(2, sparse=False)[0]
    plant, T = plant.sample(dt) if dt else plant, lmisi.Parameter(0.05, 5)
    blocks = {(i, i): lmisi.Gain() * lmisi.Washout(T) * lmisi.Lowpass(0.1) for i in range(2)}
    design, best = (lmisi.tune(P, None, blocks) for P in (plant.replace(sparse=True), plant))
    assert cost(design) < 1.0005 * best.cost
    assert lmisi.evaluate(plant, design.tuned) == pytest.approx(cost(design))
    design.save(tmp_path / "design.npz")
    assert lmisi.load_design(tmp_path / "design.npz").tuned[1, 1] == design.tuned[1, 1]
    K, structure = design.K, record_of(design).problem.structure
    assert "not that of its blocks" in structure.violation(System(K.A, 1.001 * K.B, K.C, K.D, dt))


def test_integrators_are_tuned_on_a_sparse_plant():
    tanks = np.eye(4, k=-1) - np.eye(4)
    loop = lmisi.Plant.from_loop(control.ss(tanks, np.eye(4), np.eye(4), 0))
    plant = loop.weighted(w=control.tf(1, [1, 0.05]))
    design = lmisi.tune(plant.replace(sparse=True), np.eye(4), lmisi.PI(Ki=(0.1, None)))
    assert cost(design) < 1.0005 * lmisi.tune(plant, np.eye(4), lmisi.PI(Ki=(0.1, None))).cost
