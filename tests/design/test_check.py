"""Sign-off: margins against python-control and against direct perturbation, and the report."""

import io
import math
import pickle
import sys

import control
import numpy as np
import pytest
from scipy.linalg import expm

import lmisi

s = control.tf("s")
PI = 0.8 + 0.5 / s
LOOPS = {
    "third order": (1 / (s + 1) ** 3, 2 + 0 * s),
    "integrators": (1 / (s * (s + 2) * (0.1 * s + 1)), PI),
    "unstable": (1 / ((s - 1) * (0.05 * s + 1) ** 2), 3 + 1 / s),
    "conditionally stable": ((s + 1) ** 2 / (s**3 * (0.02 * s + 1) ** 2), 5 + 0 * s),
    "right zero": ((1 - s) / ((s + 1) * (2 * s + 1)), 0.3 * PI),
    "resonance": (1 / (s + 1) * (s**2 + 0.1 * s + 20) / (s**2 + 0.01 * s + 25), PI),
    "undamped": (1 / (s**2 + 1), (3 * s + 1) / (0.1 * s + 1)),
    "grazing resonance": (1.0001 * 0.6 * math.sqrt(0.91) / (s**2 + 0.6 * s + 1), 1 + 0 * s),
}


def wood_berry():
    gains, lags = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.2]]
    G = control.tf([[[k] for k in row] for row in gains], [[[t, 1] for t in row] for row in lags])
    K = control.ss(np.zeros((2, 2)), np.eye(2), np.diag([0.045, -0.003]), np.diag([0.375, -0.075]))
    return G, np.array([[1, 3], [7, 3]]), K


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("name", LOOPS)
def test_single_loops_agree_with_python_control(name, dt):
    G, K = (control.ss(each) for each in LOOPS[name])
    if dt:
        G, K = G.sample(dt), K.sample(dt, "tustin") if K.nstates else control.ss(K, dt=dt)
    (loop,) = lmisi.check(lmisi.Plant.from_loop(G), K).loops
    # Polynomials in z lose their digits, so python-control gets the loop under the bilinear map.
    L = G * K
    if dt:
        inverse = np.linalg.inv(L.A + np.eye(L.nstates))
        B = inverse @ L.B
        L = control.ss(np.eye(L.nstates) - 2 * inverse, B, 2 * L.C @ inverse, L.D - L.C @ B)
    gains, phases, _, _, crossovers, _ = control.stability_margins(control.tf(L), returnall=True)
    gains = np.append(gains, [-1 / L.D.item()] if L.D.item() < 0 else [])
    decibels = np.abs(20 * np.log10(gains[(gains > 1e-6) & (gains < 1e7)]))
    crossovers = 2 * np.arctan(crossovers) / dt if dt else crossovers
    assert loop.gain_db == pytest.approx(decibels.min(initial=math.inf), rel=1e-5)
    assert loop.phase_deg == pytest.approx(np.abs(phases).min(initial=math.inf), rel=1e-5)
    delays = np.radians(phases % 360) / crossovers
    assert loop.delay == pytest.approx(delays.min(initial=math.inf), rel=1e-5)
    frequencies = np.union1d(np.geomspace(1e-3, 1e5, 4000), np.linspace(0.1, 6, 6000))
    sweep = np.abs(1 / (1 + control.tf(L)(1j * frequencies)) - 0.5)
    assert loop.disk == pytest.approx(1 / sweep.max(), rel=1e-3)


def is_stable_with(plant, K, index, factor):
    """Close the loop with a complex factor on one input, by textbook algebra."""
    F = np.diag(np.where(np.arange(plant.m) == index, factor, 1))
    A = np.block([[plant.A, np.zeros((plant.n, K.nstates))], [K.B @ plant.C2, K.A]])
    B, C = np.vstack([plant.B2, K.B @ plant.D22]), np.hstack([K.D @ plant.C2, K.C])
    values = np.linalg.eigvals(
        A + B @ F @ np.linalg.solve(np.eye(plant.m) - K.D @ plant.D22 @ F, C)
    )
    return (np.abs(values).max() - 1 if plant.dt else values.real.max()) < 0


