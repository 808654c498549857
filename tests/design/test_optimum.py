"""Default dynamic designs reach the optimum with a small controller, and claim no more."""

import json
import re
import time

import control
import numpy as np
import pytest
import scipy.linalg as la

import lmisi
from benchmarks.chain_run import chain
from benchmarks.mixed_sensitivity import mixed_sensitivity
from lmisi.design.progress import timed
from tests import oracle
from tests.plants import shared
from tests.verify import optima


def report(design):
    return " ".join(str(design).split())


def side_by_side(*plants):
    names = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")
    matrices = {M: la.block_diag(*(getattr(plant, M) for plant in plants)) for M in names}
    return lmisi.Plant(**matrices, dt=plants[0].dt)


def test_the_loop_cases_reach_their_values_with_the_order_of_the_plant():
    cases = json.loads(shared("loop_cases.json").read_text())
    cases = [case for case in cases if case["kind"] == "dynamic" and not case.get("hidden_modes")]
    assert len(cases) >= 7
    for case in cases:
        S = case["matrices"].pop("S", None)
        plant = lmisi.Plant(**case["matrices"], dt=case["dt"])
        design = lmisi.design_dynamic(plant, S, case["objective"])
        assert design.cost == pytest.approx(case["expect"], rel=case["rtol"]), case["id"]
        assert design.bound <= 1.001 * design.cost and design.K.nstates <= plant.n


@pytest.mark.parametrize("seed", range(9))
def test_mixed_sensitivity_ends_at_the_lower_bound(seed):
    plant = mixed_sensitivity(seed)
    design = lmisi.design_dynamic(plant, None, "hinf")
    assert design.gap <= 2e-3 and design.K.nstates <= plant.n
    assert oracle.cost(plant, design.K, "hinf") == pytest.approx(design.cost, rel=1e-3)
    assert "globally optimal" in report(design)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("kind", ["state", "output", "singular"])
def test_hinf_meets_the_value_of_the_textbook_lmis(dt, kind):
    pytest.importorskip("qics")
    plant = optima.general_plant(np.random.default_rng(7), dt, n=3, state=kind == "state")
    plant = plant.replace(D12=plant.D12 * [1, kind != "singular"])
    design = lmisi.design_dynamic(plant, None, "hinf")
    assert 1 - 1e-5 <= oracle.cost(plant, design.K, "hinf") / optima.hinf_optimum(plant) <= 1.0011
    assert design.K.nstates <= (0 if kind == "state" else 3)
    assert all("Riccati" in step.name for step in design.steps)


@pytest.mark.parametrize("pole", [-1, 1])
def test_a_sampled_plant_may_have_poles_at_both_ends_of_the_unit_circle(pole):
    plant = lmisi.Plant.from_lqg([[-1, 0], [1, pole]], [1, 0], [0, 1], 1, 1, 1, 1, dt=1)
    assert lmisi.design_dynamic(plant.replace(D22=0.5), None, "hinf").gap <= 1e-3


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("norm", ["h2", "hinf"])
def test_independent_groups_are_designed_apart(dt, norm):
    parts = [optima.general_plant(np.random.default_rng(k), dt, n=3, direct=dt) for k in (1, 2)]
    costs = [lmisi.design_dynamic(part, None, norm).cost for part in parts]
    plant, S = side_by_side(*parts), np.kron(np.eye(2), np.ones((2, 2)))
    design = lmisi.design_dynamic(plant, S, norm)
    expected = np.hypot(*costs) if norm == "h2" else max(costs)
    assert oracle.cost(plant, design.K, norm) == pytest.approx(expected, rel=1e-4)
    assert "designed apart" in design.start and design.K.nstates <= 6


def test_a_basis_that_stalls_is_not_called_optimal():
    plant = lmisi.Plant.from_lqg([[-1, 0], [3, -0.2]], np.eye(2), np.eye(2), 1, 0.1, 1, 0.1)
    basis = {"terms": 6, "pole": -1e-5}
    assert "optimal" not in report(lmisi.design_dynamic(plant, np.tri(2), method="si", **basis))
    assert lmisi.design_dynamic(plant, np.tri(2), **basis).cost == pytest.approx(1.1636, rel=1e-3)


