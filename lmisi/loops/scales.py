"""The scales of time, u and y in which tuning works, so that the user's units do not matter."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.response import response
from lmisi.linalg.scaling import balancing
from lmisi.systems.plant import Plant, channel, derive

# Along a chain of states, balancing hides a part of the plant's gain in A. That shows as a loop
# gain below the first of these. One below the second is rounding.
_WEAK, _NO_PATH = 1e-2, 1e-14


class Scales(NamedTuple):
    """A gain of inputs[i]·outputs[j] from y[j] to u[i] moves a pole by about `rate`.

    `rate` is the plant's typical frequency, and `bandwidth` the highest that it has or that its
    cost asks for. The last `order` inputs and outputs belong to the controller's states.
    """

    rate: float
    bandwidth: float
    inputs: Array
    outputs: Array
    order: int = 0

    @property
    def gain(self) -> Array:
        """The scale of each entry of the stacked controller."""
        return np.outer(self.inputs, self.outputs)

    def with_states(self, order: int) -> "Scales":
        """Return the plant's scales, extended to a controller with `order` states."""
        states = _power_of_two(np.full(order, math.sqrt(self.rate)))
        inputs, outputs = np.append(self.inputs, states), np.append(self.outputs, states)
        return self._replace(inputs=inputs, outputs=outputs, order=order)

    def state_weighted(self, plant: Plant, input_weight: float = 1.0) -> Plant:
        """Return the plant under a cost that sees every mode, and so prefers a good margin."""
        n = plant.n
        effort = math.sqrt(input_weight / self.rate) / self.inputs
        weights = np.diag(np.append(np.ones(n), effort))
        zeros = {"D11": np.zeros((len(weights), n)), "D21": np.zeros((plant.p, n))}
        return derive(plant, B1=np.eye(n), C1=weights[:, :n], D12=weights[:, n:], **zeros)


def balanced_states(plant: Plant) -> Plant:
    """Return the same plant in balanced units of its state."""
    # Measurements that are plain states only repeat the user's units, so they are left out.
    sensors = plant.C2[np.count_nonzero(plant.C2, axis=1) > 1]
    d = balancing(plant.A, np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, sensors]))
    A, B1, B2 = (matrix / d[:, None] for matrix in (plant.A * d, plant.B1, plant.B2))
    return derive(plant, A=A, B1=B1, B2=B2, C1=plant.C1 * d, C2=plant.C2 * d)


def scales_of(plants: Sequence[Plant]) -> Scales:
    """Return the scales of plants whose states are balanced."""
    plant = plants[0]
    motion = plant.A - np.eye(plant.n) if plant.discrete else plant.A
    size, effort = la.norm(motion, 1), la.norm(plant.D12)
    wanted = la.norm(plant.B2) * la.norm(plant.C1) / effort if effort else 0.0
    speeds = np.abs(la.eigvals(motion))
    speeds = speeds[speeds > 1e-6 * size]  # Integrators have no frequency of their own.
    rate = float(np.median(speeds) if speeds.size else size or wanted or 1.0)
    rate = min(rate, 1.0) if plant.discrete else rate
    columns = np.max([la.norm(each.B2, axis=0) for each in plants], axis=0)
    rows = np.max([la.norm(each.C2, axis=1) for each in plants], axis=0)
    inputs, outputs = (
        _power_of_two(math.sqrt(rate) / np.where(norms > 0, norms, 1)) for norms in (columns, rows)
    )
    if not plant.is_state_feedback:
        points = plant.discrete + np.geomspace(speeds.min(initial=rate), rate, 3) * np.exp(1.1j)
        gains = np.max([np.abs(response(channel(each), points)) for each in plants], axis=(0, 1))
        inputs = inputs * _shortfall((gains * np.outer(outputs, inputs)).max(axis=0))
        outputs = outputs * _shortfall((gains * np.outer(outputs, inputs)).max(axis=1))
    return Scales(rate, float(max(rate, size, wanted)), inputs, outputs)


def _shortfall(gains: Array) -> Array:
    """Return the factors that bring weak loop gains up to 1."""
    return _power_of_two(1 / np.where((gains > _NO_PATH) & (gains < _WEAK), gains, 1))


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(values)))
