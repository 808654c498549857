import numpy as np
import pytest

import lmisi
from lmisi.loops.channel import Channel
from lmisi.loops.differentiable import DifferentiableLoop
from lmisi.loops.nearby import nearby_loop
from lmisi.loops.scales import scales_of
from tests import oracle


def resonant(dt):
    """Lightly damped modes, with few signals and every D in play."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 40)) / 6
    A = A - A.T - 0.01 * np.eye(40)
    shapes = {"B1": (40, 2), "B2": (40, 1), "C1": (3, 40), "C2": (2, 40)}
    shapes |= {"D11": (3, 2), "D12": (3, 1), "D21": (2, 2), "D22": (2, 1)}
    parts = {name: rng.normal(size=shape) / 3 for name, shape in shapes.items()}
    A = np.linalg.solve(np.eye(40) - A, np.eye(40) + A) if dt else A
    return lmisi.Plant(A=A, **parts, dt=dt)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("channel", [Channel(), Channel(None, None, "u", "y")])
def test_a_nearby_loop_has_the_response_of_its_own_states(dt, channel):
    plant, memory, gain = resonant(dt), {}, np.array([[2e-3, -1e-3]])
    scales, frequencies = scales_of([plant]), np.array([0.1, 0.7, 2])
    first = nearby_loop(plant, gain / 2, scales, memory)
    near = nearby_loop(plant, gain, scales, memory).select(channel)
    own = DifferentiableLoop(plant, gain, scales).select(channel)
    assert memory["factored"][0] is first
    assert near.response(frequencies) == pytest.approx(own.response(frequencies))
    points = 1j * frequencies[:, None, None]
    for found, wanted in zip(near.at(points), own.at(points), strict=True):
        assert found == pytest.approx(wanted)


@pytest.mark.parametrize("dt", [0, 1])
def test_small_steps_across_the_edge_of_stability_are_judged_rightly(dt):
    plant, memory, verdicts = resonant(dt).replace(D22=np.zeros((2, 1))), {}, set()
    for size in np.geomspace(1e-3, 1, 40):
        gain = size * np.array([[1.0, -1.0]])
        stable = oracle.extent(plant.A + plant.B2 @ gain @ plant.C2, dt) < dt
        assert (nearby_loop(plant, gain, scales_of([plant]), memory).margin > 0) == stable
        verdicts.add(stable)
    assert len(verdicts) == 2
