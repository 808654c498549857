"""The judge under exact delays, against formulas that hold the exponentials themselves."""

from pathlib import Path

import control
import numpy as np
import pytest
from scipy.optimize import newton

import lmisi
from benchmarks.dead_time import compare, matrix_of_lags
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.delays import model
from lmisi.loops.delays.judged import DelayedLoop
from lmisi.loops.delays.spectrum import Spectrum
from lmisi.loops.verified import verified_loop

s = control.tf("s")
loop = lmisi.Plant.from_loop
RESONANT = 2 / (s**2 + 0.2 * s + 100)
SAVED = Path(__file__).parents[1] / "files" / "designs_v2"


def pole(L, delay, start):
    """Solve L(x) = −exp(x·delay) on the branch of the logarithm that is nearest to the start."""
    return newton(lambda x: np.log(-L(x) * np.exp(-x * delay)), start, x1=start + 1e-3, tol=1e-13)


def biproper_column():
    tops = [[[0.3, 0.81], [0.65, 0.32]], [[-0.81, 0.29], [2.09, 0.69]]]
    G = control.tf(tops, [[[0.57, 1], [1.97, 1]], [[8.4, 1], [2.48, 1]]])
    return G, np.array([[0.09, 7.7], [1.9, 0.11]])


def matrix_response(G, times, w):
    return np.moveaxis(G(1j * w), 2, 0) * np.exp(-1j * w[:, None, None] * times)


# At seed 2626 the scalings of the bound at high frequency are still improving at its first level.
@pytest.mark.parametrize("seed", [*range(48, 66), 2626])
def test_loops_at_the_edge_of_stability_agree_with_the_oracle(seed):
    found = compare(seed)
    assert found.outcome in ("stable", "unstable")
    assert found.decay < 1e-2 and found.peak < 1e-4


def test_a_resonance_that_just_crosses_the_axis_is_unstable_and_listed():
    report = lmisi.check(loop(RESONANT, 2.67), 1.015)
    assert not report.stable
    assert report.modes[0].pole == pytest.approx(pole(1.015 * RESONANT, 2.67, 10j), abs=1e-8)


def test_the_count_alone_decides_when_no_search_finds_the_pole(monkeypatch):
    monkeypatch.setattr(Spectrum, "_add", lambda *_, **__: None)
    edge = newton(lambda k: pole(k * RESONANT, 2.67, 10j).real, 1.0)
    for factor in (1 - 1e-7, 1 + 1e-7):
        closed = DelayedLoop(loop(RESONANT, 2.67), System.gain(np.eye(1) * edge * factor))
        assert closed.spectrum.is_stable == (factor < 1)


def test_a_proof_that_does_not_settle_is_a_failure_and_no_pass(monkeypatch):
    monkeypatch.setattr(model, "_MOST_INTERVALS", 5)
    monkeypatch.setattr(model, "_MOST_OPERATIONS", 0)
    with pytest.raises(lmisi.SolverFailure, match="could not be proven"):
        lmisi.check(loop(RESONANT, 2.67), 0.9)


def test_an_integrator_that_no_gain_moves_is_not_stable():
    assert lmisi.evaluate(loop(1 / s, 1), 0, "stabilize") == np.inf
    assert lmisi.evaluate(loop(s / (s + 1) ** 2, 1), 0.1 + 0.1 / s, "stabilize") == np.inf


def test_decay_rates_count_the_poles_beyond_any_approximation():
    def rate(G, K):
        return lmisi.check(loop(G, 5), K, require=lmisi.DecayRate(0.1)).margins[0].value

    chain = -np.log(0.9) / 5
    assert 0.998 * chain < rate((s + 0.2) / (s + 20), 0.9) <= chain
    G = 0.5 / (s + 1) + 32.4 / (s**2 + 1.2 * s + 900)
    rightmost = max(pole(G, 5, 1j * w).real for w in (29.8, 30.8))
    assert rate(G, 1) == pytest.approx(-rightmost, rel=1e-6)


def test_a_double_pole_is_proven():
    assert lmisi.evaluate(loop(1 / s, 1), 1 / np.e, "stabilize") == pytest.approx(-1, rel=2e-4)


def test_damping_covers_the_slowest_mode_and_any_band_that_is_given():
    G = 1 / (s**2 + 0.02 * s + 1)
    goals = [
        lmisi.Damping(0.5),
        lmisi.Damping(0.5, band=(0, 0.5)),
        lmisi.Damping(0.5, band=(9, 10)),
    ]
    found = [each.value for each in lmisi.check(loop(G, 4), 0.1, require=goals).margins]
    slowest, fast = pole(0.1 * G, 4, -0.05 + 0.96j), pole(0.1 * G, 4, -1.8 + 9.5j)
    assert found == pytest.approx([-slowest.real / abs(slowest), 1, -fast.real / abs(fast)])


