import pickle

import control
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from hypothesis import given, settings

import lmisi
from lmisi.systems.dead_time import pade
from lmisi.systems.plant import rational
from tests.patterns.strategies import seeds
from tests.systems.helpers import response

GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
LAGS, TIMES = np.array([[16.7, 21], [10.9, 14.2]]), np.array([[1.0, 3], [7, 3]])
INTEGRATOR = control.tf(1, [1, 0])


def wood_berry():
    bottoms = [[[lag, 1] for lag in row] for row in LAGS]
    G = control.tf(GAINS[..., None].tolist(), bottoms, inputs=["reflux", "steam"])
    return lmisi.Plant.from_loop(G, delays=TIMES)


def column_loop(K, w):
    """The exact maps from r to e and from d to e, under a gain."""
    s = 1j * w[:, None, None]
    G = GAINS * np.exp(-s * TIMES) / (LAGS * s + 1)
    S = np.linalg.inv(np.eye(2) + G @ K)
    return S, -S @ G


@pytest.mark.parametrize("order", [1, 4, 9])
def test_pade_agrees_with_python_control(order):
    wanted = control.tf(*control.pade(0.7, order))(5j)
    assert pade(0.7, order).at(5j).item() == pytest.approx(wanted, rel=1e-10)


def test_the_loop_has_its_textbook_signs_and_names():
    plant = pickle.loads(pickle.dumps(wood_berry()))
    G, I, O = GAINS * np.exp(-0.05j * TIMES) / (0.05j * LAGS + 1), np.eye(2), np.zeros((2, 2))
    wanted = np.block([[I, -G, -G], [O, O, I], [I, -G, -G]])
    np.testing.assert_allclose(response(plant, 0.05j), wanted, atol=1e-9)
    assert plant.names.w == ("r[0]", "r[1]", "d[reflux]", "d[steam]")
    assert plant.dead_time and "dead time" in plant.notes[0]


def test_peaks_and_h2_norms_are_those_of_the_exact_delays():
    plant, K = wood_berry(), np.diag([0.9, -0.15])
    w = np.linspace(0, 100, 50_001)
    S, GS = column_loop(K, w)
    peak = lmisi.evaluate(plant, K, lmisi.NormBound("hinf", 1, z="e", w="r"))
    assert peak == pytest.approx(np.linalg.norm(S[:5000], 2, axis=(1, 2)).max(), rel=1e-4)
    ripple = lmisi.evaluate(plant, K, lmisi.LoopBound("S", 1, band=(20, 100)))
    assert ripple == pytest.approx(np.linalg.norm(S[10_000:20_000], 2, axis=(1, 2)).max(), rel=1e-6)
    tail = np.sum((GAINS / LAGS) ** 2) / w[-1]
    square = (scipy.integrate.simpson(np.sum(np.abs(GS) ** 2, axis=(1, 2)), x=w) + tail) / np.pi
    h2 = lmisi.evaluate(plant, K, lmisi.NormBound("h2", 1, z="e", w="d"))
    assert h2 == pytest.approx(np.sqrt(square), rel=1e-5)


@settings(max_examples=10)
@given(seeds)
def test_the_rightmost_pole_is_that_of_lamberts_function(seed):
    rng = np.random.default_rng(seed)
    pole, gain, time = rng.uniform(-1, 0.5), rng.uniform(0.1, 2), rng.uniform(0.2, 2)
    plant = lmisi.Plant.from_loop(control.tf(1, [1, -pole]), time)
    abscissa = pole + scipy.special.lambertw(-gain * time * np.exp(-pole * time)).real / time
    found = lmisi.evaluate(plant, gain, "stabilize")
    assert found == (pytest.approx(abscissa, rel=1e-6) if abscissa < 0 else np.inf)


def test_a_resonance_far_beyond_the_approximation_is_judged_by_the_exact_phase():
    # The gain moves the pole at 100j by j·exp(−100jθ)/2, far more than its damping of 0.01.
    G = control.tf(100, [1, 0.02, 1e4])
    for time in np.arange(1, 1.06, 0.008):
        stable = lmisi.evaluate(lmisi.Plant.from_loop(G, time), 0.1, "stabilize") < 0
        s = 100j
        for _ in range(20):
            s = -0.01 + 1j * np.sqrt(1e4 - 1e-4 + 10 * np.exp(-s * time))
        assert stable == (s.real < 0)


