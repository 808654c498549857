"""Survives, against loops that are rebuilt by hand without the lost signal."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lmisi
from lmisi.loops.verified import verified_loop
from lmisi.problems.controller import as_controller
from lmisi.problems.posing import pose
from lmisi.tuning.descent import Descent
from tests import oracle
from tests.tuning.test_gradients import slopes, stable_plant

s = control.tf("s")
# Either input can hold the unstable mode, but the second is dear.
SHARED = lmisi.Plant.from_lqr([[1, 1], [0, -1]], [[1, 1], [0, 1]], Q=1, R=[1, 50])


def without(K, rows, columns):
    K = np.array(K)
    K[rows, columns] = 0
    return K


def test_a_gain_survives_the_loss_of_either_input(tmp_path):
    free = lmisi.design_static(SHARED)
    assert oracle.cost(SHARED, without(free.K, 0, slice(None)), "h2") == np.inf
    design = lmisi.design_static(SHARED, require=[lmisi.Survives(inputs=True)], method="si")
    for i in range(2):
        assert oracle.cost(SHARED, without(design.K, i, slice(None)), "h2") < np.inf
    design.save(tmp_path / "design.npz")
    assert "without the input u[0]" in " ".join(
        str(lmisi.load_design(tmp_path / "design.npz")).split()
    )


def test_a_decay_rate_holds_without_any_one_link_and_binds():
    goal = lmisi.Survives(links=np.ones((2, 2)), require=[lmisi.DecayRate(0.5)])
    design = lmisi.design_static(SHARED, require=[goal], method="si")
    rates = [-oracle.cost(SHARED, without(design.K, *at), "stabilize") for at in np.ndindex(2, 2)]
    assert min(rates) == pytest.approx(0.5, rel=1e-3)
    assert design.margins[0].value == pytest.approx(0.5 / min(rates))


def process(gains):
    return lmisi.Plant(-np.eye(2), np.eye(2), gains, np.eye(2), names={"u": ["reflux", "steam"]})


@pytest.mark.parametrize("lost", [{"inputs": True}, {"measurements": True}, {"links": True}])
def test_integrators_that_a_failure_strands_are_left_out(lost):
    plant = process([[2, 1], [1, 2]])
    for gains in (np.eye(2), np.array([[1, -0.2], [0.2, 1]])):
        K = control.ss(np.zeros((2, 2)), -0.1 * gains, np.eye(2), -0.1 * np.eye(2))
        loop = verified_loop(plant, as_controller("K", K, plant))
        assert lmisi.Survives(**lost).resolved([plant], True).margin([loop]).met


def test_a_negative_relative_gain_is_named_as_the_cause():
    plant = process([[1, 2], [2, 1]])
    K = control.ss(np.zeros((2, 2)), np.diag([-0.1, 0.01]), np.eye(2), np.zeros((2, 2)))
    margin = lmisi.Survives(inputs=True).margin(
        [verified_loop(plant, as_controller("K", K, plant))]
    )
    assert not margin.met
    assert "unstable without the input reflux" in str(margin)
    assert "negative relative gain -0.333" in str(margin)


def test_a_decentralised_pi_survives_manual_mode_unless_its_pairing_is_crossed():
    G = control.tf([[[2], [1]], [[1], [1]]], [[[3, 1], [1, 1]], [[2, 1], [1, 1]]])
    plant, manual = lmisi.Plant.from_loop(G), lmisi.Survives(inputs=True)
    K = lmisi.tune(plant, np.eye(2), lmisi.PI(), "stabilize", require=manual).K
    for i in range(2):
        alone = control.minreal(control.tf(K[i, i]), verbose=False)
        assert control.feedback(G[i, i] * alone).poles().real.max() < 0
    with pytest.raises((lmisi.Infeasible, lmisi.TimeLimit), match="negative relative gain -1"):
        lmisi.tune(plant, 1 - np.eye(2), lmisi.PI(), "stabilize", require=manual, time_limit=2)


@given(
    st.integers(0, 10**6),
    st.sampled_from([0, 0.5]),
    st.sampled_from([(), [lmisi.Damping(0.999), lmisi.NormBound("h2", 0.1, z=[0])]]),
)
def test_the_gradient_is_that_of_finite_differences(seed, dt, require):
    plant = stable_plant(seed, dt, noisy=bool(dt))
    goal = lmisi.Survives([[1, 0, 0], [0, 0, 0]], [1], [2], require)
    descent = Descent(pose(plant, [[1, 1, 0], [0, 1, 1]], "h2", [goal], dynamic=True, order=1), 0)
    parameters, rng = descent.parameters, np.random.default_rng(seed)
    x, direction = parameters.random(0.02, rng), rng.normal(size=parameters.size)
    derivative, slope = slopes(descent.merit(x), x, direction, 1e-6, power=1)
    assert derivative == pytest.approx(slope, rel=2e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({}, "needs links"),
        ({"links": np.ones((3, 3))}, "links"),
        ({"inputs": "valve"}, "valve"),
        ({"inputs": True, "require": ["stable"]}, "goals"),
    ],
)
def test_a_malformed_goal_names_its_argument(fields, words):
    with pytest.raises(lmisi.InputError, match=words):
        lmisi.design_static(SHARED, require=[lmisi.Survives(**fields)])


def test_a_loop_goal_holds_after_a_failure_that_strands_a_state():
    G = control.tf([[[2], [1]], [[1], [2]]], [[[5, 1], [8, 1]], [[9, 1], [4, 1]]])
    goal = lmisi.Survives(inputs=True, require=lmisi.LoopBound("S", 1.2))
    plant, block = lmisi.Plant.from_loop(G), lmisi.PI((0, 2))
    K = lmisi.tune(plant, np.eye(2), block, lmisi.Tracking(6), require=goal).K
    points = 1j * np.geomspace(1e-3, 1e2, 400)
    for lost in np.eye(2):
        L = np.einsum("ijk,j,jlk->kil", G(points), 1 - lost, K(points))
        assert np.linalg.norm(np.linalg.inv(np.eye(2) + L), 2, axis=(1, 2)).max() <= 1.2
