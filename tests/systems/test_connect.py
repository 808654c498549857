"""Plants from block diagrams."""

import control as ct
import numpy as np
import pytest

import lmisi
from lmisi import PI, Delay, InputError, Plant
from lmisi.systems.plant import whole


def lag(gain, time, source, target):
    return ct.tf([gain], [time, 1], inputs=source, outputs=target)


def difference(first, second, target):
    return ct.summing_junction([first, f"-{second}"], target)


def cascade():
    """A flow loop within a level loop, each with a dead time."""
    parts = [
        Delay(0.2, "valve", "moved"),
        lag(2, 1, "moved", "flow"),
        Delay(1.5, "flow", "arrived"),
        lag(0.8, 10, "arrived", "level"),
        difference("r", "level", "e_level"),
        difference("flow_set", "flow", "e_flow"),
    ]
    return Plant.connect(
        parts, w=["r"], u=["flow_set", "valve"], z=["level", "valve"], y=["e_level", "e_flow"]
    )


def test_a_diagram_has_the_response_that_python_control_gives_it():
    A, B, C = np.random.default_rng(0).normal(size=(3, 2, 2))
    G = ct.ss(A, B, C, 0, inputs=["v[0]", "v[1]"])
    parts = [G, ct.summing_junction(["u", "d", "-y"], "v", dimension=2)]
    plant = Plant.connect(parts, w="d", u=["u"], z=["v", "y[1]"], y="y")
    joined = ct.interconnect(parts, inplist=["d", "u"], outlist=["v", "y[1]", "y"])
    assert whole(plant).at(0.7j) == pytest.approx(joined(0.7j))
    assert plant.names.z == ("v[0]", "v[1]", "y[1]")


def test_a_recycle_keeps_its_exact_dead_time_and_outputs_may_be_inputs():
    parts = [
        ct.summing_junction(["u", "d", "back"], "feed"),
        lag(0.5, 2, "feed", "y"),
        Delay(3, "y", "back"),
    ]
    plant = Plant.connect(parts, w=["d"], u=["u"], z=["u"], y=["y", "d"])
    s, exact = 0.1 + 9j, plant.dead_time
    M, late = exact.system.at(s), np.exp(-s * exact.times[0])
    closed = M[:-1, :-1] + M[:-1, -1:] @ M[-1:, :-1] * late / (1 - M[-1, -1] * late)
    G = 0.5 / (2 * s + 1 - 0.5 * np.exp(-3 * s))
    expected = np.array([[0, 1], [G, G], [1, 0]])
    assert closed == pytest.approx(expected)
    with pytest.raises(InputError, match="returns to its own dead time"):
        plant.sample(0.1)


def test_a_discrete_delay_counts_steps():
    G = ct.tf([1], [1, -0.5], 0.1, inputs="late", outputs="y")
    parts = [Delay(3, "u", "late"), G, difference("r", "y", "e"), Delay(0, "e", "same")]
    plant = Plant.connect(parts, w=["r"], u=["u"], z=["e"], y=["same"])
    assert (plant.dt, whole(plant).at(2)[1, 1]) == (0.1, pytest.approx(-1 / 1.5 / 8))


def test_a_cascade_has_at_each_input_the_margins_of_its_single_loop():
    blocks = {("flow_set", "e_level"): PI(2, 0.25), ("valve", "e_flow"): PI(1, 1.2)}
    report = lmisi.check(cascade(), blocks)
    s = 1j * np.geomspace(1e-3, 1e2, 200_001)
    flow = (1 + 1.2 / s) * 2 * np.exp(-0.2 * s) / (s + 1)
    level = (2 + 0.25 / s) * 0.8 * np.exp(-1.5 * s) / (10 * s + 1)
    for name, L in (("flow_set", level * flow / (1 + flow)), ("valve", flow * (1 + level))):
        turns = np.flatnonzero((np.diff(np.sign(L.imag)) != 0) & (L.real[1:] < 0))
        crossings = np.flatnonzero(np.diff(np.abs(L) > 1))
        margins = report.loops[name]
        assert margins.gain_db == pytest.approx(np.abs(20 * np.log10(abs(L[turns]))).min(), 1e-3)
        assert margins.phase_deg == pytest.approx(abs(np.angle(-L[crossings], True)).min(), 1e-3)
        goal = lmisi.DiskMargin(signals=name)
        assert lmisi.evaluate(cascade(), blocks, goal) == pytest.approx(
            goal.limit / margins.disk, 1e-4
        )
        assert margins.disk == pytest.approx(1 / np.abs(1 / (1 + L) - 0.5).max(), 1e-4)


G, ERROR = lag(1, 1, "u", "y"), difference("r", "y", "e")


@pytest.mark.parametrize(
    ("parts", "changes", "message"),
    [
        ([lag(1, 1, "v", "y"), ERROR], {}, "nothing drives 'v'"),
        ([G, ERROR], {"z": ["error"]}, "nothing drives 'error'"),
        ([G, ERROR, Delay(1, "u", "y")], {}, "driven twice: 'y'"),
        ([G, ERROR], {"w": ["r", "u"]}, "driven twice: 'u'"),
        ([G, difference("r", "a", "e"), difference("y", "e", "a")], {}, "through 'e', 'a';"),
        ([G, difference("r", "a", "e"), Delay(0, "e", "a")], {}, "algebraic loop"),
        ([G, ERROR], {"y": ["e", "e"]}, "y lists 'e' twice"),
        ([G, ERROR], {"y": []}, "y must be a list"),
        ([G, ERROR, np.eye(2)], {}, r"parts\[2\] must be a python-control system"),
        (G, {}, "parts must be a list"),
        ([difference("r", "u", "e")], {}, "no states"),
        ([G, ERROR, ct.tf(1, [1, 0], 0.1, inputs="e", outputs="f")], {}, r"parts\[0\] has dt=0"),
        ([ct.tf(1, [1, 0], 1, inputs="u", outputs="v"), Delay(0.5, "v", "e")], {}, "whole number"),
    ],
)
def test_a_faulty_diagram_is_refused_by_name(parts, changes, message):
    with pytest.raises(InputError, match=message):
        Plant.connect(parts, **{"w": ["r"], "u": ["u"], "z": ["e"], "y": ["e"]} | changes)
