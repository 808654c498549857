import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

import lmisi
from lmisi.frequency.supremum import hinf_norm
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.response import FEW_POINTS, response
from lmisi.linalg.stability import is_stable
from lmisi.linalg.system import System
from tests import oracle
from tests.plants import random_plant

seeds = st.integers(0, 10**6)


def stable_matrices(seed, n, dt, margin=0.05):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    A = (
        A / (oracle.extent(A, 1) * (1 + margin))
        if dt
        else A - (oracle.extent(A, 0) + margin) * np.eye(n)
    )
    inputs, outputs = rng.integers(1, 4, 2)
    return (
        A,
        rng.normal(size=(n, inputs)),
        rng.normal(size=(outputs, n)),
        rng.normal(size=(outputs, inputs)),
    )


@given(seeds, st.integers(1, 9), st.sampled_from([0, 0.1]), st.sampled_from([1e-3, 0.3]))
def test_norms_match_gramian_and_sweep_in_any_units(seed, n, dt, margin):
    A, B, C, D = stable_matrices(seed, n, dt, margin)
    d = 10 ** np.random.default_rng(seed).uniform(-4, 4, n)
    scaled = A * d / d[:, None], B / d[:, None], C * d
    peak = lmisi.norm(control.ss(*scaled, D, dt), "hinf")
    assert peak == pytest.approx(oracle.hinf(A, B, C, D, dt), rel=1e-6)
    D = D if dt else 0 * D
    assert lmisi.norm(control.ss(*scaled, D, dt), "h2") == pytest.approx(oracle.h2(A, B, C, D, dt))


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("n", [1, 7, 131])
def test_lyapunov_solver_matches_scipy(n, dt):
    A, B, C, _ = stable_matrices(n, n, dt)
    solver = LyapunovSolver(A, bool(dt))
    solve = la.solve_discrete_lyapunov if dt else lambda M, Q: la.solve_continuous_lyapunov(M, -Q)
    np.testing.assert_allclose(solver.solve(B @ B.T), solve(A, B @ B.T), atol=1e-8)
    np.testing.assert_allclose(solver.solve_adjoint(C.T @ C), solve(A.T, C.T @ C), atol=1e-8)


@pytest.mark.parametrize("zeta", [1e-2, 1e-7])
def test_a_sharp_resonance_has_its_textbook_norms(zeta):
    system = control.tf([1e6], [1, 2e3 * zeta, 1e6])
    assert lmisi.norm(system, "hinf") == pytest.approx(1 / (2 * zeta * np.sqrt(1 - zeta**2)))
    assert lmisi.norm(system, "h2") == pytest.approx(np.sqrt(1e3 / (4 * zeta)))


@pytest.mark.parametrize("kind", ["h2", "hinf"])
@pytest.mark.parametrize("denominator", [[1, -1], [1, 0], [1, 0, 4], [1, 0, 0]])
def test_unstable_and_marginal_systems_have_infinite_norm(kind, denominator):
    assert lmisi.norm(control.tf([1], denominator), kind) == np.inf


def test_feedthrough_makes_only_the_continuous_h2_norm_infinite():
    assert lmisi.norm(control.tf([1, 2], [1, 1]), "h2") == np.inf
    fir = scipy.signal.dlti([3, 0, 4], [1, 0, 0])
    assert lmisi.norm(fir, "h2") == pytest.approx(5)
    assert lmisi.norm(fir, "hinf") == pytest.approx(7)


def test_poles_over_seven_decades_stay_stable():
    speeds = np.geomspace(6e-5, 6e2, 14)
    system = control.tf([np.prod(speeds)], np.poly(-speeds))
    assert lmisi.norm(system, "hinf") == pytest.approx(1)


@given(seeds)
def test_rounding_never_makes_a_marginal_matrix_stable(seed):
    rng = np.random.default_rng(seed)
    basis = rng.normal(size=(5, 5))
    for marginal in ([[0, 2], [-2, 0]], [[0, 1], [0, 0]], [[0, 0], [0, -1]]):
        A = la.block_diag(marginal, -np.diag(rng.uniform(0.1, 10, 3)))
        assert not is_stable(basis @ A @ la.inv(basis), False)
        assert not is_stable(basis @ la.expm(A) @ la.inv(basis), True)
        assert is_stable(basis @ (A - 1e-4 * np.eye(5)) @ la.inv(basis), False)


