"""The inequalities for one plant, in M = A·F + B2·Y and N = C1·F + D12·Y.

Each is written once, in its continuous-time form. Discrete time is in the delta form,
x⁺ = x + step·(A·x + ...), which adds a border and does not cancel when sampling is fast.

The plain form has F = X. In the slack form F + Fᵀ − X stands in for FᵀX⁻¹F, which it never exceeds.
Continuous time then gains a border too, with a time constant in place of the step; as that goes
to zero the plain form comes back.
"""

import math

import numpy as np
import scipy.sparse as sp

from lmisi.convex.lmi.affine import ONE, Affine
from lmisi.convex.lmi.program import Block, Program
from lmisi.convex.static.dynamics import Dynamics, nonzero_entries
from lmisi.convex.static.unknowns import Unknowns

# B1·B1ᵀ would link all the states that one disturbance reaches.
_WIDEST_DISTURBANCE = 20


class Loop:
    """Adds one scaled plant's inequalities to a program."""

    def __init__(
        self, program: Program, plant: Dynamics, unknowns: Unknowns, time_constant: float = 0.0
    ) -> None:
        own = unknowns.of_states(plant.states)
        self.program, self.plant, self._time_constant = program, plant, time_constant
        self.X, self.F, self.Y = own.X, own.F, own.Y
        self.M = plant.A @ self.F + plant.B2 @ self.Y
        self._below_square = self.X if self.F is self.X else 2.0 * self.F - self.X

    def stable(self) -> None:
        """X is above the Gramian for unit white noise on every state."""
        self.program.require([*self._decrease([]), ("x", "x", -ONE.eye(self.plant.n))])

    def h2_square(self, scale: Affine, effort: Affine | None) -> Affine:
        """Return a bound on scale·(H2 norm)². `effort` is above Y·X⁻¹·Yᵀ, in the plain form."""
        B1, C1, D11, D12 = self.plant.B1, self.plant.C1, self.plant.D11, self.plant.D12
        if sp.issparse(B1) and np.diff(B1.tocsc().indptr).max(initial=0) > _WIDEST_DISTURBANCE:
            noise = [("x", "w", scale.times(B1)), ("w", "w", scale.eye(B1.shape[1]))]
        else:
            noise = [("x", "x", -scale.times(B1 @ B1.T))]
        self.program.require([*self._decrease([]), *noise])
        step = self.plant.step
        direct = float(np.sum(nonzero_entries(D11)[2] ** 2)) / step if step else 0.0
        if effort is None:
            return direct * scale + self._slack_h2_square()
        states = self.X.trace(C1, C1) + 2.0 * self.Y.trace(D12, C1)
        return direct * scale + states + effort.trace(D12, D12)

    def hinf(self, scale: Affine, level: Affine) -> None:
        """The H∞ norm is below level / scale: the bounded real lemma."""
        plant = self.plant
        N = plant.C1 @ self.F + plant.D12 @ self.Y
        self.program.require(
            [
                *self._decrease([("z", "x", N)]),
                ("x", "w", -scale.times(plant.B1)),
                ("z", "w", -scale.times(plant.D11)),
                ("w", "w", level.eye(plant.B1.shape[1])),
                ("z", "z", level.eye(N.shape[0])),
            ]
        )

    def disk(self, radius: float) -> None:
        """Every pole s, or z = 1 + step·s, lies within this radius of the origin."""
        step = self.plant.step
        shift = (1 - radius) / step if step else -radius
        self.program.require(
            self._flow([(0, 0, (1 / radius) * (self.M + shift * self.F))], step or 1.0)
        )

    def half_planes(self, angle: float, distance: float) -> None:
        """Every pole s, or z = 1 + step·s, has Re(pole·exp(±i·angle)) < distance."""
        along, across, step = math.cos(angle), math.sin(angle), self.plant.step
        inside = along * self.M - ((distance - along) / step if step else distance) * self.F
        products: list[Block] = [(0, 0, inside)]
        if abs(across) > 1e-12:
            products += [(1, 1, inside), (0, 1, across * self.M), (1, 0, -across * self.M)]
        self.program.require(self._flow(products, 0.0))

    def _decrease(self, outputs: list[Block]) -> list[Block]:
        """The blocks that say that the Lyapunov function falls, with rows for some outputs."""
        return self._flow([("x", "x", self.M), *outputs], self.plant.step)

    def _flow(self, products: list[Block], step: float) -> list[Block]:
        """−(M + Mᵀ) − step·M·X⁻¹·Mᵀ, for products M of the closed loop's matrices with F."""
        blocks = [(row, column, -(1.0 + (row == column)) * M) for row, column, M in products]
        slack = self.F is not self.X
        if not (step or slack):
            return blocks
        root = math.sqrt(step or self._time_constant)
        blocks += [(row, ("border", column), -root * M) for row, column, M in products]
        for state in dict.fromkeys(column for _, column, _ in products):
            border = ("border", state)
            blocks.append((border, border, self._below_square if step else 2.0 * self.F))
            if slack:
                blocks.append((border, state, (1 / root) * (self.F - self.X)))
        return blocks

    def _slack_h2_square(self) -> Affine:
        """Only the part of z that u can reach depends on K, so only it needs a slack matrix."""
        C1, D12 = self.plant.C1, self.plant.D12
        cancelling = np.linalg.lstsq(D12, C1, rcond=1e-12)[0]
        rest = C1 - D12 @ cancelling
        Z = self.above_square(cancelling @ self.F + self.Y)
        return self.X.trace(rest, rest) + Z.trace(D12, D12)

    def above_square(self, product: Affine) -> Affine:
        """For product = G·F, return a new Z above G·X·Gᵀ. This makes X positive definite too."""
        size = product.shape[0]
        Z = self.program.symmetric(size, *np.divmod(np.arange(size**2), size))
        self.program.require([(0, 0, Z), (0, 1, product), (1, 1, self._below_square)])
        return Z
