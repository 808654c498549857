"""A plain state-space system: the form in which dynamics travel inside the package."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmisi.arguments import Array


def cayley(A: Array) -> tuple[Array, Array]:
    """Return (A + I)⁻¹(A − I) and √2·(A + I)⁻¹, of which the bilinear map is made."""
    inverse = np.linalg.inv(A + np.eye(len(A)))
    return inverse @ (A - np.eye(len(A))), np.sqrt(2) * inverse


@dataclass(frozen=True, eq=False)
class System:
    """ẋ (or x⁺) = Ax + Bu, y = Cx + Du. Unlike python-control's class it pickles and loads fast."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float = 0

    @classmethod
    def gain(cls, D: Array, dt: float = 0) -> "System":
        """Return the system with no states and the gain D."""
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0)), D, dt)

    @property
    def order(self) -> int:
        return int(self.A.shape[0])

    @property
    def discrete(self) -> bool:
        return bool(self.dt)

    def at(self, point: complex) -> Array:
        """Return the transfer matrix at s (or z) = `point`."""
        return self.C @ np.linalg.solve(point * np.eye(self.order) - self.A, self.B) + self.D

    def select(self, outputs: Array | slice, inputs: Array | slice) -> "System":
        """Keep some outputs and inputs, and every state."""
        return replace(self, B=self.B[:, inputs], C=self.C[outputs], D=self.D[outputs][:, inputs])

    def on_states(self, states: Array) -> "System":
        """Keep the states that a mask or a list of indices picks."""
        A = self.A[np.ix_(states, states)]
        return System(A, self.B[states], self.C[:, states], self.D, self.dt)

    def transposed(self) -> "System":
        return System(self.A.T, self.C.T, self.B.T, self.D.T, self.dt)

    def reflected(self, sign: int) -> "System":
        """Return G(sign·z), for a sign of ±1."""
        return replace(self, A=sign * self.A, B=sign * self.B)

    def bilinear(self) -> "System":
        """Return the continuous-time system for s = (z − 1)/(z + 1), with the same Gramians."""
        A, factor = cayley(self.A)
        B = factor @ self.B
        return System(A, B, self.C @ factor, self.D - self.C @ B / np.sqrt(2))

    def __matmul__(self, first: "System") -> "System":
        """Series connection: `first` acts first, and its states come last."""
        A = diagonal_matrix([self.A, first.A])
        A[: self.order, self.order :] = self.B @ first.C
        B = np.vstack([self.B @ first.D, first.B])
        return System(A, B, np.hstack([self.C, self.D @ first.C]), self.D @ first.D, self.dt)

    def __add__(self, other: "System") -> "System":
        B, C = np.vstack([self.B, other.B]), np.hstack([self.C, other.C])
        return System(diagonal_matrix([self.A, other.A]), B, C, self.D + other.D, self.dt)

    def __neg__(self) -> "System":
        return replace(self, C=-self.C, D=-self.D)

    def __sub__(self, other: "System") -> "System":
        return self + -other


def block_diagonal(systems: Sequence[System]) -> System:
    """Return the systems side by side, each with its own inputs and outputs."""
    A, B, C, D = (diagonal_matrix([getattr(s, part) for s in systems]) for part in "ABCD")
    return System(A, B, C, D, systems[0].dt)


def diagonal_matrix(blocks: Sequence[Array]) -> Array:
    """Return scipy.linalg.block_diag of matrices, without its overhead on small ones."""
    rows, columns = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0).T
    joined = np.zeros((rows[-1], columns[-1]), np.result_type(0.0, *blocks))
    for k, block in enumerate(blocks):
        joined[rows[k] : rows[k + 1], columns[k] : columns[k + 1]] = block
    return joined