@given(seeds, st.sampled_from([0, 1]), st.sampled_from(["h2", "hinf", "stabilize"]))
def test_evaluate_closes_the_loop_as_lft_does(seed, dt, objective):
    rng = np.random.default_rng(seed)
    plant = random_plant(seed, p=3, dt=dt)
    plant = plant.replace(A=stable_matrices(seed, 4, dt, 1)[0], D22=rng.normal(size=(3, 2)))
    direct = 0.03 * rng.normal(size=(2, 3)) * (dt or objective != "h2")
    K = control.ss([[-0.5]], rng.normal(size=(1, 3)), 0.02 * rng.normal(size=(2, 1)), direct, dt)
    B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D22]])
    loop = control.ss(plant.A, B, C, D, dt).lft(K)
    if objective == "stabilize":
        expected = oracle.extent(loop.A, dt)
        expected = expected if expected < dt else np.inf
    else:
        expected = getattr(oracle, objective)(loop.A, loop.B, loop.C, loop.D, dt)
    assert lmisi.evaluate(plant, K, objective) == pytest.approx(expected, rel=1e-6)


def test_evaluate_sees_hidden_unstable_modes_and_ill_posed_loops():
    plant = lmisi.Plant(A=-1, B1=1, B2=1, C1=1, C2=1, D22=1)
    assert lmisi.evaluate(plant, 0) == pytest.approx(np.sqrt(0.5))
    assert lmisi.evaluate(plant, control.ss(1, 0, 0, 0)) == np.inf
    assert lmisi.evaluate(plant, 1) == np.inf


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lmisi.norm(control.tf(1, [1, 1]), "h3"), "kind"),
        (lambda: lmisi.norm("plant"), "sys"),
        (lambda: lmisi.norm((-1, 1, 1, 0)), "tuple"),
        (lambda: lmisi.norm(control.tf([1, 0, 0], [1, 1])), "improper"),
        (lambda: lmisi.norm(control.frd([1, 2], [1, 2])), "sys"),
        (lambda: lmisi.evaluate(random_plant(0), np.zeros((4, 2))), "K must be 2×4"),
        (lambda: lmisi.evaluate(random_plant(0, 1, 1), control.ss(0.5, 1, 1, 0, 1)), "K has dt=1"),
        (lambda: lmisi.evaluate(np.eye(2), 0), "plant"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(lmisi.InputError, match=words):
        call()


def test_the_h2_norm_of_a_large_stiff_system_keeps_its_digits():
    # Whole-number coordinates and poles at powers of two make the realisation exact.
    n = 80
    speeds = 2.0 ** (np.arange(n) % 20 - 6)
    lower, upper = np.eye(n) + np.eye(n, k=-1), np.eye(n) + np.eye(n, k=1)
    basis, inverse = lower @ upper, np.round(la.inv(upper)) @ np.round(la.inv(lower))
    system = control.ss(basis * -speeds @ inverse, basis.sum(axis=1), inverse.sum(axis=0), 0)
    exact = np.sqrt(np.sum(1 / (speeds + speeds[:, None])))
    assert lmisi.norm(system, "h2") == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("dt", [0, 1])
def test_a_loop_that_is_far_from_normal_gets_its_norm_until_rounding_decides_stability(dt):
    # A triangular system in skewed coordinates, with powers of two so that nothing is rounded.
    def skewed(coupling):
        A = np.array([[-0.5, coupling], [0, -0.25]])
        basis, inverse = np.array([[1, 1], [1, 2]]), np.array([[2, -1], [-1, 1]])
        return control.ss(basis @ A @ inverse, basis[:, 1], inverse[0], 0, dt)

    unit = oracle.h2(np.array([[-0.5, 1], [0, -0.25]]), np.eye(2)[:, 1:], np.eye(1, 2), 0, dt)
    for power in range(16, 20):
        assert lmisi.norm(skewed(2.0**power)) == pytest.approx(2.0**power * unit, rel=1e-4)
    # Here a change in the last digit of one entry makes the system unstable.
    fragile = skewed(2.0**30)
    nudged = [fragile.A + sign * np.spacing(fragile.A) * np.eye(2, k=1) for sign in (1, -1)]
    assert max(oracle.extent(A, dt) for A in nudged) > dt
    assert lmisi.norm(fragile) == np.inf


def test_wrong_gains_from_the_schur_form_hide_no_peak(monkeypatch):
    # Beside poles near 1e-7 the Schur form has given gains that were far too high.
    def spoilt(system, points):
        values = response(system, points)
        yield values + 100 * (np.abs(points) < 1e-2)[:, None, None] * (len(points) > FEW_POINTS)

    monkeypatch.setattr("lmisi.frequency.supremum.response_batches", spoilt)
    poles = np.linspace(1, 2, 40)
    high_pass = System(-np.diag(poles), np.ones((40, 1)), -poles[None], np.full((1, 1), 40.0))
    assert hinf_norm(high_pass) == pytest.approx(40)
