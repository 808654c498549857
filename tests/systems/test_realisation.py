import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal

import lmisi
from lmisi.systems.convert import as_system
from tests.systems.helpers import loop_case


def rounding(entry, point):
    """How far the rounding of its coefficients leaves a fraction's value open."""
    top, bottom = entry
    terms = np.polyval(np.abs(top), abs(point)) / abs(np.polyval(top, point) or 1)
    return 1e-14 * (terms + np.polyval(np.abs(bottom), abs(point)) / abs(np.polyval(bottom, point)))


def random_poles(rng, count):
    """Slow, fast, unstable, repeated and oscillating poles, and integrators."""
    poles = []
    while len(poles) < count:
        size, kind = 10 ** rng.uniform(-1, 1), rng.integers(6)
        if kind == 0 and len(poles) + 2 <= count:
            pole = size * np.exp(1j * rng.uniform(1, 2.5))
            poles += [pole, pole.conjugate()]
        elif kind == 1 and poles and not np.imag(poles[-1]):
            poles.append(poles[-1])
        else:
            poles.append({2: 0.0, 3: size}.get(kind, -size))
    return np.array(poles)


def mixed_sensitivity(rng, dt):
    """The stack of S, KS and T, multiplied out as python-control does it."""
    n = int(rng.integers(1, 4 if dt else 6))

    def fraction(zeros, poles):
        roots = (np.exp(dt * np.array(each)) if dt else each for each in (zeros, poles))
        top, bottom = (np.atleast_1d(np.poly(each)).real for each in roots)
        return top * (dt or 1) ** (len(poles) - len(zeros)), bottom

    G = fraction(-(10 ** rng.uniform(-1, 1, rng.integers(n))), random_poles(rng, n))
    slow = fraction([-rng.uniform(0.2, 2)], [-(10 ** rng.uniform(-3 if dt else -7, -2))])
    fast = fraction([-rng.uniform(0.2, 2)], [-rng.uniform(30, 90)])
    one, zero = ([1.0], [1.0]), ([0.0], [1.0])
    WG, TG = ([np.convolve(W[k], G[k]) for k in (0, 1)] for W in (slow, fast))
    return [[slow, WG], [zero, one], [zero, TG], [one, G]], n + 2


def from_state_space(rng, dt):
    """Every entry over the whole characteristic polynomial."""
    n, p, m = (int(k) for k in rng.integers([1, 2, 2], [5 if dt else 8, 4, 4]))
    A, B, C, D = (rng.normal(size=shape) for shape in [(n, n), (n, m), (p, n), (p, m)])
    A[:, 0] *= rng.integers(2)
    A, B = (la.expm(A * dt), B * dt) if dt else (A, B)
    columns = [scipy.signal.ss2tf(A, B, C, D * rng.integers(2), input=j) for j in range(m)]
    return [[(top[i], bottom) for top, bottom in columns] for i in range(p)], n


def outer_product(rng, dt):
    """A column of lags, a common part with any poles, and a row of lags."""
    n = int(rng.integers(1, 3))
    common, left, right = random_poles(rng, n), *-(10 ** rng.uniform(-2, 1.5, (2, 2)))
    a, b = rng.normal(size=(2, 2))

    def entry(i, j):
        poles = np.array([*common, left[i], right[j]])
        return [a[i] * b[j]], np.poly(np.exp(poles * dt) if dt else poles).real

    return [[entry(i, j) for j in (0, 1)] for i in (0, 1)], n + 4


def transfer_matrix(seed):
    rng = np.random.default_rng(seed)
    family = (mixed_sensitivity, from_state_space, outer_product)[seed % 3]
    dt = (0, 0, 0.01, 0.1)[seed % 4]
    entries, degree = family(rng, dt)
    tops, bottoms = ([[entry[k] for entry in row] for row in entries] for k in (0, 1))
    return control.tf(tops, bottoms, dt), entries, degree


def response_error(system, entries, dt):
    """The largest error at any frequency, in units of 1e-8 or of the data's own rounding."""
    worst = 0
    for s in 1j * np.geomspace(1e-4, 3 / dt if dt else 1e2, 15):
        point = np.exp(s * dt) if dt else s
        wanted = np.array(
            [[np.polyval(t, point) / np.polyval(b, point) for t, b in row] for row in entries]
        )
        open_by = max(rounding(entry, point) for row in entries for entry in row)
        error = np.abs(system.at(point) - wanted).max() / np.abs(wanted).max()
        worst = max(worst, error / max(1e-8, open_by))
    return worst


