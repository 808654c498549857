"""The closed loop P11 + P12·Y·P21 at a list of frequencies, as a function of Y's coefficients.

Coefficients have one row for each free entry of Y, and one column for each basis function.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.youla.program.basis import Basis
from lmisi.convex.youla.setting import ChannelNorm, Setting
from lmisi.linalg.response import adjoint, compressed, from_bilinear, real_rows, response
from lmisi.systems.plant import whole

# The error of the sampled loop, against the size of its terms.
_SAMPLE_ERROR = 1e-14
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
        P = response(whole(plant), from_bilinear(1j * frequencies, plant.discrete), budget)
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
        """Divide the frequencies, for a computation that has this many entries over all of them."""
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

    def factored_jacobian(self, directions: Array) -> tuple[Array, Array]:
        """Return Q and W for which Q·W holds M, flattened, in a column for each direction.

        Q has orthonormal columns, and no more of them than Y has entries. So a sparse pattern makes
        W small, and a plant's immense gains cancel within W before anything is squared.
        """
        (U, V), (rows, columns) = self.frames, self.entries
        left, right = (adjoint(U) @ self.left)[:, :, rows], (self.right @ V)[:, columns]
        outer = left[:, :, None] * right.swapaxes(1, 2)[:, None]
        Q, R = np.linalg.qr(outer.reshape(len(self), -1, len(rows)))
        values = self.functions.real @ directions + 1j * (self.functions.imag @ directions)
        return Q, R @ np.ascontiguousarray(values.swapaxes(0, 1))

    def jacobian(self, directions: Array) -> Array:
        """Return M for each direction, which is the last axis of both."""
        shape = len(self), *(frame.shape[2] for frame in self.frames), directions.shape[2]
        return np.matmul(*self.factored_jacobian(directions)).reshape(shape)

    def triangle(self, directions: Array, loop: Array, budget: Budget) -> Array:
        """Return the triangular factor of [Jacobian, loop], for the part of it that can move."""
        columns = directions.shape[2] + 1
        triangle = np.zeros((0, columns))
        for batch in self.batches((self.core_size + len(self) * columns) * len(directions)):
            proceed(budget, f"factoring for {columns - 1} unknowns")
            part = self.only(batch)
            core = adjoint(part.frames[0]) @ loop[batch] @ part.frames[1]
            Q, W = part.factored_jacobian(directions)
            rows = np.concatenate([W, adjoint(Q) @ core.reshape(len(part), -1, 1)], axis=2)
            triangle = compressed(np.vstack([triangle, real_rows(rows.reshape(-1, columns))]))
        return triangle

    @property
    def sensitivity(self) -> Array:
        """‖P12‖·‖P21‖ at each frequency: how much a change of Y can move the closed loop."""
        return np.linalg.norm(self.left, axis=(1, 2)) * np.linalg.norm(self.right, axis=(1, 2))


def is_noisy(grid: LoopSamples, start: Array, tolerance: float) -> Array:
    """Mark where the closed loop is a small difference of large terms: near undamped modes."""
    noise = _SAMPLE_ERROR * grid.sensitivity * max(np.abs(start).max(), 1.0)
    return np.asarray(noise > max(tolerance, np.median(noise)))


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
    size, nz, nw = len(frequencies), *nodes.open_loop.shape[1:]
    parts = expansion(nodes, basis.values(at_nodes), start, directions)
    parts = parts.reshape(len(parts), nz * nw, -1).swapaxes(0, 1)
    left, right = (np.broadcast_to(np.eye(k, dtype=complex), (size, k, k)) for k in (nz, nw))
    zero, entries = np.zeros((size, nz, nw)), np.divmod(np.arange(nz * nw), nw)
    samples = LoopSamples(zero, left, right, zero[:, :0], basis.values(frequencies), entries)
    return samples, parts[..., 0], parts[..., 1:]


def expansion(nodes: LoopSamples, functions: Array, start: Array, directions: Array) -> Array:
    """Return the closed loop's coefficients in functions that span it, given at the same nodes.

    The axes are the function, z, w, and last `start` followed by the directions.
    """
    U, V = nodes.frames
    changes = np.einsum(
        "fza,fabk,fwb->fzwk", U, nodes.jacobian(directions), V.conj(), optimize=True
    )
    values = np.concatenate([nodes.closed_loop(start)[..., None], changes], axis=3)
    return np.tensordot(np.linalg.pinv(real_rows(functions), rcond=1e-13), real_rows(values), 1)
