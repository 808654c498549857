import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from hypothesis import given, settings

import lmisi
from tests.patterns.strategies import seeds
from tests.plants import chain, random_plant
from tests.systems.helpers import response


def test_sampling_is_the_zero_order_hold():
    plant = random_plant(2, n=4)
    digital = plant.sample(0.3)
    B = np.hstack([plant.B1, plant.B2])
    A, B, *_ = scipy.signal.cont2discrete((plant.A, B, plant.C1, 0), 0.3)
    np.testing.assert_allclose(np.hstack([digital.A, digital.B1, digital.B2]), np.hstack([A, B]))
    assert (digital.dt, digital.names) == (0.3, plant.names)
    with pytest.raises(lmisi.InputError, match="continuous-time"):
        digital.sample(0.3)
    with pytest.warns(UserWarning, match="sample"):
        assert plant.replace(dt=0.5).dt == 0.5


def test_a_sparse_plant_stays_sparse():
    plant = chain(60, sparse=True)[0].replace(E=2 * sp.eye_array(120))
    digital = plant.sample(0.5)
    assert digital.E is None and digital.A.nnz < 120 * 40
    wanted = plant.replace(sparse=False).sample(0.5)
    np.testing.assert_allclose(response(digital, 2j), response(wanted, 2j), atol=1e-13)


def steps(plant, count):
    """The step response from u to y."""
    x, found = np.zeros((plant.n, plant.m)), []
    for _ in range(count):
        found.append(plant.C2 @ x + plant.D22)
        x = plant.A @ x + plant.B2
    return np.array(found)


@settings(max_examples=10)
@given(seeds)
def test_a_sampled_dead_time_has_the_exact_step_response(seed):
    rng = np.random.default_rng(seed)
    poles, B, C, D = rng.uniform(-1, 0.2, 2), *rng.normal(size=(3, 2, 2))
    times = [rng.uniform(0, 2, (2, 2)), rng.uniform(0, 2, (2, 1)) * [1, 1], np.ones((2, 2))][
        seed % 3
    ]
    plant = lmisi.Plant.from_loop(control.ss(np.diag(poles), B, C, D), times).sample(0.5)
    t = 0.5 * np.arange(12)[:, None, None] - times
    rises = np.einsum("ik,tijk,kj->tij", C, np.expm1(t[..., None] * poles) / poles, B)
    np.testing.assert_allclose(steps(plant, 12), -(rises + D) * (t >= 0), atol=1e-8)
    assert plant.dead_time is None
    if seed % 3:
        assert np.sum(np.abs(np.linalg.eigvals(plant.A)) > 0.5) == 2


def test_a_discrete_process_takes_its_dead_time_in_steps():
    G = control.tf(0.2, [1, -0.8], 0.5)
    plant = lmisi.Plant.from_loop(G, delays=3)
    assert plant.n == 4 and response(plant, 2j)[-1, -1] == pytest.approx(-G(2j) / (2j) ** 3)
    lag = lmisi.Plant.from_loop(control.tf(1, [2, 1]), 1.5).sample(0.5)
    assert lag.n == 4
    with pytest.raises(lmisi.InputError, match="whole numbers of steps"):
        lmisi.Plant.from_loop(G, delays=1.5)
