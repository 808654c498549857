"""The closed loop of a sparse plant and a sparse gain, which is known by its responses to probes.

The response to the impulses w = Z·δ has the energy ‖G·Z‖₂², where G is the loop from w to z. For
Z = I that is the squared H2 norm, and for a column of random signs it is so on average.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.linalg.adi import AdiStep, Pencil, fill_reducing_order, plus_product
from lmisi.linalg.system import System
from lmisi.systems.plant import Plant, derive

# Up to this many states two Lyapunov equations take less time than the sweeps on a lattice.
SMALL = 450
# Up to this many states they take seconds, and stand in for a sweep that would be too long.
MODERATE = 2000
# Within this many blocks a response dies out, also after a transient, unless it is lightly damped.
SHORT_BLOCKS = 600
# The longest sweep, in blocks. Many modes with the damping ratio ζ take about 10/ζ.
MOST_BLOCKS = 20_000
# The longest sweep that is stored, so that a loop is not tuned beyond what the judge can follow.
_STORED_BLOCKS = 1200
# The numbers in one block, which the processor's cache holds, and in a stored sweep, about 1.5 GB.
_BLOCK_NUMBERS, _SWEEP_NUMBERS = 60_000, 100_000_000
# A well-damped loop needs up to 100 blocks, which may be stored whatever its size.
_USUAL_BLOCKS = 100
# The share of a slow mode that may be left, against that of the energy. Few modes hold much.
MODE_TOLERANCE = 30


def mass(plant: Plant) -> Sparse:
    """Return E, which is I for an ordinary plant."""
    return sp.eye_array(plant.n, format="csr") if plant.E is None else plant.E


def coupling(plant: Plant, K: Sparse) -> Sparse:
    """Return the sizes of the terms in each entry of the loop's A, but for its low-rank part."""
    return _closed(abs(plant.A), abs(plant.B2), abs(K) @ abs(plant.C2))[0]


def term_sizes(plant: Plant, K: Sparse) -> Sparse:
    """Return the sizes of all the terms in the pencil's entries, as a matrix or an operator."""
    own = abs(plant.A) + abs(mass(plant)) if plant.discrete else abs(plant.A)
    sizes, low_rank = _closed(own, abs(plant.B2), abs(K) @ abs(plant.C2))
    return plus_product(sizes, *low_rank) if low_rank else sizes


def _closed(A: Sparse, B: Sparse, reads: Sparse) -> tuple[Sparse, tuple[Sparse, Sparse] | None]:
    """Return A + B·reads, with the inputs that would add over n entries as a low-rank part."""
    wide = (B != 0).sum(axis=0) * np.diff(sp.csr_array(reads).indptr).astype(float) > A.shape[0]
    if not wide.any():
        return A + B @ reads, None
    return A + B[:, ~wide] @ reads[~wide], (B[:, wide], reads[wide])


def stacked_gain(K: System) -> Sparse:
    """Return a controller as the sparse gain [D, C; B, A], for the plant `posed_for` it."""
    A, B, C, D = map(sp.csr_array, (K.A, K.B, K.C, K.D))
    return sp.block_array([[D, C], [B, A]], format="csr") if K.order else D


def _with_states(plant: Plant, order: int) -> Plant:
    """Return the plant on which a stacked controller with `order` states is a static gain."""
    if not order:
        return plant
    one, zero = sp.eye_array(order), sp.csr_array((order, order))
    below, beside = sp.csr_array((order, 0)), sp.csr_array((0, order))
    added = {"A": zero, "B1": below, "B2": one, "C1": beside, "C2": one, "E": one}
    added |= {"D12": beside, "D21": below, "D22": zero}
    parts = ((name, getattr(plant, name), block) for name, block in added.items())
    joined = {name: sp.block_diag([own, new], "csr") for name, own, new in parts if own is not None}
    return derive(plant, **joined, nodes=None)


def posed_for(plant: Plant, gain: Sparse) -> Plant:
    """Return the plant that a stacked gain on this pattern closes.

    Its states are in an order that keeps the factors of its loops sparse.
    """
    plant = _with_states(plant, gain.shape[0] - plant.m)
    order = fill_reducing_order(coupling(plant, gain) + abs(mass(plant)))
    return derive(
        plant,
        A=plant.A[order][:, order],
        E=None if plant.E is None else plant.E[order][:, order],
        B1=plant.B1[order],
        B2=plant.B2[order],
        C1=plant.C1[:, order],
        C2=plant.C2[:, order],
    )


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
    def energy(self) -> float:
        """The energy of z, summed over the probes, with the tail."""
        return float(np.vdot(self.z, self.z)) + self.tail


def inner(first: Array, second: Array) -> Array:
    """Return the inner product of two signals, for each probe."""
    return np.einsum("kir,kir->r", first, second)


