"""The linear equations of the restriction: YΓ ∈ T and XΓ ∈ R, with X = I + GY, and their delays."""

import numpy as np

from lmisi.arguments import Array
from lmisi.convex.youla.basis import Basis, native
from lmisi.convex.youla.samples import Samples
from lmisi.convex.youla.setting import NEGLIGIBLE, Setting
from lmisi.linalg.response import real_rows, response
from lmisi.linalg.system import System
from lmisi.systems.plant import channel


class Sparsity:
    """The equations for each column of [YΓ; XΓ] = ([I; G]·Y + [0; I])·Γ.

    The frequencies outnumber the degree of every entry, so one that vanishes there is zero.
    """

    def __init__(
        self, setting: Setting, basis: Basis, frequencies: Array, samples: Samples
    ) -> None:
        plant = setting.plant
        self._setting, self._functions = setting, samples.functions
        identity = np.broadcast_to(np.eye(plant.m), (len(samples), plant.m, plant.m))
        self._left = np.concatenate([identity, samples.G], axis=1)
        Gamma = setting.Gamma or System.gain(np.eye(plant.p))
        self._right = response(Gamma, native(1j * frequencies, plant.discrete))
        self._right /= np.linalg.norm(self._right, axis=1, keepdims=True)
        self._constant = np.pad(self._right, ((0, 0), (plant.m, 0), (0, 0)))
        steps = int(setting.first_taps.max())
        self._taps = basis.taps(steps)
        self._left_taps = _taps(channel(plant), steps)

    def column(self, k: int, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return both sides of the equations for column k, in the given entries of Y."""
        parts = [self._absent(k, rows, columns), *self._late(k, rows, columns)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([p[1] for p in parts])

    def _absent(self, k: int, rows: Array, columns: Array) -> tuple[Array, Array]:
        off = self._setting.forbidden[:, k]
        left, right = self._left[:, off], self._right[:, :, k]
        constant = self._constant[:, off, k]
        lengths = np.linalg.norm(left, axis=2) + (self._setting.Gamma is not None) * np.abs(
            constant
        )
        lengths = np.where(lengths > 0, lengths, 1) * np.sqrt(len(left))
        factors = left[:, :, rows] * right[:, None, columns] / lengths[:, :, None]
        constant = constant / lengths
        live = np.abs(factors).max(axis=(0, 2), initial=0) + np.abs(constant).max(axis=0)
        live = live > NEGLIGIBLE / 10
        equations = factors[:, live, :, None] * self._functions[:, None, None]
        shape = (len(left) * live.sum(), len(rows), self._functions.shape[1])
        return real_rows(equations.reshape(shape)), -real_rows(constant[:, live].ravel())

    def _late(self, k: int, rows: Array, columns: Array) -> list[tuple[Array, Array]]:
        # With delays Γ has no states, so any one of its samples stands for it.
        first, right = self._setting.first_taps[:, k], self._right[0, :, k].real
        constant = self._constant[0, :, k].real
        parts = []
        for step in range(first.max()):
            early = first > step
            left = self._left_taps[step::-1, early]
            lengths = np.linalg.norm(self._left_taps[:, early][: step + 1], axis=(0, 2))
            lengths = np.where(lengths > NEGLIGIBLE, lengths, 1)
            factors = left[:, :, rows] * right[columns] / lengths[:, None]
            equations = np.tensordot(factors, self._taps[: step + 1], (0, 0))
            parts.append((equations, -constant[early] / lengths * (step == 0)))
        return parts


def _taps(G: System, steps: int) -> Array:
    """Return the first samples of the impulse response of [I; G]."""
    p, m = G.D.shape
    taps = np.zeros((steps, m + p, m))
    taps[:1] = np.vstack([np.eye(m), G.D])
    state = G.B
    for step in range(1, steps):
        taps[step, m:], state = G.C @ state, G.A @ state
    return taps
