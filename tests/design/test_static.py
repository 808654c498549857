import pickle

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import lmisi
from tests import oracle
from tests.plants import chain, mesh, pattern, random_plant, shared_plant, three_state

seeds = st.integers(0, 10**6)


@pytest.fixture(scope="module")
def design():
    return lmisi.design_static(*three_state())


def test_auto_solves_the_plant_on_which_the_plain_restriction_fails(design):
    plant, S = three_state()
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(3.401658, rel=1e-6)
    assert design.cost == pytest.approx(3.401658, rel=1e-6)
    assert not design.K[S == 0].any()
    assert oracle.lqr_cost(plant) * (1 - 1e-6) <= design.lower_bound < 3.4
    assert design.gap == pytest.approx(design.cost / design.lower_bound - 1)
    assert design.steps[0].outcome.startswith("infeasible")
    for method in ("si", "diagonal"):
        with pytest.raises(lmisi.Infeasible, match="does not prove") as caught:
            lmisi.design_static(plant, S, method=method)
        assert not caught.value.proven


def plain_descent(plant, S, K):
    """The H2 cost that SciPy's BFGS reaches from K by the textbook formulas."""
    free = np.asarray(S, dtype=bool)

    def cost(x):
        gain = np.zeros(free.shape)
        gain[free] = x
        A, C = plant.A + plant.B2 @ gain, plant.C1 + plant.D12 @ gain
        if np.linalg.eigvals(A).real.max() >= 0:
            return 1e6, 0 * x
        P = scipy.linalg.solve_continuous_lyapunov(A, -plant.B1 @ plant.B1.T)
        L = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
        return np.vdot(C @ P, C), 2 * ((plant.B2.T @ L + plant.D12.T @ C) @ P)[free]

    return np.sqrt(scipy.optimize.minimize(cost, K[free], jac=True, method="BFGS").fun)


@pytest.mark.parametrize(
    ("example", "T"), [(three_state(), pattern("110 111 001")), (chain(10), None), (mesh(4), None)]
)
def test_refinement_keeps_the_bound_and_does_as_well_as_plain_descent(example, T):
    convex = lmisi.design_static(*example, method="si", T=T, refine=False)
    design = lmisi.design_static(*example, method="si", T=T)
    reference = plain_descent(*example, convex.K)
    assert design.bound == convex.bound
    assert oracle.cost(example[0], design.K, "h2") <= reference * (1 + 1e-6) < 0.95 * convex.cost


@pytest.mark.parametrize(
    ("name", "best_known"),
    [("grid_pst_ne", 30.6134), ("decenter_random10", 7.98704), ("decenter_net40_local", 63.5247)],
)
def test_auto_reaches_the_best_known_cost_of_real_networks(name, best_known):
    plant, S = shared_plant(f"networks/{name}")
    assert oracle.cost(plant, lmisi.design_static(plant, S).K, "h2") <= best_known * 1.0001


@pytest.mark.parametrize("name", ["NN12", "ROC3", "ROC8", "HE1", "AC18"])
def test_static_output_feedback_stabilises_hard_benchmark_plants(name):
    plant, _ = shared_plant(f"compleib/{name}")
    design = lmisi.design_static(plant, None, "stabilize")
    assert design.cost == pytest.approx(oracle.cost(plant, design.K, "stabilize"), rel=1e-4)
    assert design.cost < 0
    assert (design.bound, design.lower_bound, design.gap) == (None, None, None)


def test_hinf_output_feedback_beats_the_published_cost_of_an_aircraft():
    plant, _ = shared_plant("compleib/AC15")
    assert oracle.cost(plant, lmisi.design_static(plant, None, "hinf").K, "hinf") <= 15.2919


@settings(max_examples=10)
@given(seeds, st.sampled_from([0, 1]))
def test_without_a_pattern_the_cost_is_riccatis_and_the_gap_closes(seed, dt):
    plant = random_plant(seed, dt=dt)
    design = lmisi.design_static(plant)
    assert design.cost == pytest.approx(oracle.lqr_cost(plant), rel=1e-6)
    assert 0 <= design.gap < 1e-5


@pytest.mark.parametrize("objective", ["h2", "hinf"])
@pytest.mark.parametrize("dt", [0, 1])
def test_two_free_gains_match_a_brute_force_search(objective, dt):
    plant = random_plant(5, n=3, dt=dt)
    plant = plant.replace(
        A=plant.A - 0.6 * np.eye(3) * (not dt), C2=np.eye(2, 3), D21=0, D22=[[0.2, 0], [0.1, 0.3]]
    )

    def cost(k):
        loop = oracle.close(plant, np.diag(k))
        return oracle.h2(*loop, dt) if objective == "h2" else oracle.hinf(*loop, dt, points=20)

    grid = np.linspace(-2.05, 2.05, 11)
    start = min(((a, b) for a in grid for b in grid), key=cost)
    best = minimize(cost, start, method="Nelder-Mead", options={"maxfev": 80}).fun
    design = lmisi.design_static(plant, np.eye(2), objective)
    assert oracle.cost(plant, design.K, objective) <= best * (1 + 1e-4) < np.inf