def test_every_member_of_a_family_is_judged_exactly():
    def member(w):
        return loop(1 / (s + 1) + 0.05 * w**2 / (s**2 + 0.01 * w * s + w**2), 1)

    report = lmisi.check(lmisi.Family(member, {"w": (19, 25)}), lmisi.PI(0.5, 0.05))
    w = report.worst_case["w"]
    L = (1 / (s + 1) + 0.05 * w**2 / (s**2 + 0.01 * w * s + w**2)) * (0.5 + 0.05 / s)
    assert not report.stable and pole(L, 1, 1j * w).real > 0


@pytest.mark.parametrize("delay", [100])
def test_the_h2_norm_follows_a_delay_far_longer_than_the_lag(delay):
    # Each pass around the loop adds a pulse that overlaps no other.
    k = np.arange(1, 200)
    energies = np.cumprod(np.append(50, (2 * k - 1) / (2 * k) * 0.8**2))
    goal = lmisi.NormBound("h2", 1, z="e", w="d")
    found = lmisi.evaluate(loop(1 / (0.01 * s + 1), delay), 0.8, goal)
    assert found == pytest.approx(np.sqrt(energies.sum()), rel=1e-4)


def test_margins_cover_the_ripple_at_every_frequency():
    (G, times), K = biproper_column(), np.diag([0.4, 1])
    closed = verified_loop(loop(G, times), System.gain(K))
    disk = 1 / closed.peak(Channel((0,), (0,), "u", "u", -0.5))
    S = np.linalg.inv(np.eye(2) + K @ matrix_response(G, times, np.linspace(0, 2000, 100_000)))
    swept = 1 / np.abs(S[:, 0, 0] - 0.5).max()
    assert 0.99 * swept < disk <= swept < 1.11


def test_mu_is_bounded_closely_from_above():
    G, times = matrix_of_lags(2)
    w, K = np.geomspace(0.05, 3, 150), np.diag([0.6, 0.5])
    M = np.linalg.inv(np.eye(2) + K @ matrix_response(G, times, w)) - np.eye(2) / 2
    # For two blocks the best scaling makes the entries off the diagonal equally large.
    d = np.sqrt(np.abs(M[:, 1, 0] / M[:, 0, 1]))
    M[:, 0, 1], M[:, 1, 0] = M[:, 0, 1] * d, M[:, 1, 0] / d
    swept = 1 / np.linalg.norm(M, 2, axis=(1, 2)).max()
    assert 0.998 * swept < lmisi.check(loop(G, times), K).disk <= swept


def test_a_loop_that_does_not_roll_off_says_why_it_is_not_stable():
    report = lmisi.check(loop((2 * s + 0.1) / (s + 1), 0.01), 0.6)
    assert not report.stable and "does not roll off" in str(report)


def test_a_smith_predictor_leaves_the_margins_of_its_loop_without_the_delay():
    parts = [control.tf(1, [5, 1], inputs="u", outputs=name) for name in ("process", "model")]
    parts += [lmisi.Delay(10, "process", "y"), lmisi.Delay(10, "model", "late")]
    parts += [control.summing_junction(["r", "-y", "-model", "late"], "e")]
    report = lmisi.check(lmisi.Plant.connect(parts, w=["r"], u=["u"], z=["y"], y=["e"]), 5 + 1 / s)
    assert report.loops[0].phase_deg == pytest.approx(90) and report.loops[0].gain_db >= 20


def test_a_limit_with_a_notch_is_met_by_an_internal_model():
    K, limit = 0.2 * s * (1 + s) / (s**2 + 1), (s**2 + 1) / (s + 1) ** 2
    x = 1j * np.geomspace(1e-3, 30, 20_000)
    ratio = np.abs((x + 1) ** 2 / (x**2 + 1 + 0.2 * x * np.exp(-0.3 * x))).max()
    assert lmisi.evaluate(loop(1 / (s + 1), 0.3), K, lmisi.LoopBound("S", limit)) == pytest.approx(
        ratio, rel=1e-4
    )


def test_the_signs_of_a_feedthrough_count():
    # Absolute values would give a gain of 1.2 around the delays, where no phases give over 0.85.
    plant = loop(0.6 * np.array([[1, 1], [-1, 1]]), [[1, 2], [1, 2]])
    assert lmisi.check(plant, np.eye(2)).stable
    assert not lmisi.check(plant, 1.2 * np.eye(2)).stable


def test_times_that_differ_by_rounding_are_one():
    G = matrix_of_lags(2)[0]
    costs = [
        lmisi.evaluate(loop(G, [[0.3, 1], [t, 2]]), np.eye(2) / 4, "stabilize")
        for t in (0.3, 3 * 0.1)
    ]
    assert costs[0] == pytest.approx(costs[1]) and costs[0] < 0


def test_copies_of_an_integrator_do_not_disturb_a_peak():
    G, times = control.ss(0, [[1, 1]], [[1], [1]], 0), np.array([[0, 0], [1, 0]])
    w = np.geomspace(1e-3, 30, 20_000)
    S = np.linalg.inv(np.eye(2) + 0.2 * matrix_response(G, times, w))
    found = lmisi.evaluate(loop(G, times), 0.2 * np.eye(2), lmisi.LoopBound("S", 1))
    assert found == pytest.approx(np.linalg.norm(S, 2, axis=(1, 2)).max(), rel=1e-5)


