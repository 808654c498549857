"""Ideal derivatives, against the loop's own formula."""

import control
import numpy as np
import pytest

import lmisi

s = control.tf("s")
loop = lmisi.Plant.from_loop
W = np.geomspace(1e-3, 1e3, 50_000)


def test_an_ideal_pd_has_its_textbook_margin_and_poles():
    report = lmisi.check(loop(1 / (s**2 + 2 * s)), 10 + 3 * s)
    assert report.loops[0].phase_deg == pytest.approx(76.23, abs=0.005)
    assert [mode.pole for mode in report.modes] == pytest.approx([np.roots([1, 5, 10])[0]])


@pytest.mark.parametrize("delay", [0, 0.7])
def test_every_channel_of_an_ideal_pid_is_exact(delay):
    plant, K = loop(2 / (3 * s + 1), delay), lmisi.PID(1, 0.4, 0.6, 0)
    G, C = 2 / (3j * W + 1) * np.exp(-1j * W * delay), 1 + 0.4 / (1j * W) + 0.6j * W
    S = 1 / (1 + G * C)
    for goal, curve in [
        (lmisi.LoopBound("S", 1), S),
        (lmisi.LoopBound("T", 1, at="u"), 1 - S),
        (lmisi.LoopBound("GS", 1), G * S),
        (lmisi.LoopBound("KS", s + 1), C * S / (1j * W + 1)),
    ]:
        assert lmisi.evaluate(plant, K, goal) == pytest.approx(np.abs(curve).max(), rel=1e-4)
    assert lmisi.evaluate(plant, K, lmisi.LoopBound("KS", 1)) == np.inf
    h2 = lmisi.evaluate(plant, K, lmisi.NormBound("h2", 1, z="e", w="d"))
    assert h2 == pytest.approx(np.sqrt(np.trapezoid(np.abs(G * S) ** 2, W) / np.pi), rel=1e-3)


def test_the_gain_at_high_frequency_limits_an_ideal_derivative_under_dead_time():
    plant = loop(1 / (s + 1), 0.5)
    report = lmisi.check(plant, 0.2 + 0.1 / s + 0.8 * s)
    assert report.loops[0].gain_range[1] == pytest.approx(1 / 0.8, rel=1e-4)
    assert not lmisi.check(plant, 0.2 + 0.1 / s + 1.01 * s).stable


def test_only_the_inputs_with_a_derivative_need_to_roll_off():
    G = control.tf([[[1], [0.2, 0.1]], [[0.3], [0.5, 1]]], [[[1, 1], [1, 2]], [[2, 1], [1, 1]]])
    times, K = (
        np.array([[0.2, 0.5], [0.4, 0.3]]),
        {(0, 0): lmisi.PID(1, 0.5, 0.2, 0), (1, 1): lmisi.PI(0.3, 0.3)},
    )
    x, band = 1j * W[:, None, None], (0, 10)
    C = np.diag([1, 0.3]) + np.diag([0.5, 0.3]) / x + np.diag([0.2, 0]) * x
    S = np.linalg.inv(np.eye(2) + np.moveaxis(G(1j * W), 2, 0) * np.exp(-x * times) @ C)[W <= 10]
    found = lmisi.evaluate(loop(G, times), K, lmisi.LoopBound("S", 1, band=band))
    assert found == pytest.approx(np.linalg.norm(S, 2, axis=(1, 2)).max(), rel=1e-4)
    with pytest.raises(lmisi.InputError, match="loop gain"):
        lmisi.check(loop(G, times), {(1, 1): lmisi.PID(1, 0.5, 0.2, 0)})