def test_h2_output_feedback_reads_only_what_keeps_the_norm_finite():
    # Both sensors carry the same noise, so only their difference may be used.
    plant = lmisi.Plant(
        A=1, B1=[[1, 0]], B2=1, C1=[1, 0], D12=[0, 1], C2=[2, 1], D21=[[0, 1], [0, 1]]
    )
    design = lmisi.design_static(plant)
    np.testing.assert_allclose(design.K, (1 + np.sqrt(2)) * np.array([[-1, 1]]), rtol=1e-3)
    assert design.cost == pytest.approx(np.sqrt(1 + np.sqrt(2)), rel=1e-6)


def test_an_infimum_at_infinite_gain_is_approached_with_a_finite_one():
    # With u = kx the norm is sqrt(1 + k²)/|1 + k|, which falls to 1.
    plant = lmisi.Plant.from_lqr(1, 1, 1, 1)
    design = lmisi.design_static(plant, None, "hinf")
    assert 1 < design.cost < 1.001
    assert abs(design.K.item()) < 1e6


def test_a_design_is_immutable_and_pickles(design):
    copy = pickle.loads(pickle.dumps(design))
    assert str(copy) == str(design)
    for each in (design, copy):
        with pytest.raises(AttributeError):
            each.cost = 0
        with pytest.raises(ValueError, match="read-only"):
            each.K[0, 0] = 0


def test_a_design_offers_its_loop_its_lyapunov_matrix_and_its_rows(design):
    plant, S = three_state()
    A, P = plant.A + plant.B2 @ design.K, design.lyapunov
    assert np.linalg.eigvalsh(P).min() > 0 > np.linalg.eigvalsh(A.T @ P + P @ A).max()
    assert control.norm(design.closed_loop(), 2) == pytest.approx(design.cost)
    for i, local in enumerate(design.local_controllers()):
        np.testing.assert_array_equal(local.D[0], design.K[i, S[i] == 1])
        assert local.input_labels == [f"y[{j}]" for j in np.flatnonzero(S[i])]
    for words in ("3.40166", "lower bound", "gap", "verified"):
        assert words in str(design)


def test_an_input_that_reads_nothing_gets_an_empty_local_controller():
    design = lmisi.design_static(random_plant(3, n=2), [[1, 1], [0, 0]])
    assert [local.ninputs for local in design.local_controllers()] == [2, 0]


def test_the_seed_fixes_the_result():
    plant, S = random_plant(2, p=3, dt=1), [[1, 1, 0], [0, 1, 1]]
    first, second = (lmisi.design_static(plant, S, "hinf", seed=7) for _ in range(2))
    np.testing.assert_array_equal(first.K, second.K)


def test_a_design_is_silent_and_leaves_no_trace(capfd):
    def state():
        threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        return threads, np.geterr(), np.random.get_state()[1].tolist()

    lmisi.design_static(*chain(2))
    before = state()
    lmisi.design_static(*three_state())
    assert state() == before
    assert capfd.readouterr() == ("", "")
    lmisi.design_static(*three_state(), progress=True)
    assert "lmisi" in capfd.readouterr().err


def test_no_time_means_time_limit_and_never_infeasible():
    with pytest.raises(lmisi.TimeLimit, match="time_limit"):
        lmisi.design_static(*mesh(4), time_limit=1e-9)


@pytest.mark.parametrize("design", [lmisi.design_static, lmisi.design_dynamic])
@pytest.mark.parametrize("A", [np.eye(2), np.zeros((2, 2))])
def test_an_unstabilisable_plant_is_proven_infeasible(design, A):
    with pytest.raises(lmisi.Infeasible) as caught:
        design(lmisi.Plant.from_lqr(A, [0, 1], 1, 1))
    assert pickle.loads(pickle.dumps(caught.value)).proven


def test_a_failed_search_claims_no_proof():
    mass = lmisi.Plant.from_lqr([[0, 1], [0, 0]], [0, 1], 1, 1)
    with pytest.raises(lmisi.Infeasible, match="design_dynamic") as caught:
        lmisi.design_static(mass, [[1, 0]])
    assert not caught.value.proven
    assert oracle.cost(mass, lmisi.design_dynamic(mass, [[1, 0]]).K, "h2") < np.inf


def test_users_constraints_hold_in_a_verified_design():
    plant, S = chain(3)
    model = lmisi.static_model(plant, S)
    free = model.solve()
    model.add(model.Y[0, 2] == 0.1)
    design = model.solve()
    assert (design.K @ np.linalg.inv(design.lyapunov))[0, 2] == pytest.approx(0.1, abs=1e-6)
    assert free.bound < design.bound
    assert design.cost == pytest.approx(oracle.cost(plant, design.K, "h2"))
