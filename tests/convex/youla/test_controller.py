"""What one can do with a designed controller: factor it, reduce it and split it."""

import control
import numpy as np
import pytest
import scipy.linalg as la

import lmisi
from lmisi.budget import Budget
from lmisi.centralised.units import natural_units
from lmisi.convex.youla.solve import gamma_choices, solve_youla
from lmisi.linalg.system import System
from lmisi.patterns.restriction import restrict
from lmisi.problems.posing import pose
from lmisi.reduction.reducer import Reducer
from lmisi.reduction.splitting import split
from lmisi.systems.convert import as_system
from tests import oracle
from tests.convex.youla.helpers import at, convex, leak, lqg_plant
from tests.plants import five_channel

POINT = 0.4 + 1.3j


def check_parametrisation(plant, K, youla):
    G = at(System(plant.A, plant.B2, plant.C2, plant.D22), POINT)
    systems = (youla.Q, youla.Y, youla.X, youla.T1, youla.T2, youla.T3)
    Q, Y, X, T1, T2, T3 = (at(each, POINT) for each in systems)
    M_r, N_r, U_r, V_r, M_l, N_l, U_l, V_l = (at(each, POINT) for each in youla.factors)
    for found, expected in (
        (np.block([[U_l, -V_l], [-N_l, M_l]]) @ np.block([[M_r, V_r], [N_r, U_r]]), np.eye(10)),
        (N_r, G @ M_r),
        (N_l, M_l @ G),
        (X, np.eye(5) + G @ Y),
        (Y, (V_r - M_r @ Q) @ M_l),
        ((V_r - M_r @ Q) @ la.inv(U_r - N_r @ Q), at(K, POINT)),
        (T1 - T2 @ Q @ T3, at(System(*oracle.close(plant, K)), POINT)),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-7)
    for each in (*systems, *youla.factors):
        assert each.dt == plant.dt
        assert oracle.extent(each.A, plant.dt) < bool(plant.dt)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("D22", [0, 0.2 * np.eye(5)])
def test_the_youla_objects_fit_together(discrete, D22):
    plant, S = five_channel(discrete)
    plant = plant.replace(D22=D22, B2=3 * plant.B2)
    design = convex(plant, S)
    check_parametrisation(plant, design.K, design.youla)
    assert leak(design.youla.Y, S) < 1e-8
    assert leak(design.youla.X, design.R) < 1e-8


def test_a_nominal_controller_has_the_parameter_zero():
    plant, S = five_channel()
    design, nominal = convex(plant, S), np.diag([0, -2.0, 0, 0, -2])
    youla = design.youla.around(nominal)
    check_parametrisation(plant, design.K, youla)
    V_r, U_r = at(youla.factors.V_r, POINT), at(youla.factors.U_r, POINT)
    np.testing.assert_allclose(V_r @ la.inv(U_r), nominal, atol=1e-9)
    with pytest.raises(lmisi.InputError, match="K_nom must stabilise"):
        design.youla.around(np.zeros((5, 5)))


@pytest.mark.parametrize("discrete", [False, True])
def test_reduction_keeps_the_pattern_and_trades_order_for_cost(discrete):
    plant, S = five_channel(discrete)
    problem, orders = pose(plant, S, "h2", None, dynamic=True), []
    full = solve_youla(problem, restrict(S), reduce=False, budget=Budget())
    for loss in (1e-7, 1e-2):
        reducer = Reducer(problem, natural_units(plant), 0.0, Budget())
        K = reducer.smallest(full.K, reducer.verdict(full.K), loss)
        assert oracle.cost(plant, K, "h2") <= (1 + 1.01 * loss) * full.bound
        assert leak(K, S) < 1e-10
        orders.append(K.order)
    assert full.K.order > orders[0] > orders[1]


def test_a_static_optimum_loses_all_its_states():
    plant = lmisi.Plant.from_lqr([[1, 1], [0, -1]], np.eye(2), Q=1, R=1)
    assert convex(plant, refine=True).K.nstates == 0


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("delays", [None, np.tri(5, k=-1)])
def test_local_controllers_give_the_same_loop(refine, delays):
    plant, S = five_channel(discrete=True)
    design = convex(plant, S, refine=refine, delays=delays)
    rows = design.local_controllers()
    assert [row.ninputs for row in rows] == list(S.sum(axis=1))
    together = control.append(*rows) * np.vstack([np.eye(5)[read == 1] for read in S])
    assert oracle.cost(plant, together, "h2") == pytest.approx(design.cost, rel=1e-7)
    assert delays is None or abs(rows[1].D[0, 0]) < 1e-12


def test_a_shared_unstable_pole_cannot_be_split():
    # A zero at 1 and a pole at 2: no stable controller stabilises this plant.
    A, B, C = np.diag([2.0, -1]), [[1, 1], [1, 1]], [[1, 2]]
    plant = lmisi.Plant.from_lqg(A, B, C, Q=1, R=1, W=1, V=1)
    K = as_system("K", convex(plant).K)
    with pytest.raises(lmisi.Infeasible, match=r"inputs \[0, 1\] share its unstable poles"):
        split(plant, K, np.ones((2, 1)))


def test_an_unstable_pole_of_one_input_stays_with_it():
    A, B, C = np.diag([2.0, -1, -3]), [[1, 0], [1, 0], [0, 1]], [[1, 2, 0], [0, 0, 1]]
    plant = lmisi.Plant.from_lqg(A, B, C, Q=1, R=1, W=1, V=1)
    K = as_system("K", convex(plant).K)
    turn = la.qr(np.random.default_rng(0).normal(size=K.A.shape))[0]
    rows = split(plant, System(turn @ K.A @ turn.T, turn @ K.B, K.C @ turn.T, K.D), np.ones((2, 2)))
    assert [int(np.sum(la.eigvals(row.A).real > 0)) for row in rows] == [1, 0]


def test_the_system_level_restriction_suits_a_coupled_network():
    S = np.abs(np.subtract.outer(range(5), range(5))) <= 1
    plant = lmisi.Plant.from_lqr(0.6 * S, np.eye(5), Q=1, R=1, dt=1)
    problem = pose(plant, S, "h2", None, dynamic=True)
    ((_, restriction),) = gamma_choices(problem)
    K = solve_youla(problem, restriction, budget=Budget()).K
    assert oracle.cost(plant, K, "h2") < 1.1 * oracle.lqr_cost(plant) < convex(plant, S).cost
    assert not list(gamma_choices(pose(lqg_plant("stable", 0), None, "h2", None, dynamic=True)))