def observer_loop(seed, n, dt):
    """Return an unstable plant with an integrator, and an LQG controller for it."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(n, n)) / math.sqrt(n) - 0.7 * np.eye(n)
    A[:, 0], A[1:, 1], A[1, 1] = 0, 0, 0.3
    A, B, C = expm(A * dt) if dt else A, random.normal(size=(n, 3)), random.normal(size=(2, n))
    solve = control.dlqr if dt else control.lqr
    F, L = solve(A, B, np.eye(n), 30 * np.eye(3))[0], solve(A.T, C.T, np.eye(n), np.eye(2))[0].T
    return lmisi.Plant.from_lqg(A, B, C, 1, 1, 1, 1, dt=dt), control.ss(
        A - B @ F - L @ C, L, -F, 0, dt
    )


def assert_margins_are_the_first_to_destabilise(plant, K):
    for i, loop in enumerate(lmisi.check(plant, K).loops):
        low, high = loop.gain_range
        inside = np.geomspace(max(low * 1.0001, 1e-3), min(high / 1.0001, 1e3), 12)
        turns = np.exp(1j * np.radians(np.linspace(-1, 1, 12) * min(0.9999 * loop.phase_deg, 180)))
        assert all(is_stable_with(plant, K, i, factor) for factor in (*inside, *turns))
        beyond = [
            low / 1.0001,
            high * 1.0001,
            np.exp(1j * np.radians(1.0001 * min(loop.phase_deg, 999))),
        ]
        beyond = np.array(beyond)[np.array([low > 0, high < math.inf, loop.phase_deg < 180])]
        assert not any(is_stable_with(plant, K, i, factor) for factor in beyond)
        ends = np.abs(20 * np.log10([low or 1e-300, high])).min()
        assert loop.gain_db == pytest.approx(ends) or ends > 1000


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("seed", "n"), [(0, 3), (1, 5), (2, 8), (3, 20)])
def test_each_loop_of_a_multivariable_plant_fails_just_at_its_margins(seed, n, dt):
    assert_margins_are_the_first_to_destabilise(*observer_loop(seed, n, dt))


def test_dead_time_is_exact():
    (loop,) = lmisi.check(lmisi.Plant.from_loop(1 / s, delays=2), 0.25).loops
    assert loop.gain_db == pytest.approx(20 * math.log10(math.pi), rel=1e-8)
    assert loop.phase_deg == pytest.approx(90 - math.degrees(0.5), rel=1e-8)
    assert loop.delay == pytest.approx(2 * math.pi - 2, rel=1e-8)
    # This resonance lies sixteen turns of the delay's phase out, far beyond any approximation.
    G, grid = 0.2 / (s + 1) + 60 / (s**2 + s + 1e4), np.linspace(1e-3, 120, 400_000)
    (loop,) = lmisi.check(lmisi.Plant.from_loop(G, delays=1), 1).loops
    values = G(1j * grid) * np.exp(-1j * grid)
    crossings = values.real[:-1][np.diff(np.sign(values.imag)) != 0]
    assert loop.gain_range[1] == pytest.approx(-1 / crossings.min(), rel=1e-3)


def test_the_delay_and_gain_margins_of_a_column_are_where_it_turns_unstable():
    G, delays, K = wood_berry()
    report = lmisi.check(lmisi.Plant.from_loop(G, delays), K)
    first, second = report.loops
    for share in (0.999, 1.001):
        later = lmisi.Plant.from_loop(G, delays + share * first.delay * np.array([1, 0]))
        stronger = np.diag([1, share * second.gain_range[1]]) * K
        assert lmisi.check(later, K).stable == (share < 1)
        assert lmisi.check(lmisi.Plant.from_loop(G, delays), stronger).stable == (share < 1)
    assert report.disk < min(loop.disk for loop in report.loops)
    assert "Modes up to the frequency" in str(report)


def test_good_margins_in_each_loop_can_hide_a_poor_one_for_all_at_once():
    """The spinning satellite: Seiler, Packard and Gahinet (2020) give α = 0.0997."""
    G = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    report = lmisi.check(lmisi.Plant.from_loop(G), np.eye(2))
    assert [loop.disk for loop in report.loops] == pytest.approx([2, 2])
    assert [loop.phase_deg for loop in report.loops] == pytest.approx([90, 90])
    assert [loop.gain_db for loop in report.loops] == [math.inf] * 2
    assert report.disk == pytest.approx(0.0997, abs=1e-4)


def test_modes_are_listed_least_damped_first_in_both_time_domains():
    A = np.array([[-3, 0, 0], [0, 0, 1], [0, -4, 0]])
    for plant, K in [
        (lmisi.Plant.from_lqr(A, [0, 0, 1], 1, 1), [[0, 0, -0.4]]),
        (
            lmisi.Plant.from_lqr(expm(0.1 * (A - np.diag([0, 0, 0.4]))), [0, 0, 1], 1, 1, dt=0.1),
            [[0] * 3],
        ),
    ]:
        modes = [(mode.frequency, mode.damping) for mode in lmisi.check(plant, K).modes]
        assert np.allclose(modes, [(2, 0.1), (3, 1)])


def test_an_unstable_loop_is_a_finding():
    plant = lmisi.Plant.from_lqr(1, 1, 1, 1)
    report = lmisi.check(plant, 2, require=[lmisi.Damping(0.1), lmisi.NormBound("h2", 9)])
    assert not report.ok and not report.stable and not any(each.met for each in report.margins)
    assert report.loops[0][1:5] == (0, 0, 0, 0) and report.disk == 0
    assert report.modes[0].pole == 3 and "other sign" in str(report)
    assert not lmisi.check(plant.replace(D22=0.5), 2).ok  # This loop is not well posed.


def test_a_design_brings_its_requirements_and_a_list_gives_the_worst():
    plants = [lmisi.Plant.from_lqr(pole, 1, 1, 1, names={"u": ["<b>$"]}) for pole in (1, 2)]
    design = lmisi.design_static(plants, require=[lmisi.DecayRate(3)])
    report = pickle.loads(pickle.dumps(lmisi.check(design)))
    assert report.ok and report.margins == design.margins
    assert report.loops["<b>$"].gain_range[0] == pytest.approx(-2 / design.K.item())
    assert "<b>$" in str(report) and "&lt;b&gt;$" in report._repr_html_()
    assert not lmisi.check(design, require=lmisi.DecayRate(4)).ok
    assert lmisi.check(plants[0], design, require=lmisi.DecayRate(3.9)).ok
    for arguments in [(plants,), (design, 1), (plants[0].sample(1), design), (plants, [[1, 2]])]:
        with pytest.raises(lmisi.InputError):
            lmisi.check(*arguments)


def test_a_family_is_searched_inside_its_box():
    family = lmisi.Family(
        lambda a: lmisi.Plant.from_lqr(1 - (a - 0.3) ** 2, 1, 1, 1), {"a": (0, 1)}
    )
    report = lmisi.check(family, -2, require=lmisi.DecayRate(1.01))
    assert not report.ok and report.worst_case["a"] == pytest.approx(0.3, abs=1e-3)
    assert report.loops[0].gain_range[0] == pytest.approx(0.5, rel=1e-5)
    assert "not proven" in str(pickle.loads(pickle.dumps(report)))
    assert not lmisi.check(family, -0.999).stable


def test_each_failure_is_listed():
    plant = lmisi.Plant.from_lqr(np.diag([1, -1]), np.eye(2), 1, 1, names={"u": ["a", "b"]})
    report = lmisi.check(plant, -2 * np.eye(2), require=lmisi.Survives(inputs=True))
    assert [each.met for each in report.failures] == [False, True]
    assert "without the input b" in str(report)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_reports_print_on_a_terminal_without_greek(encoding, monkeypatch):
    names = {"u": ["Δp", "débit"]}
    plant = lmisi.Plant.from_lqr(np.eye(2), [[0, 1], [1, 0]], 1, 1, names=names)
    design = lmisi.design_static(plant, None, "hinf", method="si", refine=False)
    study = lmisi.sweep(lambda a: {"cost": 1}, {"a": ["ω"]}, workers=1)
    reports = design, lmisi.check(design), lmisi.explain(plant, [[0, 1], [0, 0]]), study
    reports += lmisi.check(design, require=lmisi.Survives(links=True)).margins
    with pytest.raises(lmisi.InputError, match="Δp") as caught:
        lmisi.tune(plant, None, {("ω", 0): lmisi.Gain()})
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(*reports, caught.value, flush=True)
    text = sys.stdout.buffer.getvalue().decode(encoding)
    assert "Hinf" in text and "\\u0394p" in text and " -> " in text


def test_explain_gives_the_relative_gains_and_warns_of_a_negative_one():
    G, delays, _ = wood_berry()
    plant, own = lmisi.Plant.from_loop(G, delays), 1 / (1 - 18.9 * 6.6 / (12.8 * 19.4))
    for each in (plant, plant.sample(1), lmisi.Plant.from_loop(G * (1 / s))):
        found = lmisi.explain(each, np.eye(2))
        assert np.allclose(found.relative_gains, [[own, 1 - own], [1 - own, own]])
        assert "2.009" in str(found) and "manual" not in str(found)
    assert "negative relative gain -1.01" in str(lmisi.explain(plant, [[0, 1], [1, 0]]))
    singular = control.ss(-1, [[1, 2]], [[1], [3]], 0)
    assert lmisi.explain(lmisi.Plant.from_loop(singular)).relative_gains is None