class SparseLoop:
    """The loop under u = K·y + v, for a plant with D22 = 0. The correction v is 0 unless given."""

    def __init__(self, plant: Plant, K: Sparse, shifts: Sequence[complex] = ()) -> None:
        self.plant, reads, noise = plant, K @ plant.C2, K @ plant.D21
        A, low_rank = _closed(plant.A, plant.B2, reads)
        self.pencil = Pencil(A, plant.E, plant.discrete, low_rank, shifts)
        self.B, self.C = plant.B1 + plant.B2 @ noise, plant.C1 + plant.D12 @ reads
        self.D = plant.D11 + plant.D12 @ noise
        self._impulse = math.sqrt(2) if plant.discrete else 1.0

    def batches(self, Z: Array) -> list[Array]:
        """Split probes into batches that one sweep carries."""
        storable = _SWEEP_NUMBERS // (self.plant.n * _USUAL_BLOCKS)
        width = int(np.clip(_BLOCK_NUMBERS // self.plant.n, 8 if storable >= 8 else 4, 64))
        return np.array_split(Z, -(-Z.shape[1] // width), axis=1)

    def storable(self, probes: int) -> int:
        """Return how many blocks of the response to this number of probes may be stored."""
        return int(
            np.clip(_SWEEP_NUMBERS // (self.plant.n * probes), _USUAL_BLOCKS, _STORED_BLOCKS)
        )

    def respond(self, Z: Array, tolerance: float) -> ProbeResponse:
        """Sweep until the share `tolerance` of the energy is left, or raise Diverged."""
        # y is only multiplied into gradients, so single precision saves memory at no loss.
        z, y = [self.D @ Z], [(self.plant.D21 @ Z).astype(np.float32)]
        W, steps, tail = self._impulse * (self.B @ Z), [], 0.0
        for step, V, outputs, tail in self._sweep(W, tolerance, self.storable(Z.shape[1])):  # noqa: B007
            steps.append(step)
            z += outputs
            y += [(self.plant.C2 @ block).astype(np.float32) for block in V]
        return ProbeResponse(steps, _stacked(z), _stacked(y), tail)

    def energies(
        self, Z: Array, tolerance: float, rng: np.random.Generator
    ) -> tuple[Array, list[complex]]:
        """Return the energy of z for each probe, and the shifts that it takes to cover that.

        A mode may be so slow that its share of the residual is tiny and its energy is not. So two
        Gaussian states go along. They excite every mode, and the sweep lasts until they are gone.
        """
        W = np.hstack([self._impulse * (self.B @ Z), rng.standard_normal((self.plant.n, 2))])
        most = MOST_BLOCKS if self.plant.n > MODERATE else _STORED_BLOCKS
        parts, shifts = [np.sum((self.D @ Z) ** 2, axis=0)], []
        for step, _, outputs, _ in self._sweep(W, tolerance, most, companions=2):
            shifts.append(step.shift)
            parts.append(np.sum([np.einsum("ir,ir->r", block, block) for block in outputs], axis=0))
        later = np.cumsum(np.sum(parts, axis=1)[::-1])[::-1]
        return np.sum(parts, axis=0), shifts[: np.count_nonzero(later[1:] > tolerance * later[0])]

    def _sweep(
        self, W: Array, tolerance: float, most: int, companions: int = 0
    ) -> Iterator[tuple[AdiStep, Array, list[Array], float]]:
        """Yield each step, its blocks of the state and of z, and about how much energy is left."""
        count, total = W.shape[1] - companions, 0.0
        start = left = float(np.sum(W[:, :count] ** 2))
        for step, V, residual in self.pencil.sweep(W, most) if start else ():
            z = [self.C @ block[:, :count] for block in V]
            gained = sum(float(np.vdot(block, block)) for block in z)
            sizes = np.einsum("ir,ir->r", residual, residual)
            before, left, total = left, sizes[:count].sum(), total + gained
            # What is left of the residual is taken to cost as much as what went in this step, or
            # in all of them.
            tail = left * max(gained / max(before - left, 0.1 * left, 1e-300), total / start)
            yield step, V, z, float(tail)
            covered = sizes[count:].sum() <= MODE_TOLERANCE * tolerance
            if covered and left <= tolerance * start and tail <= tolerance * total:
                return

    def cost_to_go(self, W: Array, tolerance: float) -> Array:
        """Return P·W, where the loop's energy from the state with E·x = W is WᵀP·W."""
        taken = list(self._sweep(self._impulse * W, tolerance, self.storable(W.shape[1])))
        costate = np.zeros_like(W)
        for step, _, z, _ in reversed(taken):
            costate = step.retreat(_apply(self.C.T, np.array(z)), costate)[1]
        return self._impulse * costate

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
