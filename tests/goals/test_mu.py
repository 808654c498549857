"""MuBound and DiskMargin, against sweeps with a general optimiser and direct perturbation."""

import pickle

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import lmisi
from lmisi.frequency.axis import Sweep
from lmisi.linalg.mu import BlockStructure, best_scalings
from lmisi.linalg.system import System
from lmisi.loops.verified import verified_loop
from lmisi.problems.posing import pose
from lmisi.tuning.descent import Descent
from tests import oracle
from tests.tuning.test_gradients import slopes, stable_plant

s = control.tf("s")


def mu_of_two_blocks(M, rows, columns):
    """Return μ at each matrix of a stack, by golden section. The first block has this shape."""
    M = np.asarray(M)

    def gain(logs):
        scaled = M.copy()
        scaled[:, :rows] *= np.exp(logs)[:, None, None]
        scaled[:, :, :columns] /= np.exp(logs)[:, None, None]
        return np.linalg.norm(scaled, 2, axis=(1, 2))

    low, high = np.full(len(M), -20.0), np.full(len(M), 20.0)
    for _ in range(36):
        left, right = high - 0.618 * (high - low), low + 0.618 * (high - low)
        falls = gain(left) > gain(right)
        low, high = np.where(falls, left, low), np.where(falls, high, right)
    return gain(low)


def responses(A, B, C, D, dt, frequencies):
    points = np.exp(1j * frequencies * dt) if dt else 1j * frequencies
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D


def swept_mu(system, dt, rows, columns):
    grid = np.geomspace(1e-4, np.pi / dt if dt else 1e4, 200)
    for _ in range(2):
        values = mu_of_two_blocks(responses(*system, dt, grid), rows, columns)
        k = np.argmax(values)
        grid = np.linspace(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], 40)
    return values.max()


def bound(M, sizes):
    blocks = BlockStructure.of(sizes)
    return best_scalings(M[None], blocks, np.zeros((1, blocks.number)))[1][0, 0]


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_the_bound_of_three_scalar_blocks_is_reached_by_a_perturbation(seed):
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))

    def radius(phases):
        return -np.abs(np.linalg.eigvals(M * np.exp(1j * np.append(phases, 0)))).max()

    start = min(rng.uniform(0, 7, (200, 2)), key=radius)
    units = 10 ** rng.uniform(-3, 3, 3)
    found = bound(M * units / units[:, None], [(1, 1)] * 3)
    assert found == pytest.approx(-minimize(radius, start).fun, rel=2e-5)


def test_the_bound_of_matrices_with_a_known_answer():
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 30)) * np.exp(7j * rng.random((2, 30)))
    assert bound(np.outer(u, v), [(1, 1)] * 30) == pytest.approx(np.abs(u * v).sum(), rel=1e-6)
    assert bound(np.array([[1, 1e3], [0, 1j]]), [(1, 1)] * 2) == pytest.approx(1, rel=1e-4)
    assert bound(np.array([[0, 9], [4j, 0]]), [(1, 1)] * 2) == pytest.approx(6, rel=1e-5)
    assert bound(np.zeros((3, 2), dtype=complex), [(1, 2), (1, 1)]) == 0


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.5]))
def test_the_value_lies_just_above_the_peak_of_a_sweep(seed, dt):
    plant = stable_plant(seed, dt, noisy=True)
    K = 0.02 * np.random.default_rng(seed).normal(size=(2, 3))
    A, B, C, D = oracle.close(plant, K)[:4]
    expected = swept_mu((A, B[:, [2, 0, 1]], C[:4], D[:4, [2, 0, 1]]), dt, 3, 1)
    goal = lmisi.MuBound([(1, 3), (2, 1)], z=slice(4), w=[2, 0, 1])
    assert expected * (1 - 1e-6) <= lmisi.evaluate(plant, K, goal) <= expected * (1 + 2e-4)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("frequency", [0.02, 3, 25])
