"""The low-rank ADI iteration on a sparse pencil, with shifts chosen from its residual.

A step turns the residual W into one or two blocks V and a new residual. The blocks are the
coefficients, in an orthonormal basis, of the free response from W, so Σ V·Vᵀ tends to the
Gramian. See Benner, Kürschner and Saak, "Self-generating and efficient shift parameters in ADI
methods for large Lyapunov and Sylvester equations" (2014).
"""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu

from lmisi.arguments import Array, Sparse
from lmisi.linalg.shifts import Diverged, ShiftChooser, TooLong
from lmisi.numerics import allows_threads

# A pivot leaves the diagonal, which spoils the ordering, only if it is this small in its column.
_PIVOT_THRESHOLD = 1e-4
# A solve of so many multiplications takes long enough to repay a second thread.
_THREADED_WORK = 4e6
# The factors that a pencil keeps may have so many entries in all, which is about 0.5 GB.
_KEPT_ENTRIES = 2e7
_KEPT_FACTORS = 400


def factorise(matrix: Sparse, ordering: str = "NATURAL") -> "sp.linalg.SuperLU":
    """Return the LU factors of a matrix whose pattern is nearly symmetric."""
    options = {"SymmetricMode": True}
    return splu(sp.csc_array(matrix), ordering, _PIVOT_THRESHOLD, 1, 4, options)


def fill_reducing_order(pattern: Sparse) -> Array:
    """Return a minimum-degree order, with the few dense rows last since they would stall it."""
    graph = _dominant(pattern)
    degrees = np.diff(graph.indptr)
    crowded = degrees > 10 * math.sqrt(len(degrees))  # the rule of Amestoy, Davis and Duff's AMD
    rest = np.flatnonzero(~crowded)
    if rest.size:
        rest = rest[np.argsort(factorise(graph[rest][:, rest], "MMD_AT_PLUS_A").perm_c)]
    return np.concatenate([rest, np.flatnonzero(crowded)])


def clique_sizes(pattern: Sparse) -> Array:
    """Return how many rows each step of an elimination in a fill-reducing order couples."""
    order = fill_reducing_order(pattern)
    return np.diff(factorise(_dominant(pattern)[order][:, order]).L.indptr)


def _dominant(pattern: Sparse) -> Sparse:
    """Return a symmetric matrix on a pattern that needs no pivoting."""
    graph = sp.csr_array(((pattern != 0) + (pattern != 0).T).astype(float))
    return sp.csr_array(sp.diags_array(np.diff(graph.indptr) + 1e-3) - graph)


def plus_product(matrix: Sparse, U: Sparse, V: Sparse) -> "sp.linalg.LinearOperator":
    """Return matrix + U·V as an operator."""
    return aslinearoperator(matrix) + aslinearoperator(U) @ aslinearoperator(V)


class Pencil:
    """The dynamics E ẋ = A x, or E x⁺ = A x, and the steps that were factorised for them.

    Discrete dynamics are held as their Cayley transform (A − E, A + E). It has the same Gramian
    if the input matrix is multiplied by √2, and is stable exactly if they are.

    With `low_rank` = (U, V) the dynamics have A + U·V, and that product is never formed. `shifts`
    are those that suited a similar pencil.
    """

    def __init__(
        self,
        A: Sparse,
        E: Sparse | None,
        discrete: bool,
        low_rank: tuple[Sparse, Sparse] | None = None,
        shifts: Sequence[complex] = (),
    ) -> None:
        mass = sp.eye_array(A.shape[0], format="csr") if E is None else E
        self.A, self.E = self._sparse = (A - mass, A + mass) if discrete else (A, mass)
        self.discrete, self._has_mass = discrete, discrete or E is not None
        self.low_rank, self._hints = low_rank, list(shifts)
        self._steps: dict[complex, AdiStep] = {}
        if low_rank is not None:
            self.A = plus_product(self.A, *low_rank)
            self.E = plus_product(self.E, *low_rank) if discrete else self.E

    @property
    def shifts(self) -> list[complex]:
        """The shifts whose factors are at hand, with the one that was used last at the end."""
        return list(self._steps)

    def shifted_matrix(self, shift: complex) -> Sparse:
        """Return pE − A. A low-rank term borders it, so that it is the Schur complement."""
        A, E = self._sparse
        if self.low_rank is None:
            return shift * E - A
        U, V = self.low_rank
        border = (shift * self.discrete - 1) * U
        return sp.block_array([[shift * E - A, border], [-V, sp.eye_array(U.shape[1])]])

    def weigh(self, V: Array) -> Array:
        """Return E·V."""
        return self.E @ V if self._has_mass else V

    @cached_property
    def rate(self) -> float:
        """A typical size of the eigenvalues."""
        speeds, masses = (abs(part).sum(axis=1) for part in self._sparse)
        moving = (speeds > 0) & (masses > 0)
        return math.exp(np.log(speeds[moving] / masses[moving]).mean() if moving.any() else 0) / 2

    def sweep(self, W: Array, most: int) -> Iterator[tuple["AdiStep", Array, Array]]:
        """Yield each step, its blocks V and the new residual; raise TooLong past `most` blocks."""
        chooser = ShiftChooser(W, (self.shifts or self._hints or [self.rate])[-1], self.rate)
        while most > 0:
            step = self.step(chooser.choose(self.shifts + self._hints))
            V, W = step.advance(W)
            yield step, V, W
            chooser.record(step.H, step.b, [self.weigh(block) for block in V], W)
            most -= len(V)
        raise TooLong("the response does not die out")

    def step(self, shift: complex) -> "AdiStep":
        """Return the step with this shift. Those that were used longest ago are forgotten."""
        step = self._steps.pop(shift, None) or AdiStep(self, shift)
        while len(self._steps) > max(3, min(_KEPT_ENTRIES / step.entries, _KEPT_FACTORS)):
            del self._steps[next(iter(self._steps))]
        self._steps[shift] = step
        return step


