"""The sufficient inequality for output feedback, with X block diagonal over y and the rest."""

import numpy as np
import pytest

import lmisi
from lmisi.convex.static.coordinates import coordinates
from lmisi.patterns import least_sparse_r
from tests import oracle
from tests.convex.textbook import Textbook, plant_with_everything, si
from tests.plants import pattern

MIXING = np.random.default_rng(7).normal(size=(3, 4))
SENSORS = {
    "leading states": np.eye(3, 4),
    "scaled states": np.array([[0, 0, 2.0, 0], [-3, 0, 0, 0], [0, 0, 0, 0.5]]),
    "mixing": MIXING,
    "repeated": MIXING[[0, 1, 0]],
    "dependent": np.vstack([MIXING[:2], MIXING[0] - 2 * MIXING[1]]),
    "dead": MIXING * [[1], [0], [1]],
}


def measured(C2, dt=0, **changes):
    plant = plant_with_everything(6, n=4, dt=dt, stable=True)
    return plant.replace(**{"C2": C2, "D21": 0, "D22": 0} | changes)


def in_states(plant, forward, backward):
    A, B1, B2 = forward @ plant.A @ backward, forward @ plant.B1, forward @ plant.B2
    return plant.replace(A=A, B1=B1, B2=B2, C1=plant.C1 @ backward, C2=plant.C2 @ backward)


@pytest.mark.parametrize(
    ("sensors", "rows", "dt"),
    [
        *((sensors, "110 001", k % 2) for k, sensors in enumerate(SENSORS)),
        ("mixing", "111 111", 1),
        ("dependent", "111 111", 1),
    ],
)
def test_agrees_with_the_textbook_in_any_units_of_the_states(sensors, rows, dt):
    plant, S = measured(SENSORS[sensors], dt), pattern(rows)
    design = si(plant, S)
    # In the states that the convex step chose, its condition is the textbook's C2·X = X̂·C2.
    forward, backward = coordinates((plant,), np.arange(plant.p)).change
    same = in_states(plant, forward, backward)
    same = same.replace(C2=same.C2.round(12))
    expected = Textbook(same, S, least_sparse_r(S)).bound(same, "h2")
    assert design.bound == pytest.approx(expected, rel=1e-5)
    assert oracle.cost(plant, design.K, "h2") <= design.bound
    assert not design.K[S == 0].any()
    units = np.array([1e4, 1, 1e-3, 30])
    other = si(in_states(plant, np.diag(units), np.diag(1 / units)), S)
    assert other.bound == pytest.approx(design.bound, rel=1e-5)
    assert other.K @ plant.C2 == pytest.approx(design.K @ plant.C2, abs=1e-3)


@pytest.mark.parametrize("sensors", ["scaled states", "dependent", "dead"])
def test_slack_and_hinf(sensors):
    plant, S = measured(SENSORS[sensors], dt=1), pattern("110 011")
    design = si(plant, S, "hinf", method="slack")
    assert oracle.cost(plant, design.K, "hinf") <= design.bound
    assert design.bound <= si(plant, S, "hinf").bound * (1 + 1e-6)


def test_noise_on_the_measurements_leaves_no_bound():
    plant = measured(MIXING, dt=1, D21=np.eye(3, 4))
    design = si(plant)
    assert design.bound is None
    assert oracle.cost(plant, design.K, "stabilize") < 1


def test_noisy_measurements_stay_out_of_a_continuous_h2_gain():
    plant = measured(MIXING, D21=np.eye(3, 4) * [[0], [1], [0]])
    design = si(plant)
    assert not design.K[:, 1].any()
    assert np.isfinite(oracle.cost(plant, design.K, "h2"))


def test_d22_is_undone_where_the_pattern_allows():
    plain, through = measured(MIXING), measured(MIXING, D22=np.ones((3, 2)))
    design = si(through)
    assert design.bound == pytest.approx(si(plain).bound, rel=1e-6)
    assert oracle.cost(through, design.K, "h2") <= design.bound
    with pytest.raises(lmisi.Infeasible, match="D22"):
        si(measured(np.eye(3, 4), D22=np.ones((3, 2))), pattern("110 001"))


def test_plants_with_different_sensors_and_orders():
    small = plant_with_everything(8, n=3, stable=True).replace(C2=np.eye(3) + 0.1)
    plants = [measured(MIXING), small]
    design = si(plants)
    assert max(oracle.cost(plant, design.K, "h2") for plant in plants) <= design.bound
