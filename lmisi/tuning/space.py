"""The space that descent searches: the free entries of K, on plants in balanced units."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.scaling import balancing
from lmisi.problems.feedthrough import direct_gains
from lmisi.problems.problem import Problem
from lmisi.systems.plant import Plant


class Matrices(NamedTuple):
    """A plant without its checks, which descent changes too often to pay for."""

    A: Array
    B1: Array
    B2: Array
    C1: Array
    C2: Array
    D11: Array
    D12: Array
    D21: Array
    D22: Array
    discrete: bool


class Space:
    """Maps vectors x to gains. In its units a gain of 1 moves a pole by about `rate`.

    `reach` is the gain that it takes to move the fastest pole that matters.
    """

    def __init__(self, problem: Problem) -> None:
        plants = [_balanced(plant) for plant in problem.plants]
        self.rate, fastest = _rates(plants[0])
        self.reach = fastest / self.rate
        inputs = self._unit(np.max([la.norm(plant.B2, axis=0) for plant in plants], axis=0))
        outputs = self._unit(np.max([la.norm(plant.C2, axis=1) for plant in plants], axis=0))[
            :, None
        ]
        self.plants = [
            plant._replace(
                B2=plant.B2 * inputs,
                D12=plant.D12 * inputs,
                C2=plant.C2 * outputs,
                D21=plant.D21 * outputs,
                D22=plant.D22 * inputs * outputs,
            )
            for plant in plants
        ]
        self.units: Array = np.outer(inputs, outputs)
        allowed = direct_gains(problem)
        self.rows, self.columns = np.nonzero(allowed.free)
        self._base, self._free = allowed.base / self.units, allowed.free
        tied = allowed.tied.reshape(len(allowed.tied), self.units.size) / self.units.ravel()
        self.tied: Array = (tied / la.norm(tied, axis=1, keepdims=True)).reshape(allowed.tied.shape)
        self.size = len(self.rows) + len(self.tied)

    def _unit(self, norms: Array) -> Array:
        return np.exp2(np.round(np.log2(np.sqrt(self.rate) / np.where(norms > 0, norms, 1))))

    def gain(self, x: Array) -> Array:
        """Return the gain at x, in this space's units."""
        K = self._base.copy()
        K[self._free] = x[: len(self.rows)]
        if len(self.tied):
            K += np.tensordot(x[len(self.rows) :], self.tied, 1)
        return K

    def slope(self, gradient: Array) -> Array:
        """Turn a gradient with respect to that gain into one with respect to x."""
        if len(self.tied):
            return np.append(gradient[self._free], np.tensordot(self.tied, gradient, 2))
        return np.asarray(gradient[self._free])

    def to_user(self, x: Array) -> Array:
        return np.asarray(self.gain(x) * self.units)

    def from_user(self, K: Array) -> Array:
        """Return the point nearest to a gain in the user's units."""
        offset = K / self.units - self._base
        if len(self.tied):
            basis = self.tied.reshape(len(self.tied), -1).T
            return np.append(offset[self._free], la.lstsq(basis, offset.ravel())[0])
        return np.asarray(offset[self._free])


def _balanced(plant: Plant) -> Matrices:
    # Measurements that are plain states only repeat the user's units, so they get no vote.
    sensors = plant.C2[np.count_nonzero(plant.C2, axis=1) > 1]
    d = balancing(plant.A, np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, sensors]))
    return Matrices(
        plant.A * d / d[:, None], plant.B1 / d[:, None], plant.B2 / d[:, None], plant.C1 * d,
        plant.C2 * d, plant.D11, plant.D12, plant.D21, plant.D22, plant.discrete,
    )  # fmt: skip


def _rates(plant: Matrices) -> tuple[float, float]:
    """Return the plant's typical speed, and the highest that it has or that its cost asks for."""
    motion = plant.A - np.eye(len(plant.A)) if plant.discrete else plant.A
    size, effort = la.norm(motion, 1), la.norm(plant.D12)
    wanted = la.norm(plant.B2) * la.norm(plant.C1) / effort if effort else 0.0
    speeds = np.abs(la.eigvals(motion))
    speeds = speeds[speeds > 1e-6 * size]
    typical = float(np.median(speeds) if speeds.size else size or wanted or 1.0)
    typical = min(typical, 1.0) if plant.discrete else typical
    return typical, float(max(typical, size, wanted))