class AdiStep:
    """One real shift, or a conjugate pair in real arithmetic. With H + Hᵀ = b·bᵀ, it solves

        Σₗ H[j, l]·E·Vₗ − A·Vⱼ = b[j]·W,        and then        W ← Σⱼ b[j]·E·Vⱼ − W.

    The eigenvalues of H are the shifts, so one solve with pE − A gives every block.
    """

    def __init__(self, pencil: Pencil, shift: complex) -> None:
        self.shift, self._discrete = shift, pencil.discrete
        # Holding the pencil itself would make a cycle, which delays the release of the factors.
        self._E = pencil.E if pencil._has_mass else None
        real, size = shift.real, abs(shift)
        if shift.imag:
            self.H, self.b = np.array([[2 * real, size], [-size, 0]]), np.sqrt([4 * real, 0])
        else:
            self.H, self.b = np.array([[real]]), np.sqrt([2 * real])
        try:
            self._factors = factorise(pencil.shifted_matrix(shift if shift.imag else real))
        except RuntimeError as error:
            raise Diverged("a shift is an eigenvalue") from error
        self.entries = self._factors.nnz

    def advance(self, W: Array, forcing: Array | None = None) -> tuple[Array, Array]:
        """Return the blocks and the new residual. `forcing` is added to the state equation."""
        right = self.b[:, None, None] * W
        if forcing is not None:
            right += forcing - np.tensordot(self.H, forcing, 1) if self._discrete else forcing
        V = self._solve(right, transposed=False)
        mass = V[0] if self._E is None else self._E @ V[0]
        if forcing is not None and self._discrete:
            mass = mass + forcing[0]
        return V, self.b[0] * mass - W

    def retreat(self, by_blocks: Array, by_residual: Array) -> tuple[Array, Array]:
        """Turn derivatives by the results of `advance` into those by its forcing and its W.

        `by_blocks` is overwritten.
        """
        by_blocks[0] += self.b[0] * (by_residual if self._E is None else self._E.T @ by_residual)
        U = by_forcing = self._solve(by_blocks, transposed=True)
        if self._discrete:
            by_forcing = U - np.tensordot(self.H.T, U, 1)
            by_forcing[0] += self.b[0] * by_residual
        return by_forcing, self.b[0] * U[0] - by_residual

    def _solve(self, right: Array, transposed: bool) -> Array:
        blocks = np.empty_like(right)
        # (phase, sign) is the eigenvector of H, from the left or the right, for the shift.
        phase, sign = self.shift / abs(self.shift), -1 if transposed else 1

        def solve(columns: slice) -> None:
            part = right[..., columns]
            if len(right) == 1:
                blocks[0, :, columns] = self._divided(part[0], transposed)
            else:
                mixed = self._divided(phase * part[0] + sign * part[1], transposed)
                blocks[0, :, columns] = first = mixed.imag / phase.imag
                blocks[1, :, columns] = sign * (mixed.real - phase.real * first)

        half = right.shape[2] // 2
        if self.entries * half * len(right) < _THREADED_WORK or not allows_threads():
            solve(slice(None))
        else:
            with ThreadPoolExecutor(1) as helper:
                other = helper.submit(solve, slice(half))
                solve(slice(half, None))
                other.result()
        return blocks

    def _divided(self, right: Array, transposed: bool) -> Array:
        border = self._factors.shape[0] - len(right)
        padded = np.pad(right, ((0, border), (0, 0))) if border else right
        return np.asarray(self._factors.solve(padded, "T" if transposed else "N")[: len(right)])
