"""A plant as the centralised theory sees it: eight matrices, any of which may be empty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.scaling import balancing
from lmisi.patterns.graphs import reached
from lmisi.systems.plant import Plant, dense_plant

ALL = slice(None)
DISCOUNTS = (1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
LARGE = 200


@dataclass(frozen=True, eq=False)
class Channels:
    """A plant without D22, which changes no closed loop that a free controller can reach."""

    A: Array
    B1: Array
    B2: Array
    C1: Array
    C2: Array
    D11: Array
    D12: Array
    D21: Array
    discrete: bool
    full_state: bool = False

    @classmethod
    def of(cls, plant: Plant) -> "Channels":
        P = dense_plant(plant)
        matrices = P.A, P.B1, P.B2, P.C1, P.C2, P.D11, P.D12, P.D21
        return cls(*matrices, P.discrete, P.is_state_feedback)

    @property
    def n(self) -> int:
        return len(self.A)

    def dual(self) -> "Channels":
        """Return the transposed plant, whose control problem is this one's estimation problem."""
        return Channels(
            self.A.T, self.C1.T, self.C2.T, self.B1.T, self.B2.T,
            self.D11.T, self.D21.T, self.D12.T, self.discrete,
        )  # fmt: skip

    def select(
        self, w: Array | slice = ALL, u: Array | slice = ALL, y: Array | slice = ALL
    ) -> "Channels":
        """Keep some disturbances, inputs and measurements."""
        C2 = self.C2[y]
        return Channels(
            self.A, self.B1[:, w], self.B2[:, u], self.C1, C2,
            self.D11[:, w], self.D12[:, u], self.D21[y][:, w],
            self.discrete, self.full_state and len(C2) == self.n,
        )  # fmt: skip

    def excited(self) -> "Channels":
        """Drop the states to which no path leads from w or u: they stay at zero."""
        x = reached(self.A, np.count_nonzero(np.hstack([self.B1, self.B2]), axis=1) > 0)
        y = x if self.full_state else ALL
        return replace(
            self, A=self.A[x][:, x], B1=self.B1[x], B2=self.B2[x], C1=self.C1[:, x],
            C2=self.C2[y][:, x], D21=self.D21[y],
        )  # fmt: skip

    def units(self) -> Array:
        """Return the d for which x = d·x̂ balances the plant, whatever the units of u and y."""
        C2 = self.C2[:0] if self.full_state else self.C2
        d = balancing(self.A, np.hstack([self.B1, self.B2]), np.vstack([self.C1, C2]))
        B1, C1 = self.B1 / d[:, None], self.C1 * d
        size = np.sqrt(norm_or_one(B1) * norm_or_one(C1))
        B = np.hstack([B1 / norm_or_one(B1), unit_columns(self.B2 / d[:, None])])
        C = np.vstack([C1 / norm_or_one(C1), unit_columns((C2 * d).T).T])
        A = self.A * d / d[:, None]
        size = np.linalg.norm(A - np.diag(np.diag(A))) / np.sqrt(max(self.n, 1)) or size
        return d * balancing(A, size * B, size * C)

    def in_units(self, d: Array) -> "Channels":
        return replace(
            self, A=self.A * d / d[:, None], B1=self.B1 / d[:, None], B2=self.B2 / d[:, None],
            C1=self.C1 * d, C2=self.C2 if self.full_state else self.C2 * d,
        )  # fmt: skip

    def balanced(self) -> "Channels":
        return self.in_units(self.units())

    def discounted(self) -> Iterator["Channels"]:
        """Yield the plant, then copies whose responses are damped by e^(−αt) for growing α.

        That lowers every norm of every loop, and moves poles and zeros off the boundary.
        """
        yield self
        for rate in DISCOUNTS if self.n <= LARGE else DISCOUNTS[2::3]:
            if self.discrete:
                keep = 1 - rate
                yield replace(self, A=keep * self.A, B1=keep * self.B1, B2=keep * self.B2)
            else:
                yield replace(self, A=self.A - rate * norm_or_one(self.A) * np.eye(self.n))

    def in_continuous_time(self) -> "Channels":
        """Apply s = (z − 1)/(z + 1), which keeps H∞ norms and Riccati solutions."""
        if not self.discrete:
            return self
        P, inverse = self._away_from_minus_one()
        B1, B2 = inverse @ P.B1, inverse @ P.B2
        root = np.sqrt(2)
        return Channels(
            inverse @ (P.A - np.eye(P.n)), root * B1, root * B2,
            root * P.C1 @ inverse, root * P.C2 @ inverse,
            P.D11 - P.C1 @ B1, P.D12 - P.C1 @ B2, P.D21 - P.C2 @ B1, discrete=False,
        )  # fmt: skip

    def _away_from_minus_one(self) -> tuple["Channels", Array]:
        """Return an equivalent plant with a moderate (A + I)⁻¹, and that inverse."""
        gain = np.random.default_rng(0).normal(size=(self.B2.shape[1], len(self.C2)))
        gain /= np.outer(column_norms(self.B2), column_norms(self.C2.T)) * np.sqrt(gain.size + 1)
        options = []
        for P in (self, self.with_feedback(gain)):
            for Q in (P, replace(P, A=-P.A, B1=-P.B1, B2=-P.B2)):  # z → −z
                try:
                    options.append((Q, np.linalg.inv(Q.A + np.eye(Q.n))))
                except np.linalg.LinAlgError:
                    continue
                if np.abs(options[-1][1]).max(initial=0) < 30:
                    return options[-1]
        if not options:
            raise np.linalg.LinAlgError("poles at both 1 and −1 that no feedback moves")
        return min(options, key=lambda option: np.abs(option[1]).max())

    def with_feedback(self, K: Array) -> "Channels":
        """Close u = Ky + v, and return the plant that v sees."""
        BK, DK = self.B2 @ K, self.D12 @ K
        return replace(
            self, A=self.A + BK @ self.C2, B1=self.B1 + BK @ self.D21,
            C1=self.C1 + DK @ self.C2, D11=self.D11 + DK @ self.D21,
        )  # fmt: skip


def norm_or_one(matrix: Array) -> float:
    return float(np.linalg.norm(matrix)) or 1.0


def column_norms(matrix: Array) -> Array:
    """Return the length of each column, and 1 for a zero column."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def unit_columns(matrix: Array) -> Array:
    return matrix / column_norms(matrix)
