"""The closed loop of a sparse plant and a sparse gain, which is known by its responses to probes.

The response to the impulses w = Z·δ has the energy ‖G·Z‖₂², where G is the loop from w to z. For
Z = I that is the squared H2 norm, and for a column of random signs it is so on average.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.linalg.adi import AdiStep, Pencil, fill_reducing_order
from lmisi.systems.plant import Plant, derive

# A sweep ends in failure after so many blocks. Lightly damped modes need about one block each.
MOST_BLOCKS = 3000
# One block holds about so many numbers, which the cache holds too, and one sweep at most so many.
_BLOCK_NUMBERS, _SWEEP_NUMBERS = 60_000, 100_000_000


def mass(plant: Plant) -> Sparse:
    """Return E, which is I for an ordinary plant."""
    return sp.eye_array(plant.n, format="csr") if plant.E is None else plant.E


def coupling(plant: Plant, K: Sparse) -> Sparse:
    """Return the sizes of the terms that make up each entry of the loop's A."""
    return abs(plant.A) + abs(plant.B2) @ abs(K) @ abs(plant.C2)


def reordered(plant: Plant, pattern: Sparse) -> Plant:
    """Return the plant with its states in an order that keeps the factors of its loops sparse."""
    order = fill_reducing_order(coupling(plant, pattern) + abs(mass(plant)))
    return derive(
        plant,
        A=plant.A[order][:, order],
        E=None if plant.E is None else plant.E[order][:, order],
        B1=plant.B1[order],
        B2=plant.B2[order],
        C1=plant.C1[:, order],
        C2=plant.C2[:, order],
    )


def shifted(plant: Plant, rate: float) -> Plant:
    """Return the plant whose loops decay slower by `rate`, per unit of time."""
    if plant.discrete:
        growth = math.exp(min(rate * plant.dt, 50))  # beyond that only a dead-beat loop is stable
        return derive(plant, A=plant.A * growth, B2=plant.B2 * growth)
    return derive(plant, A=plant.A + rate * mass(plant))


def random_signs(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Return probes whose energies add up to an unbiased estimate (Hutchinson, 1989)."""
    return (2.0 * rng.integers(0, 2, (rows, columns)) - 1) / math.sqrt(columns)


@dataclass(frozen=True, eq=False)
class ProbeResponse:
    """The response to some probes, in the basis of `steps`.

    A signal is an array of blocks × entries × probes, whose first block belongs to time 0.
    `tail` estimates the energy of z that the end of the sweep left out.
    """

    steps: list[AdiStep]
    z: Array
    y: Array
    tail: float

    @property
    def energies(self) -> Array:
        """The energy of z for each probe."""
        return inner(self.z, self.z)


def inner(first: Array, second: Array) -> Array:
    """Return the inner product of two signals, for each probe."""
    return np.einsum("kir,kir->r", first, second)


class SparseLoop:
    """The loop under u = K·y + v, for a plant with D22 = 0. The correction v is 0 unless given."""

    def __init__(self, plant: Plant, K: Sparse) -> None:
        self.plant, reads, noise = plant, K @ plant.C2, K @ plant.D21
        self.pencil = Pencil(plant.A + plant.B2 @ reads, plant.E, plant.discrete)
        self.B, self.C = plant.B1 + plant.B2 @ noise, plant.C1 + plant.D12 @ reads
        self.D = plant.D11 + plant.D12 @ noise
        self._impulse = math.sqrt(2) if plant.discrete else 1.0

    def batches(self, Z: Array) -> list[Array]:
        """Split probes into batches that one sweep carries."""
        width = int(np.clip(_BLOCK_NUMBERS // self.plant.n, 8, 64))
        return np.array_split(Z, -(-Z.shape[1] // width), axis=1)

    def respond(self, Z: Array, tolerance: float, most: int = MOST_BLOCKS) -> ProbeResponse:
        """Sweep until the share `tolerance` of the energy is left, or raise Diverged."""
        W, steps, tail = self._impulse * (self.B @ Z), [], 0.0
        # y is only multiplied into gradients, so single precision saves memory at no loss.
        z, y = [self.D @ Z], [(self.plant.D21 @ Z).astype(np.float32)]
        start = left = float(np.vdot(W, W))
        total, most = float(np.vdot(z[0], z[0])), min(most, _SWEEP_NUMBERS // W.size)
        for step, V, residual in self.pencil.sweep(W, most) if start else ():
            steps.append(step)
            z += [self.C @ block for block in V]
            y += [(self.plant.C2 @ block).astype(np.float32) for block in V]
            gained = sum(float(np.vdot(block, block)) for block in z[-len(V) :])
            before, left, total = left, float(np.vdot(residual, residual)), total + gained
            # What is left of the residual is taken to cost as much as what went in this step, or
            # in all of them.
            tail = left * max(gained / max(before - left, 0.1 * left, 1e-300), total / start)
            if left <= tolerance * start and tail <= tolerance * total:
                break
        return ProbeResponse(steps, _stacked(z), _stacked(y), tail)

    def drive(self, steps: list[AdiStep], v: Array, Z: Array | None = None) -> tuple[Array, Array]:
        """Return the z that a correction v and the probes Z cause, and the residual at the end."""
        B2, D12 = self.plant.B2, self.plant.D12
        z, W, at = _apply(D12, v), self._impulse * (B2 @ v[0]), 1
        if Z is not None:
            z[0] += self.D @ Z
            W += self._impulse * (self.B @ Z)
        for step in steps:
            blocks = slice(at, at := at + len(step.b))
            V, W = step.advance(W, _apply(B2, v[blocks]))
            z[blocks] += _apply(self.C, V)
        return z, W

    def adjoint(self, steps: list[AdiStep], z: Array) -> Array:
        """Apply the transpose of the map from v to z. For the loop's own z, that gives half the
        gradient of its energy by v."""
        B2, C = self.plant.B2.T, self.C.T
        v, costate, at = _apply(self.plant.D12.T, z), np.zeros((self.plant.n, z.shape[2])), len(z)
        for step in reversed(steps):
            blocks, at = slice(at - len(step.b), at), at - len(step.b)
            by_forcing, costate = step.retreat(_apply(C, z[blocks]), costate)
            v[blocks] += _apply(B2, by_forcing)
        v[0] += self._impulse * (B2 @ costate)
        return v


def _apply(matrix: Sparse, blocks: Array) -> Array:
    return _stacked([matrix @ block for block in blocks])


def _stacked(blocks: list[Array]) -> Array:
    """Move blocks into one array, and free each at once so that memory is not doubled."""
    if len(blocks) == 1:
        return blocks[0][None]
    signal = np.empty((len(blocks), *blocks[0].shape), blocks[0].dtype)
    while blocks:
        signal[len(blocks)] = blocks.pop()
    return signal
