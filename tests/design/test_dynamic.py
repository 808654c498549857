import pickle

import control
import numpy as np
import pytest
import scipy.linalg as la

import lmisi
from lmisi.linalg.system import System
from lmisi.problems.posing import pose
from lmisi.problems.problem import Candidate
from lmisi.verify.judge import judge
from lmisi.verify.record import Record
from tests import oracle
from tests.plants import chain, chain_with_position_sensors, five_channel, random_plant


def off_pattern(K, S):
    gains = np.abs(K(0.3 + 1.1j, squeeze=False))
    return gains[np.asarray(S) == 0].max() / gains.max()


@pytest.mark.parametrize("order", [None, 2])
def test_a_coupled_chain_comes_within_five_percent_of_lqg(order):
    plant, S = chain_with_position_sensors(5)
    design = lmisi.design_dynamic(plant, S, order=order)
    assert oracle.cost(plant, design.K, "h2") <= 1.05 * oracle.lqg_cost(plant)
    assert off_pattern(design.K, S) < 1e-8
    parts = design.local_controllers()
    if order:
        assert max(part.nstates for part in parts) <= order
    reads = np.vstack([np.eye(5)[row == 1] for row in S])
    joined = control.append(*parts) * control.ss([], [], [], reads)
    assert oracle.cost(plant, joined, "h2") == pytest.approx(design.cost, rel=1e-5)


def test_auto_beats_the_restrictions_and_keeps_their_bound():
    plant, S = five_channel()
    design = pickle.loads(pickle.dumps(lmisi.design_dynamic(plant, S)))
    assert design.bound == pytest.approx(7.30913645, rel=2e-6)
    assert design.lower_bound <= 7.21593091 < oracle.cost(plant, design.K, "h2") < 7.25
    assert off_pattern(design.K, S) < 1e-8
    assert not design.convex_is_exact
    assert "7.21593 (an estimate" in str(design)


def test_under_qi_the_report_says_globally_optimal():
    plant, _ = five_channel(discrete=True)
    design = lmisi.design_dynamic(plant, np.tril(np.ones((5, 5))))
    assert design.cost == pytest.approx(6.72682796, rel=2e-6)
    assert design.convex_is_exact
    assert "globally optimal" in str(design)
    cut_short = lmisi.design_dynamic(plant, design.S, method="si", refine=False, terms=3, pole=0.8)
    assert cut_short.cost > 1.005 * design.cost
    assert "globally optimal" not in str(cut_short)


def test_a_dynamic_design_is_never_worse_than_the_static_one():
    plant, S = chain(3)
    assert lmisi.design_dynamic(plant, S).cost <= lmisi.design_static(plant, S).cost * (1 + 1e-9)


@pytest.mark.parametrize("dt", [0, 1])
def test_a_local_controller_of_full_order_is_lqg(dt):
    plant = random_plant(4, n=3, m=1, p=2, dt=dt)
    design = lmisi.design_dynamic(plant, order=3)
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(oracle.lqg_cost(plant), rel=1e-4)
    assert design.K.nstates <= 3


def test_a_delayed_controller_is_silent_before_each_delay():
    plant, S = chain_with_position_sensors(3)
    plant = plant.replace(A=la.expm(0.3 * plant.A), B2=0.3 * plant.B2, dt=0.3)
    delays = np.array([[0, 2, np.inf], [1, 0, 1], [0, 3, 1]])
    design = lmisi.design_dynamic(plant, S, delays=delays)
    K = design.K
    taps = np.abs([K.D, K.C @ K.B, K.C @ K.A @ K.B])
    assert taps[delays > np.arange(3)[:, None, None]].max() <= 1e-8 * taps.max()
    assert oracle.lqg_cost(plant) < design.cost == pytest.approx(oracle.cost(plant, K, "h2"))


def test_names_carry_through_to_the_controller_and_the_report():
    system = control.ss(
        1,
        [[1, 0, 1]],
        [[1], [0], [1]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        inputs=["gust", "noise", "flap"],
        outputs=["error", "effort", "pitch"],
    )
    plant = lmisi.Plant.from_system(system, 1, 1).weighted(w=[control.tf(1, [1, 1]), 1])
    design = lmisi.design_dynamic(plant, require=[lmisi.NormBound("hinf", 100, z="effort")])
    assert (design.K.input_labels, design.K.output_labels) == (["pitch"], ["flap"])
    assert design.closed_loop().output_labels == ["error", "effort"]
    assert "from pitch to flap" in str(design)


def test_local_controllers_are_refused_where_their_copied_poles_miss_a_requirement():
    # Two inputs share the controller's one pole, at -1. The loop moves it, but not a copy.
    plant = lmisi.Plant(A=-5, B1=1, B2=[1, 1], C1=1)
    K = System(np.array([[-1.0]]), np.ones((1, 1)), np.full((2, 1), -2.0), np.zeros((2, 1)))
    problem = pose(plant, None, "h2", lmisi.DecayRate(2), dynamic=True)
    candidate = Candidate(K, "test")
    design = lmisi.Design(Record(problem, candidate, judge(problem, candidate), "auto"))
    assert design.margins[0].value == pytest.approx(3, rel=1e-4)
    with pytest.raises(lmisi.Infeasible, match="cannot be split.*DecayRate"):
        design.local_controllers()


def test_the_facts_of_a_skipped_convex_step_are_computed_on_request():
    plant = lmisi.Plant.from_lqg([[-1, 0], [1, 0.5]], np.eye(2), np.eye(2), 1, 1, 1, 1)
    design = lmisi.design_dynamic(plant, np.tri(2), "stabilize")
    assert not any(
        "SI" in step.name and step.cost for step in design.steps if "static" not in step.name
    )
    assert np.array_equal(design.T, np.tri(2)) and design.convex_is_exact


def test_loop_goals_in_s_guide_the_design_of_a_sampled_plant():
    plant = lmisi.Plant.from_loop(control.tf(2, [20, 9, 1])).sample(0.5)
    design = lmisi.design_dynamic(plant, None, lmisi.Tracking(10), refine=False)
    points = np.exp(0.5j * (w := np.geomspace(1e-5, 2 * np.pi, 2000)))
    G = control.ss(plant.A, plant.B2, -plant.C2, 0, 0.5)(points)
    ratios = np.abs((1j * w + 0.2) / (1.5j * w + 2e-4) / (1 + G * design.K(points)))
    assert ratios.max() == pytest.approx(design.cost, rel=1e-3) and design.cost < 1


def test_a_tracking_goal_is_met_wherever_a_pi_loop_meets_it():
    plant, goal = lmisi.Plant.from_loop(control.tf(2, [5, 1])).sample(0.5), lmisi.Tracking(12)
    design = lmisi.design_dynamic(plant, None, "stabilize", require=goal, delays=[[2]])
    assert design.margins[0].met