def test_the_proof_finds_a_resonance_that_the_grid_misses(dt, frequency, monkeypatch):
    """With zeros on the diagonal, μ is the geometric mean of the other two entries."""
    spike = 1e-5 * frequency**2 / (s**2 + 2e-6 * frequency * s + frequency**2)
    parts = [control.ss(1 / (s + 1) + spike), control.ss(50 * (s + 0.1) / (s + 9))]
    parts = [part.sample(dt) if dt else part for part in parts]
    G = control.append(*parts)
    plant = lmisi.Plant(G.A, G.B, G.B, G.C[::-1], D11=G.D[::-1], dt=dt)
    monkeypatch.setattr(Sweep, "grid", lambda *_: np.array([0.1, 0.5, 10]))
    fine = np.append(frequency * (1 + np.linspace(-5e-6, 5e-6, 2001)), np.geomspace(0.1, 30, 999))
    points = np.exp(1j * fine * dt) if dt else 1j * fine
    expected = np.sqrt(np.abs(parts[0](points) * parts[1](points))).max()
    value = lmisi.evaluate(plant, np.zeros((2, plant.p)), lmisi.MuBound([1, 1]))
    assert expected <= value <= expected * (1 + 2e-4)


@pytest.mark.skipif(not hasattr(control, "disk_margins"), reason="needs python-control 0.10.2")
def test_the_disk_margin_of_one_loop_agrees_with_python_control():
    L = 25 / (s**3 + 10 * s**2 + 10 * s + 10)  # The example of Seiler, Packard and Gahinet: 0.46.
    loop = verified_loop(lmisi.Plant.from_loop(L), System.gain(np.ones((1, 1))))
    alpha, gain, phase = control.disk_margins(L, np.linspace(1, 3, 2000))
    goal = lmisi.DiskMargin(gain, phase)
    assert goal.value(loop) == pytest.approx(alpha, rel=1e-5) == goal.level
    margins, limits = goal.curve(loop, np.linspace(1, 3, 500))
    assert margins.min() == pytest.approx(alpha, rel=1e-4) == limits[0]


@pytest.mark.parametrize("at", ["u", "y"])
def test_the_spinning_satellite_has_wide_margins_in_each_loop_and_none_in_both(at):
    """Seiler, Packard and Gahinet give 0.0997 for both loops at once."""
    plant = lmisi.Plant([[0, 10], [-10, 0]], [1, 0], np.eye(2), [1, 0], C2=[[1, 10], [-10, 1]])
    K = -np.eye(2)
    loop = verified_loop(plant, System.gain(K))
    assert lmisi.DiskMargin(at=at, each=True).value(loop) == pytest.approx(2)
    alpha = lmisi.DiskMargin(at=at).value(loop)
    assert alpha == pytest.approx(0.0997, abs=1e-4)

    def abscissa(size):
        angles = np.stack(np.meshgrid(*[np.linspace(0, 2 * np.pi, 61)] * 2), -1).reshape(-1, 2)
        delta = size * np.exp(1j * angles)
        factors = ((2 + delta) / (2 - delta))[:, :, None]
        return np.linalg.eigvals(plant.A - factors * plant.C2).real.max()

    assert abscissa(alpha) < 0 < abscissa(1.01 * alpha)


def test_the_margin_of_both_loops_allows_for_exact_dead_times():
    """The Wood-Berry column, under decentralised PI control."""
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.2]])
    delays = np.array([[1, 3], [7, 3]])
    G = control.tf(gains[..., None].tolist(), np.stack([lags, np.ones((2, 2))], -1).tolist())
    K = control.ss(np.zeros((2, 2)), np.eye(2), np.diag([0.045, -0.003]), np.diag([0.375, -0.075]))
    points = 1j * np.geomspace(0.02, 2, 500)[:, None, None]
    L = (K.D + K.C / points) @ (gains * np.exp(-delays * points) / (lags * points + 1))
    peak = mu_of_two_blocks(np.linalg.inv(np.eye(2) + L) - np.eye(2) / 2, 1, 1).max()
    goal, plant = lmisi.DiskMargin(), lmisi.Plant.from_loop(G, delays=delays)
    assert peak <= lmisi.evaluate(plant, K, goal) / goal.level <= peak * 1.0003