def test_stabilising_controllers_are_small_and_split():
    plant, S = chain(20)
    soft = plant.replace(A=plant.A + np.kron(np.eye(10), [[0, 0], [1.5, 0.1]]))
    B = np.kron(np.eye(10), [[0], [1]])
    shift = lmisi.Plant.from_lqg(np.eye(20) + np.eye(20, k=1), B, np.eye(20), 1, 1, 1, 0.01)
    for each, links, most in ((soft, S, 10), (shift, np.kron(S, [1, 1]), 0)):
        design = lmisi.design_dynamic(each, links, "stabilize")
        assert oracle.extent(oracle.close(each, design.K)[0], 0) < 0
        assert sum(part.nstates for part in design.local_controllers()) <= most


def test_the_youla_objects_are_computed_on_request_where_no_youla_step_ran():
    plant, S = chain(10)
    design = lmisi.design_dynamic(plant, S)
    assert not any("restriction" in step.name and step.cost for step in design.steps)
    assert design.convergence[-1][1] >= design.cost
    Y, X = design.youla.Y(1j), design.youla.X(1j)
    G = control.ss(plant.A, plant.B2, plant.C2, 0)(1j)
    assert np.allclose(X, np.eye(5) + G @ Y)


def test_a_weight_that_is_all_but_zero_gives_a_moderate_controller():
    plant = lmisi.Plant.from_lqg(1, 1, 1, Q=1, R=1e-14, W=1, V=1)
    design = lmisi.design_dynamic(plant)
    # With free control the cost is that of the estimator, whose variance is 1 + √2.
    assert 1 <= design.cost / np.sqrt(1 + np.sqrt(2)) <= 1.001
    assert np.abs(design.closed_loop().poles()).max() < 1e5


def test_a_static_gain_grows_no_further_than_it_pays():
    # The cost is √(1 + 1/(k − 1)²), which is within 0.1% of its infimum from k = 24 on.
    plant = lmisi.Plant(A=1, B1=[[1, 0]], B2=1, C1=1, D11=[[0, 1]])
    design = lmisi.design_static(plant, None, "hinf")
    assert design.cost <= 1.001 and abs(design.K[0, 0]) < 1e3


def test_the_report_names_the_goal_that_limits_an_extreme():
    fast = report(lmisi.design_static(lmisi.Plant.from_lqr(1, 1, Q=1, R=1e-10)))
    assert "GainBound" in fast and "PoleRadius" in fast
    slow = lmisi.Plant.from_lqr(np.diag([0, -1]), [1, 1], Q=[1e-12, 1], R=1)
    assert "DecayRate" in report(lmisi.design_static(slow))
    assert "warning" not in report(lmisi.design_static(lmisi.Plant.from_lqr(1, 1, Q=1, R=1)))


def test_the_report_rounds_a_gap_up():
    design = lmisi.design_static(
        lmisi.Plant.from_lqr([[-1, 0.03], [0, -1]], np.eye(2), 1, 1), np.eye(2)
    )
    assert 1e-6 < design.gap < 4e-5 and "0.01% at most" in str(design)


def test_a_gap_to_a_bound_for_other_controllers_is_not_given_as_a_figure():
    design = lmisi.design_static(*chain(4), "hinf")
    assert design.gap > 1
    assert "any number of states" in report(design) and "%" not in report(design)


def test_the_status_line_moves_during_a_step_that_reports_nothing(capsys):
    with timed(None, True) as budget:
        budget.report("one long step")
        time.sleep(1.5)
    assert len(set(re.findall(r"([\d.]+) s  one long step", capsys.readouterr().err))) >= 2


def test_local_hinf_controllers_of_a_chain_reach_the_centralised_optimum():
    # On the way the peak lies just above the gain at infinity, where it is easily missed.
    plant, S = chain(10)
    design = lmisi.design_dynamic(plant, S, "hinf")
    assert oracle.cost(plant, design.K, "hinf") <= 1.005 * design.lower_bound
    assert design.K.nstates <= 10