def test_the_margins_of_a_late_link_are_exact():
    design = lmisi.tune(
        loop(1 / (s + 1)), None, lmisi.PID(0.3, 0.2, 0.6, 0.01), "stabilize", delays=5
    )
    w = np.linspace(0.01, 60, 300_000)
    L = ((0.3 + 0.2 / s + 0.6 * s / (0.01 * s + 1)) / (s + 1))(1j * w) * np.exp(-5j * w)
    crossings = L[:-1][np.diff(L.imag > 0)].real
    for report in (lmisi.check(design), lmisi.check(loop(1 / (s + 1)), design)):
        assert report.loops[0].gain_range[1] == pytest.approx(-1 / crossings.min(), rel=1e-4)


def late_design(dt=0):
    """Return a design whose two late links read one measurement, and so share their delay."""
    G = control.ss(-np.eye(2), np.eye(2), [[1, 1]], 0, inputs=["a", "b"], outputs="y")
    plant = loop(G).sample(dt) if dt else loop(G)
    blocks = {(0, 0): lmisi.Gain(0.2) * lmisi.Lowpass(0.1), (1, 0): lmisi.PI(0.1, 0.1)}
    return lmisi.tune(plant, None, blocks, "stabilize", delays=3)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_every_part_of_a_design_brings_the_delays_of_its_links(dt):
    design = late_design(dt)
    local = control.interconnect(design.local_controllers(), inplist="y", outlist=["a", "b"])
    doubled = {link: 2 * (0.5 * block) for link, block in design.tuned.items()}
    goal = lmisi.LoopBound("S", 1, band=(4, 6))  # A Padé approximation has no ripple left here.
    expected = lmisi.evaluate(design.plant, design, goal)
    for part in (design.K, design.K * 1, design.tuned, dict(design.tuned), doubled, local):
        assert lmisi.evaluate(design.plant, part, goal) == pytest.approx(expected, rel=1e-9)


def test_no_part_of_a_design_passes_where_its_late_link_is_unstable():
    block = lmisi.PI(0.5, 0.2)
    design = lmisi.tune(loop(1 / (s + 1)), None, block, "stabilize", delays=1)
    G = 1 / (s + 1) + 0.02 * 103**2 / (s**2 + 0.412 * s + 103**2)
    assert pole(G * (0.5 + 0.2 / s), 1, 103j).real > 0 and design.tuned[0, 0] == block
    for part in (design, design.K, design.tuned, design.tuned[0, 0], *design.local_controllers()):
        report = lmisi.check(loop(G), part)
        assert not report.stable and "exact delays, of up to 1" in str(report)
    # An approximation that the user makes is a part of the controller.
    assert lmisi.check(loop(G), (0.5 + 0.2 / s) * control.tf(*control.pade(1, 4))).stable


def test_a_lost_link_takes_its_delay_along():
    G, times = matrix_of_lags(2)[0], np.array([[1.0, 2], [3, 1.5]])
    plant, goal = loop(G), lmisi.LoopBound("S", 1)
    gains = {(0, 0): lmisi.PI(0.5, 0.05), (0, 1): lmisi.PI(0.1, 0.01), (1, 1): lmisi.PI(0.4, 0.04)}
    survives = lmisi.Survives(links=[[0, 1], [0, 0]], require=goal)
    design = lmisi.tune(plant, None, gains, survives, delays=times)
    w = np.geomspace(1e-2, 10, 20_000)[:, None, None]
    K = np.diag([0.5, 0.4]) * (1 + 0.1 / (1j * w)) * np.exp(-1j * w * times)
    S = np.linalg.inv(np.eye(2) + matrix_response(G, 0, w.ravel()) @ K)
    assert design.cost == pytest.approx(np.linalg.norm(S, 2, axis=(1, 2)).max(), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "words", "stable"),
    [
        ("wrongly_stable", "not stable", False),
        ("late_link", "not stable", False),
        ("wrong_decay", "misses", True),
    ],
)
def test_a_design_that_was_judged_wrongly_opens_with_a_warning(name, words, stable, tmp_path):
    with pytest.warns(UserWarning, match=words):
        design = lmisi.load_design(SAVED / f"{name}.npz")
        design.save(tmp_path / "again.npz")
        assert lmisi.load_design(tmp_path / "again.npz").cost == design.cost
    report = lmisi.check(design)
    assert not report.ok and report.stable == stable == (design.cost < np.inf)
    assert words in " ".join(str(design).split())


def test_too_many_steps_of_delay_are_refused_at_once():
    steps = np.random.default_rng(0).integers(1000, 2000, (8, 8))
    with pytest.raises(lmisi.InputError, match="delays add"):
        loop(control.ss(0.5 * np.eye(8), np.eye(8), np.ones((8, 8)), 0, 1), steps)
