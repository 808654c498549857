"""The judge must turn down every kind of wrong answer that a back end could give."""

import numpy as np
import pytest

import lmisi
from lmisi.linalg.system import System
from lmisi.problems.posing import pose
from lmisi.problems.problem import Candidate
from lmisi.verify.judge import Rejected, judge

EYE = np.eye(2)
PLANT = lmisi.Plant.from_lqr(0 * EYE, EYE, 1, 1)
SAMPLED = lmisi.Plant.from_lqr(0 * EYE, EYE, 1, 1, dt=1)


def verdict(K, bound=None, plant=PLANT, S=EYE, require=None, **options):
    problem = pose(plant, S, "h2", require, dynamic=isinstance(K, System), **options)
    return judge(problem, Candidate(K if isinstance(K, System) else System.gain(K), "test", bound))


def test_the_cost_is_the_closed_form_and_only_a_true_bound_is_kept():
    assert verdict(-EYE).cost == pytest.approx(np.sqrt(2))
    assert verdict(-EYE, bound=1.5).bound == 1.5
    assert verdict(-EYE, bound=1.41).bound is None


@pytest.mark.parametrize(
    ("K", "words"),
    [
        (np.array([[-1, 1e-300], [0, -1]]), "off S"),
        (np.diag([-1.0, 0]), "not stable"),
        (np.diag([-1, np.nan]), "NaN"),
        (System(np.eye(1), np.zeros((1, 2)), np.zeros((2, 1)), -EYE), "not stable"),
        (System(-np.eye(1), np.array([[0, 1e-6]]), np.eye(2, 1), -EYE), "off S"),
    ],
)
def test_wrong_controllers_are_rejected(K, words):
    with pytest.raises(Rejected, match=words):
        verdict(K)


def test_every_plant_must_be_stable():
    with pytest.raises(Rejected, match="not stable"):
        verdict(-EYE, plant=[PLANT, PLANT.replace(A=2 * EYE)])


def test_the_order_of_each_input_is_checked():
    own = System(-EYE, EYE, -0.1 * EYE, -EYE)
    assert verdict(own, order=1).cost > 0
    shared = System(-np.eye(1), np.ones((1, 2)), np.full((2, 1), -0.1), -EYE)
    for K, order in ((own, 0), (shared, 1)):
        with pytest.raises(Rejected, match="their own controller"):
            verdict(K, S=None, order=order)


def test_an_early_response_is_rejected():
    one_step_late = System(0 * EYE, EYE, 0.1 * EYE, 0 * EYE, 1)
    assert verdict(one_step_late, plant=SAMPLED, delays=EYE).cost > 0
    with pytest.raises(Rejected, match="delays"):
        verdict(one_step_late, plant=SAMPLED, delays=2 * EYE)


@pytest.mark.parametrize(
    ("requirement", "value", "met"),
    [
        (lmisi.DecayRate(0.9), 1, True),
        (lmisi.DecayRate(1.1), 1, False),
        (lmisi.Damping(0.8), np.sqrt(0.5), False),
        (lmisi.PoleRadius(1.5), np.sqrt(2), True),
        (lmisi.GainBound(1.4), np.sqrt(2), False),
        (lmisi.NormBound("h2", 1, z=[0, 1], w=0), np.sqrt(0.5), True),
    ],
)
def test_requirements_are_measured_on_the_poles_minus_one_plus_minus_j(requirement, value, met):
    found = verdict(np.array([[-1.0, 1], [-1, -1]]), S=None, require=[requirement])
    assert found.margins[0].value == pytest.approx(value)
    assert found.met is met
