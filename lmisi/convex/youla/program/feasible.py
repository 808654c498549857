"""The coefficients of Y that stabilise the plant and obey the restriction: an affine set.

`Cancellation` makes Y a closed-loop map: GY, YG and (I + GY)·G must all be stable. `Sparsity` is
the restriction: YΓ ∈ T and XΓ ∈ R, with X = I + GY, and their delays.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.youla.program.basis import Basis
from lmisi.convex.youla.program.samples import LoopSamples, proceed
from lmisi.convex.youla.setting import NEGLIGIBLE, Setting
from lmisi.linalg.response import compressed, from_bilinear, impulse_response, real_rows, response
from lmisi.linalg.system import System
from lmisi.systems.plant import channel

# A direction that is weaker than this share of the strongest is not scaled up any further.
_WEAKEST = 1e-9
# Equations are solved if this share of their right side, or less, is left over.
_CONSISTENT = 1e-8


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


@dataclass(frozen=True, eq=False)
class ColumnSpace:
    """The entries of one column of Y, and orthonormal directions that its own equations allow."""

    entries: slice
    directions: Array  # axes: entry, basis function, direction


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """The combinations ξ of the blocks' directions with normals·ξ = offsets (rows orthonormal)."""

    blocks: list[ColumnSpace]
    normals: Array
    offsets: Array

    @property
    def size(self) -> int:
        return int(self.normals.shape[1])

    def coefficients(self, combination: Array) -> Array:
        """Return the coefficients for one ξ, or for each column of several."""
        parts = zip(self.blocks, slices(self.blocks), strict=True)
        return np.concatenate([block.directions @ combination[part] for block, part in parts])

    def nearest(self, combination: Array) -> Array:
        return combination - self.normals.T @ (self.normals @ combination - self.offsets)

    def directions(self) -> Array:
        """Return an orthonormal basis of the set's directions, as coefficients."""
        if not len(self.normals):
            return self.coefficients(np.eye(self.size))
        return self.coefficients(la.qr(self.normals.T)[0][:, len(self.normals) :])


class EmptySet(NamedTuple):
    """Equations with no solution: the number of unknowns ξ, and the rank of the equations."""

    size: int
    rank: int


def slices(blocks: list[ColumnSpace]) -> list[slice]:
    """Return each block's place in ξ."""
    ends = np.cumsum([0] + [block.directions.shape[2] for block in blocks])
    return [slice(start, stop) for start, stop in pairwise(ends)]


def onto(blocks: list[ColumnSpace], equations: Array) -> Array:
    """Rewrite equations in the coefficients as equations in ξ."""
    return np.hstack([np.tensordot(equations[:, b.entries], b.directions, 2) for b in blocks])


def feasible_set(
    setting: Setting, basis: Basis, sparsity: Sparsity, budget: Budget
) -> FeasibleSet | EmptySet:
    """Solve all the equations, if this basis admits a solution."""
    slow = setting.parts[0]
    cancellation = Cancellation(slow, basis) if slow.order else None
    blocks = []
    for k in np.unique(setting.entries[1]):
        proceed(budget, f"equations of column {k + 1} with {basis.terms} terms")
        blocks.append(_block(setting, basis, int(k), sparsity, cancellation))
    parts = zip(*_shared_equations(setting, basis, sparsity, cancellation), strict=True)
    equations, side = (np.concatenate(part) for part in parts)
    proceed(budget, f"{len(side)} equations between the columns")
    U, sizes, normals = _thin_svd(onto(blocks, equations))
    rank = int(np.sum(sizes > NEGLIGIBLE * max(1, sizes.max(initial=0))))
    reached = U[:, :rank].T @ side
    if np.linalg.norm(side - U[:, :rank] @ reached) > _CONSISTENT * np.linalg.norm(side) + 1e-13:
        return EmptySet(normals.shape[1], rank)
    return FeasibleSet(blocks, normals[:rank], reached / sizes[:rank])


def feedthrough_equations(setting: Setting) -> tuple[Array, Array]:
    """Return both sides of D11 + D12·Y(∞)·D21 = 0, which a continuous H2 norm needs."""
    P, (rows, columns) = setting.plant, setting.entries
    matrices, sides = [np.zeros((0, len(rows)))], [np.zeros(0)]
    for goal in setting.goals:
        if goal.norm == "h2" and not P.discrete:
            U, left = np.linalg.qr(P.D12[goal.rows])
            V, right = np.linalg.qr(P.D21[:, goal.columns].T)
            D11 = P.D11[goal.rows][:, goal.columns]
            matrix = (left[:, None, rows] * right[None, :, columns]).reshape(-1, len(rows))
            size = np.abs(matrix).max(initial=0) or 1.0
            # The last equation has no unknowns: it is the part of D11 that u cannot touch.
            rest = np.linalg.norm(D11 - U @ (U.T @ D11 @ V) @ V.T)
            matrices += [matrix / size, np.zeros((1, len(rows)))]
            sides += [-(U.T @ D11 @ V).ravel() / size, np.array([rest])]
    return np.vstack(matrices), np.concatenate(sides)


def _block(
    setting: Setting, basis: Basis, k: int, sparsity: Sparsity, cancellation: Cancellation | None
) -> ColumnSpace:
    first, last = np.flatnonzero(setting.entries[1] == k)[[0, -1]]
    entries = slice(first, last + 1)
    rows, columns = (index[entries] for index in setting.entries)
    parts = [np.zeros((0, len(rows), basis.terms + 1))]
    if cancellation is not None:
        parts.append(cancellation.after(rows))
    if setting.Gamma is None:
        parts.append(sparsity.column(k, rows, columns)[0])
    return ColumnSpace(entries, _row_space(np.concatenate(parts))[1].transpose(1, 2, 0))


def _row_space(equations: Array) -> tuple[Array, Array]:
    """Return independent equations that say the same, and a basis of their solutions."""
    matrix = equations.reshape(len(equations), math.prod(equations.shape[1:]))
    _, sizes, directions = np.linalg.svd(compressed(matrix) if len(matrix) else matrix)
    rank, directions = np.sum(sizes > NEGLIGIBLE), directions.reshape(-1, *equations.shape[1:])
    return sizes[:rank, None, None] * directions[:rank], directions[rank:]


def _shared_equations(
    setting: Setting, basis: Basis, sparsity: Sparsity, cancellation: Cancellation | None
) -> Iterator[tuple[Array, Array]]:
    """Yield the equations that tie the columns of Y together."""
    rows, columns = setting.entries
    on_constants, side = feedthrough_equations(setting)
    live = on_constants.any(axis=1) | (side != 0)
    yield on_constants[live, :, None] * np.eye(1, basis.terms + 1), side[live]
    if cancellation is not None:
        for i in np.unique(rows):
            # In a network a row sees only a few of the modes, and has only as many equations.
            seen = _row_space(cancellation.before(columns[rows == i]))[0]
            equations = np.zeros((len(seen), len(rows), basis.terms + 1))
            equations[:, rows == i] = seen
            yield equations, np.zeros(len(seen))
        yield cancellation.around(rows, columns)
    if setting.Gamma is not None:
        for k in range(setting.plant.p):
            yield sparsity.column(k, rows, columns)


def _thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        # The transpose is tall, which LAPACK handles much faster.
        V, sizes, U = np.linalg.svd(matrix.T, full_matrices=False)
        return U.T, sizes, V.T
    except np.linalg.LinAlgError:
        return la.svd(matrix, full_matrices=False, lapack_driver="gesvd")
