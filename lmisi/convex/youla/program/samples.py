"""The closed loop P11 + P12·Y·P21 at a list of frequencies, as a function of Y's coefficients.

Coefficients have one row for each free entry of Y, and one column for each basis function.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.youla.program.basis import Basis, native
from lmisi.convex.youla.setting import ChannelNorm, Setting
from lmisi.linalg.response import adjoint, compressed, real_rows, response
from lmisi.systems.plant import whole

_ROUNDING = 1e-14
# A batch of this many entries is factored in well under a second.
_BATCH_ENTRIES = 2_000_000
# Interpolation makes every entry of the closed loop an unknown, so it is kept to small loops.
MOST_INTERPOLATED = 700


def proceed(budget: Budget, task: str) -> None:
    """Check the deadline, and say what the step does next."""
    budget.check()
    budget.report(f"convex step: {task}")


@dataclass(frozen=True, eq=False)
class LoopSamples:
    """Each array has one slice for each frequency: P11, P12, P21, G and the basis functions."""

    open_loop: Array
    left: Array
    right: Array
    G: Array
    functions: Array
    entries: tuple[Array, Array]

    @classmethod
    def of(
        cls, setting: Setting, basis: Basis, frequencies: Array, budget: Budget
    ) -> "LoopSamples":
        plant = setting.plant
        P = response(whole(plant), native(1j * frequencies, plant.discrete), budget)
        z, y = P[:, : plant.nz], P[:, plant.nz :]
        w, u = np.s_[:, :, : plant.nw], np.s_[:, :, plant.nw :]
        return cls(z[w], z[u], y[w], y[u], basis.values(frequencies), setting.entries)

    def __len__(self) -> int:
        return len(self.functions)

    def channels(self, goal: ChannelNorm) -> "LoopSamples":
        left, right = self.left[:, goal.rows], self.right[:, :, goal.columns]
        open_loop = self.open_loop[:, goal.rows][:, :, goal.columns]
        return replace(self, open_loop=open_loop, left=left, right=right)

    def only(self, chosen: Array | slice) -> "LoopSamples":
        parts = (self.open_loop, self.left, self.right, self.G, self.functions)
        open_loop, left, right, G, functions = (part[chosen] for part in parts)
        return LoopSamples(open_loop, left, right, G, functions, self.entries)

    def batches(self, entries: int) -> list[slice]:
        """Divide the frequencies, for a computation that has so many entries over all of them."""
        length = max(len(self) * _BATCH_ENTRIES // max(entries, 1), 1)
        return [slice(start, start + length) for start in range(0, len(self), length)]

    def weighted(self, weights: Array) -> "LoopSamples":
        """Scale the closed loop, so that its plain sum of squares is the weighted one."""
        roots = np.sqrt(weights)[:, None, None]
        return replace(self, open_loop=roots * self.open_loop, left=roots * self.left)

    def closed_loop(self, coefficients: Array) -> Array:
        Y = np.zeros((len(self), self.left.shape[2], self.right.shape[1]), complex)
        Y[:, *self.entries] = self.functions @ coefficients.T
        return self.open_loop + self.left @ Y @ self.right

    def gradient(self, weights: Array) -> Array:
        """Return the gradient of Σ Re tr(weights* · closed loop)."""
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

    def triangle(self, directions: Array, loop: Array, budget: Budget) -> Array:
        """Return the triangular factor of [Jacobian, U*·loop·V], a few frequencies at a time."""
        columns = directions.shape[2] + 1
        triangle = np.zeros((0, columns))
        for batch in self.batches(self.core_size * max(columns, len(directions))):
            proceed(budget, f"factoring for {columns - 1} unknowns")
            part = self.only(batch)
            core = adjoint(part.frames[0]) @ loop[batch] @ part.frames[1]
            rows = np.column_stack([part.jacobian(directions).reshape(core.size, -1), core.ravel()])
            triangle = compressed(np.vstack([triangle, rows.real, rows.imag]))
        return triangle

    @property
    def sensitivity(self) -> Array:
        """‖P12‖·‖P21‖ at each frequency: how much a change of Y can move the closed loop."""
        return np.linalg.norm(self.left, axis=(1, 2)) * np.linalg.norm(self.right, axis=(1, 2))


def is_noisy(grid: LoopSamples, start: Array, unit: float) -> Array:
    """Mark where the closed loop is a small difference of large terms: near undamped modes."""
    noise = _ROUNDING * grid.sensitivity * max(np.abs(start).max(), 1.0)
    return np.asarray(noise > max(1e-6 * unit, np.median(noise)))


def interpolated(
    nodes: LoopSamples,
    at_nodes: Array,
    poles: Array,
    frequencies: Array,
    start: Array,
    directions: Array,
) -> tuple[LoopSamples, Array, Array]:
    """Expand the closed loop itself over its poles, from its values at the quadrature's nodes.

    Returns its samples at `frequencies`, its coefficients, and their directions.
    """
    basis = Basis(tuple(poles[poles.imag >= 0].tolist()), discrete=False)
    fit = np.linalg.pinv(real_rows(basis.values(at_nodes)), rcond=1e-13)
    (U, V), (count, nz, nw) = nodes.frames, nodes.open_loop.shape
    cores = nodes.jacobian(directions).reshape(count, U.shape[2], V.shape[2], -1)
    changes = U[:, None] @ cores.transpose(0, 3, 1, 2) @ adjoint(V)[:, None]
    changes = real_rows(changes.reshape(count, -1, nz * nw))
    coefficients = fit @ real_rows(nodes.closed_loop(start).reshape(count, -1))
    size = len(frequencies)
    left, right = (np.broadcast_to(np.eye(k, dtype=complex), (size, k, k)) for k in (nz, nw))
    zero, entries = np.zeros((size, nz, nw)), np.divmod(np.arange(nz * nw), nw)
    samples = LoopSamples(zero, left, right, zero[:, :0], basis.values(frequencies), entries)
    return samples, coefficients.T, np.tensordot(fit, changes, 1).transpose(2, 0, 1)
