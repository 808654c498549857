"""The linear equations on the coefficients of Y.

`Cancellation` makes Y a closed-loop map: GY, YG and (I + GY)·G must all be stable. `Sparsity` is
the restriction: YΓ ∈ T and XΓ ∈ R, with X = I + GY, and their delays.
"""

import numpy as np

from lmisi.arguments import Array
from lmisi.convex.youla.program.basis import Basis
from lmisi.convex.youla.program.samples import LoopSamples
from lmisi.convex.youla.setting import NEGLIGIBLE, Setting
from lmisi.linalg.response import compressed, from_bilinear, impulse_response, real_rows, response
from lmisi.linalg.system import System
from lmisi.systems.plant import channel

# A direction that is weaker than this share of the strongest is not scaled up any further.
_WEAKEST = 1e-9


class Cancellation:
    """Equations that cancel the modes of `slow`, the part of G that feedback must move.

    Each method returns an array with the axes (equation, entry of Y, basis function).
    """

    def __init__(self, slow: System, basis: Basis) -> None:
        # Making each side orthonormal before they are multiplied keeps the rank decisions clear.
        self._left, self._on_inputs, self._chain = _side(slow.A, slow.B, basis)
        self._right, self._on_outputs, _ = _side(slow.A.T, slow.C.T, basis)
        self._weights = basis.weights

    def after(self, rows: Array) -> Array:
        """Σ φ(A)·B·Y = 0, for the entries of one column of Y."""
        return self._on_inputs[:, rows]

    def before(self, columns: Array) -> Array:
        """Σ Y·C·φ(A) = 0, for the entries of one row of Y."""
        return self._on_outputs[:, columns]

    def around(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The derivative of Σ φ at A, in the direction B·Y·C, is −I. Returns both sides."""
        n, terms = len(self._left), len(self._weights)
        sight = self._on_outputs[:, :, 1:] / self._weights
        equations = np.zeros((n, n, len(rows), terms + 1))
        for i in np.unique(rows):
            mine = rows == i
            block = np.tensordot(self._chain[..., i], sight[:, columns[mine]], (2, 2))
            equations[:, :, mine, 1:] = block.transpose(1, 2, 3, 0) * self._weights
        return equations.reshape(n * n, len(rows), -1), (self._left @ self._right.T).ravel()


def _side(A: Array, B: Array, basis: Basis) -> tuple[Array, Array, Array]:
    """Return W, W·φ(A)·B and W·α(A)·B, where W makes the rows of the second orthonormal."""
    chain = basis.resolvent(A, B)
    values = np.einsum("kalb,l->abk", chain, basis.dynamics[1]) * basis.weights
    values = np.concatenate([B[:, :, None], values], axis=2)
    spread = compressed(values.reshape(len(A), -1).T)
    _, sizes, directions = np.linalg.svd(np.vstack([spread, np.zeros_like(A)]))
    W = directions / np.maximum(sizes, _WEAKEST * sizes[0] or 1.0)[:, None]
    return W, np.tensordot(W, values, 1), np.einsum("ca,kalb->kclb", W, chain, optimize=True)


class Sparsity:
    """The equations for each column of [YΓ; XΓ] = ([I; G]·Y + [0; I])·Γ.

    The frequencies outnumber the degree of every entry, so one that vanishes there is zero.
    """

    def __init__(
        self, setting: Setting, basis: Basis, frequencies: Array, samples: LoopSamples
    ) -> None:
        plant = setting.plant
        self._setting, self._functions = setting, samples.functions
        identity = np.broadcast_to(np.eye(plant.m), (len(samples), plant.m, plant.m))
        self._left = np.concatenate([identity, samples.G], axis=1)
        self._lengths = np.linalg.norm(self._left, axis=2)
        Gamma = setting.Gamma or System.gain(np.eye(plant.p))
        self._right = response(Gamma, from_bilinear(1j * frequencies, plant.discrete))
        self._right /= np.linalg.norm(self._right, axis=1, keepdims=True)
        self._constant = np.pad(self._right, ((0, 0), (plant.m, 0), (0, 0)))
        steps = int(setting.first_taps.max())
        self._taps = basis.taps(steps)
        direct = np.eye(steps, 1)[:, :, None] * np.eye(plant.m)
        self._right_taps = impulse_response(Gamma, steps)
        self._left_taps = np.concatenate([direct, impulse_response(channel(plant), steps)], axis=1)

    def column(self, k: int, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return both sides of the equations for column k, in the given entries of Y."""
        parts = [self._absent(k, rows, columns), *self._late(k, rows, columns)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([p[1] for p in parts])

    def _absent(self, k: int, rows: Array, columns: Array) -> tuple[Array, Array]:
        off = self._setting.forbidden[:, k]
        left, right = self._left[:, :, rows][:, off], self._right[:, :, k]
        constant = self._constant[:, off, k]
        lengths = self._lengths[:, off] + abs(constant) * (self._setting.Gamma is not None)
        lengths = np.where(lengths > 0, lengths, 1) * np.sqrt(len(left))
        factors = left * right[:, None, columns] / lengths[:, :, None]
        constant = constant / lengths
        live = np.abs(factors).max(axis=(0, 2), initial=0) + np.abs(constant).max(axis=0)
        live = live > NEGLIGIBLE / 10
        equations = factors[:, live, :, None] * self._functions[:, None, None]
        shape = (len(left) * live.sum(), len(rows), self._functions.shape[1])
        return real_rows(equations.reshape(shape)), -real_rows(constant[:, live].ravel())

    def _late(self, k: int, rows: Array, columns: Array) -> list[tuple[Array, Array]]:
        first, right = self._setting.first_taps[:, k], self._right_taps[:, :, k]
        right = right / np.linalg.norm(right[:1])
        constant = np.pad(right, ((0, 0), (self._setting.plant.m, 0)))
        parts = []
        for step in range(first.max()):
            early = first > step
            left = self._left_taps[: step + 1, early]
            lengths = np.linalg.norm(left, axis=(0, 2))
            lengths = np.where(lengths > NEGLIGIBLE, lengths, 1)
            # The taps of [I; G]·E·Γ for each entry E of Y, and then of that times each function.
            taps = [
                np.sum(left[t::-1, :, rows] * right[: t + 1, None, columns], 0)
                for t in range(step + 1)
            ]
            equations = np.tensordot(taps[::-1] / lengths[:, None], self._taps[: step + 1], (0, 0))
            parts.append((equations, -constant[step, early] / lengths))
        return parts
