import re
import runpy
import sys
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings

import lmisi
from tests.patterns.strategies import seeds
from tests.systems.helpers import loop_case, response

pytestmark = pytest.mark.filterwarnings("error:no controller can keep")


def two_machines(angle_mode=0.0, **changes):
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, -0.1, 0], [1, -1, 0, -0.1]], float)
    A[:2, :2] += angle_mode * np.eye(2)
    B, Q = np.eye(4)[:, 2:], la.block_diag([[1, -1], [-1, 1]], np.eye(2))
    plant = lmisi.Plant.from_lqr(A, B, Q, 1, B @ B.T)
    return plant.replace(**{"C2": B.T, "D21": 0, "D22": 0} | changes)


def platoon(count, **options):
    D = sp.eye_array(count - 1, count) - sp.eye_array(count - 1, count, k=1)
    A, B = (sp.kron(M, sp.eye_array(count)) for M in ([[0, 1], [0, 0]], [[0], [1]]))
    C1 = sp.block_diag([D, D, sp.csr_array((count, 0))])
    D12 = sp.eye_array(3 * count - 2, count, k=2 - 2 * count)
    return lmisi.Plant(A, B, B, C1, C2=sp.block_diag([D.T @ D] * 2), D12=D12, **options)


@pytest.mark.parametrize(
    "name", ["consensus-relative-order-1", "swing-droop-angle-mode", "integrator-in-weight"]
)
def test_reported_cases_are_refused_until_asked_and_then_reach_their_cost(name):
    case = loop_case(name)
    S = case["matrices"].pop("S", None)
    plant = lmisi.Plant(**case["matrices"], dt=case["dt"])
    design = lmisi.design_static if case["kind"] == "static" else lmisi.design_dynamic
    with pytest.raises(lmisi.Infeasible, match="without_hidden_modes"):
        design(plant, S, case["objective"])
    result = design(plant.without_hidden_modes(), S, case["objective"])
    assert result.cost == pytest.approx(case["expect"], rel=case["rtol"])


def test_an_angle_mode_off_by_rounding_gives_one_answer():
    costs = []
    for place in (0, 1e-7, -1e-7):
        plant = two_machines(place)
        if place >= 0:
            with pytest.raises(lmisi.Infeasible, match=r"x\[0\], x\[1\].*without_hidden_modes"):
                lmisi.design_static(plant, np.eye(2))
        assert plant.without_hidden_modes().n == 3
        costs.append(lmisi.design_static(plant.without_hidden_modes(), np.eye(2)).cost)
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-5)


@pytest.mark.parametrize(("count", "sparse"), [(30, False), (150, True)])
def test_a_platoon_loses_its_average_position_and_speed(count, sparse):
    plant = platoon(count, sparse=sparse).without_hidden_modes()
    assert (plant.n, plant.sparse) == (2 * count - 2, sparse)
    assert sp.csr_array(plant.A).nnz < 3 * count
    K = -sp.hstack([2 * sp.eye_array(count), 3 * sp.eye_array(count)])
    lam = 2 - 2 * np.cos(np.pi * np.arange(1, count) / count)
    square = np.sum(1 / (12 * lam) + 0.5 + 1.5 * lam)
    assert lmisi.evaluate(plant, K, "h2") == pytest.approx(np.sqrt(square), rel=1e-6)


def test_the_slow_modes_of_a_long_chain_are_not_hidden():
    plant = platoon(4000, sparse=True).without_hidden_modes()
    assert plant.n == 7998 and len(plant.notes) == 1


def test_a_sparse_mass_matrix_stays_through_the_removal():
    E = sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(20, 20))
    plant = platoon(10, sparse=True)
    plant = plant.replace(A=E @ plant.A, E=E)
    reduced = plant.without_hidden_modes()
    assert reduced.n == 18 and sp.issparse(reduced.E)
    np.testing.assert_allclose(response(reduced, 1j), response(plant, 1j), atol=1e-10)