@settings(max_examples=8)
@given(
    st.integers(0, 10**6),
    st.sampled_from([0, 0.5]),
    st.sampled_from(
        [
            lmisi.MuBound([1, (1, 2), 1], z=slice(4), w=slice(3)),
            lmisi.DiskMargin(at="y"),
            lmisi.DiskMargin(each=True),
        ]
    ),
)
def test_tuning_sees_the_value_of_the_judge_and_its_gradient(seed, dt, goal):
    plant = stable_plant(seed, dt, noisy=True)
    descent = Descent(pose(plant, None, goal, dynamic=True).restructured(order=1), 0)
    x, direction = np.random.default_rng(seed).normal(size=(2, descent.parameters.size))
    x = descent.nearest(System.gain(0.02 * x[:6].reshape(2, 3), dt))
    merit = descent.merit(x)
    K = descent.controller(x)
    true = lmisi.evaluate(plant, control.ss(K.A, K.B, K.C, K.D, dt), goal)
    assert true * (1 - 1e-6) <= np.exp(merit.start.top) <= true * (1 + 5e-4)
    # Low peaks come and go with the scalings, which a lower power would show as jumps.
    derivative, slope = slopes(merit, x, direction, 1e-5, power=100)
    assert derivative == pytest.approx(slope, rel=2e-2, abs=1e-2)


def test_a_disk_margin_that_binds_is_met_and_kept_in_the_file(tmp_path):
    A = [[0, 1, 0, 0], [-2, -0.1, 1, 0], [0, 0, 0, 1], [1, 0, -2, -0.1]]
    plant = lmisi.Plant.from_lqr(
        A, [[0, 0], [1, 0.8], [0, 0], [0, 1]], Q=[30, 0, 1, 0] * np.eye(4), R=1
    )
    goal = lmisi.DiskMargin(phase_deg=75)
    S = lmisi.patterns.decentralized(2, outputs=2)
    design = lmisi.design_static(plant, S, require=[goal], method="si")
    sensitivity = plant.A + plant.B2 @ design.K, plant.B2, design.K, np.eye(2) / 2
    assert goal.level <= 1 / swept_mu(sensitivity, 0, 1, 1) <= 1.002 * goal.level
    design.save(tmp_path / "design.npz")
    loaded = lmisi.load_design(tmp_path / "design.npz")
    assert loaded.margins == design.margins == pickle.loads(pickle.dumps(design.margins))
    assert "DiskMargin(gain_db=6, phase_deg=75): reached 1.53" in str(loaded)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: lmisi.MuBound([1, 1]), "add up to 2 entries of w and 2 of z.*has 1 and 2"),
        (lambda: lmisi.MuBound([(2, 1)]), "add up to 2 entries of w and 1 of z"),
        (lambda: lmisi.MuBound([]), "blocks"),
        (lambda: lmisi.MuBound(2), "list of sizes"),
        (lambda: lmisi.MuBound([1, 0]), r"blocks\[1\]"),
        (lambda: lmisi.MuBound([(1, 1, 1)]), "pair"),
        (lambda: lmisi.MuBound([1], limit=0), "limit"),
        (lambda: lmisi.MuBound([1], z="flow"), "flow"),
        (lambda: lmisi.DiskMargin(gain_db=-6), "gain_db"),
        (lambda: lmisi.DiskMargin(phase_deg=180), "phase_deg"),
        (lambda: lmisi.DiskMargin(at="z"), "at"),
        (lambda: lmisi.DiskMargin(each="no"), "each"),
    ],
)
def test_a_malformed_goal_names_its_argument(make, words):
    with pytest.raises(lmisi.InputError, match=words):
        lmisi.design_static(lmisi.Plant.from_lqr(1, 1, 1, 1), require=[make()])
