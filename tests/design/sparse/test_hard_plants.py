"""Sparse plants that are lightly damped, have slow states, or have inputs that read everything."""

import threading

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import lmisi
from lmisi.design.result import record_of
from lmisi.linalg import adi
from lmisi.loops.sparse import SparseLoop
from lmisi.verify import record
from tests import oracle
from tests.design.sparse.networks import deviation, force_probes, network, rod
from tests.design.sparse.test_design import no_convex_step  # noqa: F401
from tests.plants import chain, shared_plant


def masses(count):
    """Lightly damped masses between two walls, with a force and a speed sensor at the first."""
    one = sp.eye_array(count)
    stiffness = 2 * one - sp.eye_array(count, k=1) - sp.eye_array(count, k=-1)
    A = sp.block_array([[None, one], [-stiffness, -0.002 * (one + stiffness)]])
    B = np.eye(2 * count)[:, [count]]
    return lmisi.Plant.from_lqr(A, B, 1, 1, sparse=True).replace(C2=B.T, D21=0, D22=0)


def test_lightly_damped_masses():
    design = lmisi.design_static(masses(60))
    assert design.cost == pytest.approx(336.352, rel=2e-6)
    assert design.estimate.cost == pytest.approx(design.cost, rel=1e-7)


@pytest.mark.usefixtures("no_convex_step")
@pytest.mark.parametrize(("name", "best"), [("triple_chain", 104.327), ("convection", 2.843927)])
def test_hard_networks(name, best):
    plant, S = shared_plant(f"hard_networks/{name}")
    design = lmisi.design_static(plant.replace(sparse=True), S)
    assert record_of(design).verdict.rough_cost == pytest.approx(best, rel=2e-6)


@pytest.mark.usefixtures("no_convex_step")
def test_a_stable_start_is_kept_where_no_response_can_be_followed(monkeypatch):
    force_probes(monkeypatch.setattr)
    monkeypatch.setattr(SparseLoop, "storable", lambda *arguments: 200)
    plant = masses(10)
    design = lmisi.design_static(plant)
    assert design.cost <= oracle.cost(plant.replace(sparse=False), np.zeros((1, 1)), "h2")


@pytest.mark.parametrize("probes", [False, True])
@pytest.mark.parametrize("rate", [1e-7, 1e-9])
def test_the_errors_cover_a_slow_state(rate, probes, monkeypatch):
    design = lmisi.design_static(*rod(60, rate), method="si", refine=False)
    if probes:
        force_probes(monkeypatch.setattr)
    found = design.estimate
    assert found.cost == pytest.approx(5.0275, rel=1e-4)
    assert abs(found.cost - design.cost) < 3 * found.cost_error
    assert abs(found.gap - 0.268) < 5e-4 + 3 * found.gap_error
    assert probes or found.gap_error < 1e-6


def test_random_probes_lie_within_their_errors():
    assert np.count_nonzero(np.abs([deviation(seed) for seed in range(8)]) > 3) == 0


@pytest.mark.usefixtures("no_convex_step")
@pytest.mark.parametrize("dt", [0, 0.2])
def test_inputs_that_act_on_and_read_every_state_stay_low_rank(dt, monkeypatch):
    force_probes(monkeypatch.setattr)
    plant = network(4, 30, dt, damping=1)[0]
    B = np.random.default_rng(0).normal(size=(plant.n, 2)) * (dt or 1) / 10
    plant = lmisi.Plant.from_lqr(plant.A, B, 1, 1, dt=dt, sparse=True)
    design = lmisi.design_static(plant)
    assert design.cost == pytest.approx(oracle.lqr_cost(plant.replace(sparse=False)), rel=1e-4)
    assert SparseLoop(plant, design.K).pencil.shifted_matrix(1.0).nnz < 10 * plant.n


def test_the_exact_hinf_cost_of_a_large_design_is_refused(monkeypatch):
    monkeypatch.setattr(record, "_MOST_HINF_STATES", 5)
    design = lmisi.design_static(*chain(3, sparse=True), "hinf")
    with pytest.raises(lmisi.InputError, match="6 states, past the limit.*`bound`"):
        _ = design.cost


@pytest.mark.parametrize(("limit", "threads"), [(1, False), (2, True)])
def test_sweeps_take_a_second_thread_only_if_blas_may(limit, threads, monkeypatch):
    monkeypatch.setattr(adi, "_THREADED_WORK", 0)
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: (started.append(self), start(self)))
    plant, S = network(0, 5)
    with threadpool_limits(limit):
        SparseLoop(plant, 0 * S).respond(np.eye(plant.nw), 1e-3)
    assert bool(started) == threads


def test_descent_ends_on_a_long_rod_with_a_slow_state():
    design = lmisi.design_static(*rod(400, 1e-3))
    assert design.gap < 0.06


def test_descent_does_not_end_on_a_draw_that_it_has_overfitted():
    design = lmisi.design_static(*lmisi.plants.mesh(22, sparse=True))
    assert record_of(design).verdict.rough_cost < 112.8  # One draw of 16 probes leads to 114.2.