def test_a_pure_delay_needs_a_gain_below_one():
    plant = lmisi.Plant.from_loop(1, delays=2)
    assert lmisi.evaluate(plant, 0.8, lmisi.LoopBound("S", 1)) == pytest.approx(5, rel=1e-6)
    assert lmisi.evaluate(plant, control.tf([1.2, 0], [1, 500]), "hinf") == np.inf


def test_a_shared_integrator_stays_one_under_unequal_dead_times():
    G = control.ss(0, [[1, 1]], [[1], [1]], 0)
    plant = lmisi.Plant.from_loop(G, [[0, 0], [1, 0]])
    assert np.sum(np.abs(np.linalg.eigvals(plant.A)) < 1e-6) == 1
    assert lmisi.evaluate(plant, 0.2 * np.eye(2), "stabilize") < 0


def test_a_limit_beyond_the_approximation_binds_exactly(tmp_path):
    plant = lmisi.Plant.from_loop(control.tf(1, [0.05, 1]), delays=2)
    limit = lmisi.LoopBound("S", 2, band=(4, 6))
    at_dc = lmisi.LoopBound("S", 1, band=(0, 0.01))
    design = lmisi.tune(plant, None, lmisi.Gain((0, 1)), at_dc, require=limit)
    s = 1j * np.linspace(4, 6, 20_001)
    peak = np.abs(1 / (1 + design.K.D.item() * np.exp(-2 * s) / (0.05 * s + 1))).max()
    assert peak == pytest.approx(2, rel=1e-4) and peak <= 2 + 2e-6
    assert design.plant.n == plant.n
    assert design.bound is None and design.lower_bound is None
    design.save(tmp_path / "design.npz")
    again = lmisi.load_design(tmp_path / "design.npz")
    assert again.plant.dead_time.times == (2,) and again.plant.notes == plant.notes


def test_an_hinf_design_does_not_exploit_the_approximation():
    """The optimal controller of every Padé order destabilises this loop."""
    s = control.tf("s")
    weight = (s / 2 + 0.2) / (s + 1e-3)
    plant = lmisi.Plant.from_loop(3 / (s + 1), delays=2).weighted(w=[1, 0], z=[weight, 0.1])
    design = lmisi.design_dynamic(plant, None, "hinf", refine=False)
    points = 1j * np.append(np.geomspace(1e-5, 1, 300), np.linspace(1, 300, 30_000))
    K = design.K(points)
    S = 1 / (1 + K * 3 * np.exp(-2 * points) / (points + 1))
    peak = np.hypot(abs(weight(points) * S), abs(0.1 * K * S)).max()
    assert design.cost == pytest.approx(peak, rel=1e-3)
    assert peak < 1.1 * lmisi.design_dynamic(rational(plant), None, "hinf", refine=False).cost


def test_pole_goals_name_their_band_or_are_refused():
    plant = lmisi.Plant.from_loop(INTEGRATOR, 1)
    design = lmisi.tune(
        plant, None, lmisi.Gain((0, 1)), lmisi.DecayRate(1), require=lmisi.Damping(0.5)
    )
    assert design.K.D.item() == pytest.approx(1 / np.e, rel=1e-2)
    assert "band=(0.0, 3.09)" in str(design)
    with pytest.raises(lmisi.InputError, match="dead time"):
        lmisi.design_static(plant, require=lmisi.PoleRadius(10))


def test_the_convex_model_claims_nothing_of_the_approximation():
    plant = lmisi.Plant.from_loop(control.tf(1, [5, 1]), 2).weighted(w=[0, 1], z=[1, 0.1])
    design = lmisi.static_model(plant).solve()
    assert design.lyapunov is None and design.lower_bound is None


def test_weights_keep_the_dead_time_and_new_matrices_drop_it():
    plant, low = lmisi.Plant.from_loop(INTEGRATOR, 1), control.tf(1, [1, 1])
    weighted = plant.weighted(w=[low, 0], z=[low, 0])
    assert weighted.dead_time and weighted.replace(names={"u": "valve"}).dead_time
    s = 1j * np.linspace(0.01, 5, 50_000)
    wanted = np.abs(s / (s + np.exp(-s)) / (s + 1) ** 2).max()
    assert lmisi.evaluate(weighted, 1, "hinf") == pytest.approx(wanted, rel=1e-6)
    with pytest.warns(UserWarning, match="only approximated"):
        assert plant.replace(A=2 * plant.A).dead_time is None


@pytest.mark.parametrize(("delays", "words"), [(-1, "negative"), ([1, 2], "1×1"), ("x", "delays")])
def test_bad_dead_times_are_named(delays, words):
    with pytest.raises(lmisi.InputError, match=words):
        lmisi.Plant.from_loop(INTEGRATOR, delays)
