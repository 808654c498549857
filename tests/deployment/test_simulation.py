"""Simulation, against python-control and against loops that are stepped by hand."""

import control as ct
import numpy as np
import pytest

import lmisi
from lmisi import InputError
from tests.deployment.designs import cascaded, single


def by_euler(delay, limit, rate, times):
    """The loop of single("PI") after a unit step, with back-calculation at Ti/2."""
    step = 2e-4
    y, integral, u, outputs = 0.0, 0.0, [0.0] * (round(delay / step) + 1), []
    for k in range(round(times[-1] / step) + 1):
        outputs.append(y)
        wanted = 0.5 * (1 - y) + integral
        u.append(min(wanted, limit, u[-1] + rate * step))
        integral += step * (0.2 * (1 - y) + (u[-1] - wanted) / 1.25)
        y += step * (2 * u[k + 1] - y) / 3
    return np.interp(times, step * np.arange(len(outputs)), outputs)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_without_limits_it_is_the_linear_response(dt):
    design = single("PID", 0)
    design, time = design.sample(dt) if dt else design, np.arange(200) * 0.1
    found = design.simulate(time, {"r": 2, "d[0]": np.sin(time)})
    expected = ct.forced_response(design.closed_loop(), time, [2 + 0 * time, np.sin(time)])
    assert found.output_labels == ["e[0]", "u[0]"]
    assert np.abs(found.outputs - expected.outputs).max() < 1e-10


@pytest.mark.parametrize(
    ("delay", "limit", "rate"), [(0.7302, 9, 1e9), (0.001, 0.52, 1e9), (0.5, 0.55, 0.2)]
)
def test_dead_time_and_limits_agree_with_a_fine_euler_scheme(delay, limit, rate):
    rates = None if rate > 1 else {"u[0]": rate}
    found = single("PI", delay).simulate(15, {"r": 1}, limits=(None, limit), rate_limits=rates)
    assert np.abs(1 - found.outputs["e[0]"] - by_euler(delay, limit, rate, found.time)).max() < 2e-4
    assert found.outputs["u[0]"].max() <= limit


def test_the_inner_loop_of_a_cascade_follows_the_limited_set_point():
    found = cascaded().simulate(np.geomspace(1e-3, 80, 50), {"r": 5}, limits={"flow_set": (0, 2)})
    final = dict(zip(found.output_labels, found.outputs[:, -1], strict=True))
    expected = {"level": 1.6, "valve": 1, "e_level": 3.4, "e_flow": 0, "flow_set": 2}
    assert final == pytest.approx(expected, abs=1e-3)


def test_anti_windup_holds_an_unstable_controller():
    plant = lmisi.Plant.from_loop(ct.tf(1, [1, 1]))
    design = lmisi.tune(plant, None, ct.tf([3, 3], [1, -1]), "stabilize").sample(0.05)
    assert np.abs(design.K.poles()).max() > 1
    found = design.simulate(100, {"r": np.repeat([5, 0.1], [1000, 1001])}, limits=1)
    assert found.outputs["u[0]"][[999, -1]].tolist() == pytest.approx([1, 0.15])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": [0, 1, 1]}, "increasing times"),
        ({"time": [0, 0.15]}, "whole steps of dt=0.1"),
        ({"time": 1e12}, "time must be at most"),
        ({"w": 1}, "w must be a dict"),
        ({"w": {"load": 1}}, "w names 'load'"),
        ({"w": {"r": [1, 2]}}, "a value at each of 11 times"),
        ({"limits": (1, -1)}, "limits leaves the input no room"),
        ({"limits": {"u": (1, 2, 3)}}, "must be a pair"),
        ({"rate_limits": (1, 2)}, "rate_limits leaves"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        single("PI", 0).sample(0.1).simulate(**{"time": 1, "w": {"r": 1}} | changes)