@settings(max_examples=10)
@given(seeds)
def test_planted_modes_go_and_the_transfer_matrix_stays(seed):
    rng = np.random.default_rng(seed)
    hidden = np.array([[[0]], [[0, 1], [0, 0]], [[0, 2], [-2, 0]]][seed % 3], float)
    n, dt = 4 + len(hidden), 0.1 * (seed % 2)
    A = la.block_diag(rng.normal(size=(4, 4)) * [0, 1, 1, 1], hidden)
    A[4:, :4] = rng.normal(size=(n - 4, 4))
    T = np.linalg.qr(rng.normal(size=(n, n)))[0] * 10 ** rng.uniform(-3, 3, (n, 1))
    A = T @ (la.expm(A * dt) if dt else A) @ np.linalg.inv(T)
    B, C = T @ rng.normal(size=(n, 4)), rng.normal(size=(4, 4)) @ np.linalg.inv(T)[:4]
    A, B, C = (A.T, C.T, B.T) if seed % 5 < 2 else (A, B, C)
    plant = lmisi.Plant(A, B[:, :2], B[:, 2:], C[:2], C2=C[2:], dt=dt)
    reduced = plant.without_hidden_modes()
    assert reduced.n == 4 and reduced.without_hidden_modes() is reduced
    np.testing.assert_allclose(response(reduced, 0.3j), response(plant, 0.3j), rtol=1e-6)


def test_a_mode_that_stays_in_the_cost_is_moved_with_a_warning():
    plant = lmisi.Plant.from_lqg(two_machines().A, np.eye(4)[:, 2:], np.eye(4)[2:], 1, 1, 1, 1)
    with pytest.warns(UserWarning, match="out of the cost"):
        moved = plant.without_hidden_modes()
    assert moved.n == 4 and -1e-5 < np.linalg.eigvals(moved.A).real.max() < -1e-7
    np.testing.assert_allclose(response(moved, 1e-6j)[6:], response(plant, 1e-6j)[6:], rtol=1e-6)


@pytest.mark.parametrize("delays", [None, 2])
def test_steps_that_need_a_steady_input_stay_in_the_cost(delays):
    loop, step = lmisi.Plant.from_loop(control.tf(1, [10, 1]), delays), control.tf(1, [1, 0])
    with pytest.warns(UserWarning, match="no controller can keep"):
        loop.weighted(w=step)
    assert loop.weighted(w=step, z=[1, 0]).n == loop.n + 2


def test_an_integrating_weight_is_moved_and_gives_the_reference_cost():
    plant = lmisi.Plant(-1, 0, 1, [-1, 0], C2=-1, D11=[1, 0], D12=[0, 1], D21=1)
    weighted = plant.weighted(z=[control.tf([0.5, 1], [1, 0]), 0.1])
    assert "Moved a mode at 0" in weighted.notes[0]
    design = lmisi.design_dynamic(weighted, None, "hinf")
    assert design.cost == pytest.approx(0.53498, rel=2e-3) and design.lower_bound is None
    with pytest.warns(UserWarning, match="out of the cost"):
        plant.replace(B2=0).weighted(z=[control.tf(1, [1, 0]), 1])


def test_the_consensus_example_comes_near_the_centralised_optimum(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["consensus", "40"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "consensus.py"))
    cost, best = re.search(r"cost ([\d.]+), against ([\d.]+)", capsys.readouterr().out).groups()
    assert 1 < float(cost) / float(best) < 1.05


@pytest.mark.parametrize(("slow", "fast"), [(0.5, 1e6), (0.5, 1e9), (1e-4, 1e6)])
@pytest.mark.parametrize("kind", ["dense", "sparse", "sampled"])
def test_an_unstable_mode_beside_fast_ones_is_kept(slow, fast, kind):
    A, C = np.diag([0, slow, -fast, -fast, -fast]), np.eye(5)[2:]
    plant = lmisi.Plant(A, np.eye(5), np.ones((5, 1)), C, C2=C, sparse=kind == "sparse")
    plant = plant.sample(1e-6) if kind == "sampled" else plant
    diagonal = plant.without_hidden_modes().A.diagonal()
    assert len(diagonal) == 4 and diagonal.max() == plant.A.diagonal().max()
