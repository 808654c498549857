"""The closed loop P11 + P12·Y·P21 at a list of frequencies, as a function of Y's coefficients.

Coefficients have one row for each free entry of Y, and one column for each basis function.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.youla.basis import Basis, native
from lmisi.convex.youla.setting import Goal, Setting
from lmisi.linalg.response import adjoint, response
from lmisi.systems.plant import whole


@dataclass(frozen=True, eq=False)
class Samples:
    """Each array has one slice for each frequency: P11, P12, P21, G and the basis functions."""

    open_loop: Array
    left: Array
    right: Array
    G: Array
    functions: Array
    entries: tuple[Array, Array]

    @classmethod
    def of(cls, setting: Setting, basis: Basis, frequencies: Array, budget: Budget) -> "Samples":
        plant = setting.plant
        P = response(whole(plant), native(1j * frequencies, plant.discrete), budget)
        z, y = P[:, : plant.nz], P[:, plant.nz :]
        w, u = np.s_[:, :, : plant.nw], np.s_[:, :, plant.nw :]
        return cls(z[w], z[u], y[w], y[u], basis.values(frequencies), setting.entries)

    def __len__(self) -> int:
        return len(self.functions)

    def channels(self, goal: Goal) -> "Samples":
        left, right = self.left[:, goal.rows], self.right[:, :, goal.columns]
        open_loop = self.open_loop[:, goal.rows][:, :, goal.columns]
        return replace(self, open_loop=open_loop, left=left, right=right)

    def only(self, chosen: Array) -> "Samples":
        parts = (self.open_loop, self.left, self.right, self.G, self.functions)
        open_loop, left, right, G, functions = (part[chosen] for part in parts)
        return Samples(open_loop, left, right, G, functions, self.entries)

    def weighted(self, weights: Array) -> "Samples":
        """Scale the closed loop, so that its plain sum of squares is the weighted one."""
        roots = np.sqrt(weights)[:, None, None]
        return replace(self, open_loop=roots * self.open_loop, left=roots * self.left)

    def change(self, coefficients: Array) -> Array:
        """Return P12·Y·P21."""
        Y = np.zeros((len(self), self.left.shape[2], self.right.shape[1]), complex)
        Y[:, *self.entries] = self.functions @ coefficients.T
        return self.left @ Y @ self.right

    def closed_loop(self, coefficients: Array) -> Array:
        return self.open_loop + self.change(coefficients)

    def pull_back(self, weights: Array) -> Array:
        """Return the gradient of Σ Re tr(weights* · change)."""
        on_entries = (adjoint(self.left) @ weights @ adjoint(self.right))[:, *self.entries]
        return np.real(on_entries.T @ self.functions.conj())

    @cached_property
    def frames(self) -> tuple[Array, Array]:
        """Orthonormal U and V for which every change is U·M·V*, with M at most m×p."""
        return np.linalg.qr(self.left)[0], np.linalg.qr(adjoint(self.right))[0]

    @property
    def core_size(self) -> int:
        """The number of entries of M, over all frequencies."""
        return len(self) * min(self.left.shape[1:]) * min(self.right.shape[1:])

    def jacobian(self, directions: Array) -> Array:
        """Return M, flattened, for each direction; the directions are the last axis of both."""
        (U, V), (rows, columns) = self.frames, self.entries
        left, right = (adjoint(U) @ self.left)[:, :, rows], (self.right @ V)[:, columns]
        outer = left[:, :, None] * right.swapaxes(1, 2)[:, None]
        values = self.functions.real @ directions + 1j * (self.functions.imag @ directions)
        outer = outer.reshape(len(self), -1, len(rows))
        return outer @ np.ascontiguousarray(values.swapaxes(0, 1))

    @property
    def leverage(self) -> Array:
        """‖P12‖·‖P21‖ at each frequency: how much a change of Y can move the closed loop."""
        return np.linalg.norm(self.left, axis=(1, 2)) * np.linalg.norm(self.right, axis=(1, 2))