def test_transfer_matrices_come_out_minimal_with_the_same_response():
    # benchmarks/realisations.py runs 300 of these.
    for seed in (*range(12), 84, 189, 218):
        G, entries, degree = transfer_matrix(seed)
        system = as_system("G", G)
        assert (seed, system.order) == (seed, degree)
        assert response_error(system, entries, G.dt) <= 1


@pytest.mark.parametrize(
    "bottom", [np.poly([-0.5] * 20), [1, 0, 8, 0, 16], np.poly([0, 0, -1e-6, -1, -1e4])]
)
def test_repeated_and_distant_poles_are_shared_by_the_entries(bottom):
    G = control.tf([[[1], [2]], [[3], [6]]], [[bottom] * 2] * 2)
    system = as_system("G", G)
    assert system.order == len(bottom) - 1
    np.testing.assert_allclose(system.at(0.7j), G(0.7j), rtol=1e-9)


@pytest.mark.parametrize(
    "name", ["transfer-matrix-sampled-pendulum-false-proof", "transfer-matrix-motor-false-proof"]
)
def test_reported_transfer_matrices_reach_their_cost(name):
    case = loop_case(name)
    stack = control.tf(case["tf"]["num"], case["tf"]["den"], case["dt"])
    plant = lmisi.Plant.from_system(stack, 1, 1)
    assert plant.n == 3 and plant.notes == ()
    cost = lmisi.design_dynamic(plant, None, "hinf").cost
    assert cost == pytest.approx(case["expect"], rel=case["rtol"])


def test_a_nearly_shared_unstable_pole_is_no_proof():
    def column(second):
        G = control.tf([[[1], [1]], [[1], [second]]], [[[1, -1]] * 2] * 2)
        return lmisi.Plant.from_system(G, 1, 1)

    assert column(1).n == 1
    for second, proven in ((2, True), (1 + 1e-6, False)):
        with pytest.raises(lmisi.Infeasible) as error:
            lmisi.design_dynamic(column(second))
        assert error.value.proven == proven


def test_zeros_and_poles_are_realised_in_sections():
    slow = scipy.signal.ZerosPolesGain([0, 0], [-1e-5, -1e-5, -1e-4, -1e-4, -1e-3], 1e-15)
    assert lmisi.norm(slow, "hinf") == pytest.approx(8.26e-5, rel=1e-3)
    for zpk in (
        scipy.signal.butter(8, 0.005, output="zpk"),
        scipy.signal.ellip(9, 1, 80, [0.01, 0.012], "bandpass", output="zpk"),
    ):
        filtered = scipy.signal.ZerosPolesGain(*zpk, dt=1)
        assert lmisi.norm(filtered, "hinf") == pytest.approx(1, rel=1e-6)
        wanted = scipy.signal.freqz_zpk(*zpk, worN=[0.1])[1]
        assert as_system("G", filtered).at(np.exp(0.1j))[0] == pytest.approx(wanted, rel=1e-8)


def test_a_controller_connects_to_its_system_by_name():
    P = control.ss(1, [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [1, 0]])
    K = lmisi.design_dynamic(lmisi.Plant.from_system(P, 1, 1), None, "hinf").K
    loop = control.interconnect([P, K], inplist="u[0]", outlist=["y[0]", "y[1]"])
    np.testing.assert_allclose(loop(1j), P.lft(K, 1, 1)(1j))


def test_repeated_and_dotted_names_get_distinct_labels():
    P = control.ss(-1, [[1, 1]], [[1], [0], [1], [1]], 0, outputs=["e", "effort", "e", "e"])
    names = lmisi.Plant.from_system(P, 2, 1).names
    assert names.z == ("e", "effort") and len(set(names.y)) == 2
    plant = lmisi.Plant.from_lqr(-np.eye(2), np.eye(2), 1, 1, names={"y": ["T.out", "T_out"]})
    parts = lmisi.design_static(plant, np.eye(2)).local_controllers()
    assert [part.input_labels for part in parts] == [["T_out_2"], ["T_out"]]
