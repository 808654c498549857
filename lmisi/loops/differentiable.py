"""The closed loop as tuning sees it: poles and norms, with their gradients.

Every gradient is with respect to the stacked controller [D, C; B, A], in the user's units.
"""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from lmisi.arguments import Array
from lmisi.frequency.axis import Sweep, boundary
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.response import FEW_STATES, response
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.samples import singular_values
from lmisi.loops.scales import Scales
from lmisi.systems.limit import Band, Limit
from lmisi.systems.plant import Plant

# The two Gramians give the same H2 norm. A loop on which they differ by more is not trusted.
_AGREEMENT = 1e-6
# Eigenvectors whose inverse has larger entries than this would spoil the frequency response.
_MOST_CONDITION = 1e4


class Pieces(NamedTuple):
    """Smooth functions of the controller, the worst of which is a goal's value.

    values:    their values, all positive.
    gradient:  maps one weight for each to the gradient of their weighted sum.
    loop:      the channel that they measure, whose H2 cost then preconditions the descent.
    span:      the relative distance from the limit that counts as ample.
    """

    values: Array
    gradient: Callable[[Array], Array]
    loop: "DifferentiableLoop | None" = None
    span: float = 1.0


class _Spectrum:
    """The factorisations of the closed loop's A, which all of its channels share."""

    def __init__(self, A: Array, discrete: bool) -> None:
        if not np.isfinite(A).all():
            raise np.linalg.LinAlgError("the gain overflowed")
        self.A, self._discrete = A, discrete
        self.grids: dict[tuple[bytes, float, Band | None], Array] = {}

    @cached_property
    def lyapunov(self) -> LyapunovSolver:
        return LyapunovSolver(self.A, self._discrete)

    @cached_property
    def eigen(self) -> tuple[Array, Array, Array]:
        """The poles and the eigenvectors. SciPy's `eig` takes far longer to unpack small ones."""
        real, imaginary, left, right, failed = lapack.dgeev(self.A, lwork=64 * len(self.A))
        if failed:
            raise np.linalg.LinAlgError("the eigenvalues did not converge")
        vectors, pairs = np.array([left, right], complex), np.flatnonzero(imaginary > 0)
        vectors[..., pairs] += 1j * vectors[..., pairs + 1]
        vectors[..., pairs + 1] = vectors[..., pairs].conj()
        return real + 1j * imaginary, vectors[0].conj(), vectors[1]

    @cached_property
    def inverse(self) -> Array | None:
        """The inverse of the matrix of eigenvectors, unless A is nearly defective."""
        with suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(self.eigen[2])
            return inverse if np.abs(inverse).max() < _MOST_CONDITION else None
        return None


class DifferentiableLoop:
    """The loop of an `augmented` plant and a stacked controller. LinAlgError if it is ill posed.

    `memory` carries starting guesses, such as peak frequencies, from one iterate to the next.
    Under a finite `power`, pieces need only serve a soft maximum of that power; see `samples`.
    """

    # Whether the response is known at the frequencies of `grid`, and interpolated between them.
    only_on_grid = False

    def __init__(
        self, plant: Plant, gain: Array, scales: Scales, memory: dict[Any, Any] | None = None
    ) -> None:
        self.gain, self.scales, self.power = gain, scales, math.inf
        self.memory, self.channel = {} if memory is None else memory, Channel()
        self._factors: tuple[Array, Array] | None = None
        if plant.D22.any():
            left = np.linalg.inv(np.eye(len(gain)) - gain @ plant.D22)
            gain = left @ gain
            self._factors = left.T, (np.eye(gain.shape[1]) + plant.D22 @ gain).T
        self._solved, self._reads = gain, gain @ plant.C2
        self.A = plant.A + plant.B2 @ self._reads
        self._spectrum = _Spectrum(self.A, plant.discrete)
        self._connect(plant)

    def _connect(self, plant: Plant) -> None:
        self.plant, noise = plant, self._solved @ plant.D21
        self.B, self.D = plant.B1 + plant.B2 @ noise, plant.D11 + plant.D12 @ noise
        self.C = plant.C1 + plant.D12 @ self._reads

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of the response."""
        return self.D.shape

    def viewed(self, plant: Plant) -> "DifferentiableLoop":
        """Return this loop between other signals: `plant` differs only in its w and z."""
        view = copy.copy(self)
        for name in ("gramians", "_modes", "_ports"):
            vars(view).pop(name, None)
        view._connect(plant)
        return view

    def select(self, channel: Channel) -> "DifferentiableLoop":
        """Return one channel of this loop."""
        if channel == self.channel:
            return self
        view = self.viewed(channel.of(self.plant, self.scales.order))
        view.channel = channel
        return view

    def state_weighted(self) -> "DifferentiableLoop":
        """Return this loop from noise on every state to every state and input."""
        return self.viewed(self.scales.state_weighted(self.plant))

    def chain(self, gradient: Array) -> Array:
        """Turn a gradient with respect to (I − K·D22)⁻¹K into one with respect to K."""
        return gradient if self._factors is None else self._factors[0] @ gradient @ self._factors[1]

    @cached_property
    def margin(self) -> float:
        """The distance of the least stable pole from the boundary; negative if it is unstable."""
        # Where the earlier iterates had an H2 cost, its Schur form gives the poles for free.
        spectrum = self._spectrum
        poles = spectrum.lyapunov.eigenvalues if "h2" in self.memory else spectrum.eigen[0]
        margin = (1 - np.abs(poles) if self.plant.discrete else -poles.real).min()
        return float(margin - 1e-14 * np.abs(self.A).max())  # Less than that is rounding.

    @cached_property
    def gramians(self) -> tuple[Array, Array]:
        """The controllability and the observability Gramian."""
        solver = self._spectrum.lyapunov
        return solver.solve(self.B @ self.B.T), solver.solve_adjoint(self.C.T @ self.C)

    def h2(self) -> Pieces:
        """Return the H2 norm, with the gradient of Levine and Athans (1970)."""
        plant, B, C, D, (P, L) = self.plant, self.B, self.C, self.D, self.gramians
        squares, self.memory["h2"] = (np.vdot(C @ P, C), np.vdot(L @ B, B)), True
        # The larger of the two counts, or descent would seek out the errors of rounding.
        square = max(squares) + (np.vdot(D, D) if plant.discrete else 0)
        rounding = 1e-14 * np.vdot(C, C) * np.trace(P)
        trusted = abs(squares[0] - squares[1]) <= _AGREEMENT * abs(square) + rounding
        value = math.sqrt(max(square, 1e-300)) if trusted else math.inf

        def gradient(weights: Array) -> Array:
            costate = plant.B2.T @ L
            by_state = (costate @ self.A if plant.discrete else costate) + plant.D12.T @ C
            by_noise = costate @ B + (plant.D12.T @ D if plant.discrete else 0)
            half = by_state @ P @ plant.C2.T + by_noise @ plant.D21.T
            return self.chain(half * (weights[0] / value))

        return Pieces(np.array([value]), gradient, self)

    def at(self, point: Any) -> tuple[Array, Array, Array]:
        """Return the response M at a point, or at ∞ for None, and L and R with dM = L·dK·R.

        Points of shape (k, 1, 1) give stacks. A gradient made from these must go through `chain`.
        """
        plant = self.plant
        if point is None:
            return self.D, plant.D12, plant.D21
        if plant.n <= FEW_STATES or self._modes is None:
            return self.through(point * np.eye(plant.n) - self.A)
        (C, B), (B2, C2) = self._modes, self._ports
        weights = 1 / (point - self._spectrum.eigen[0])
        weighted = C * weights
        return self.D + weighted @ B, plant.D12 + weighted @ B2, plant.D21 + C2 * weights @ B

    def through(self, pencil: Array) -> tuple[Array, Array, Array]:
        """Return what `at` does, for this matrix or stack in the place of sI − A."""
        plant, inputs = self.plant, np.hstack([self.B, self.plant.B2])
        solved = np.linalg.solve(pencil, inputs[None] if pencil.ndim > 2 else inputs)
        from_w, from_u = solved[..., : plant.nw], solved[..., plant.nw :]
        return self.D + self.C @ from_w, plant.D12 + self.C @ from_u, plant.D21 + plant.C2 @ from_w

    def response(self, frequencies: Array) -> Array:
        """Return the transfer matrix at each frequency, by the modes if they are distinct."""
        points = boundary(frequencies, float(self.plant.dt))
        if self._modes is None:
            return response(System(self.A, self.B, self.C, self.D), points)
        (left, right), weights = self._modes, 1 / (points[:, None] - self._spectrum.eigen[0])
        weighted = (left * weights[:, None]).reshape(-1, len(right))
        return np.asarray((weighted @ right).reshape(-1, *self.D.shape) + self.D)

    @cached_property
    def _modes(self) -> tuple[Array, Array] | None:
        """C and B in the coordinates of the modes."""
        inverse = self._spectrum.inverse
        return None if inverse is None else (self.C @ self._spectrum.eigen[2], inverse @ self.B)

    @cached_property
    def _ports(self) -> tuple[Array, Array]:
        """B2 and C2 in the coordinates of the modes."""
        return self._spectrum.inverse @ self.plant.B2, self.plant.C2 @ self._spectrum.eigen[2]

    def grid(self, limit: Limit, band: Band | None) -> Array:
        """Return frequencies that bracket the peaks. Limits of the same shape share them."""
        if (key := (limit.roots.tobytes(), limit.dt, band)) not in (grids := self._spectrum.grids):
            grids[key] = Sweep(self.poles, float(self.plant.dt), limit, band).grid(6)
        return grids[key]

    def peaks(self, limit: Limit, band: Band | None) -> Pieces:
        """Return the singular values over a limit, at the high local peaks in a band or near."""
        return Pieces(*singular_values(self, limit, band), self)

    @property
    def poles(self) -> Array:
        return self._spectrum.eigen[0]

    def pole_gradient(self, weights: Array) -> Array:
        """Return the gradient of a function whose change is Re Σ weights·d(poles)."""
        _, left, right = self._spectrum.eigen
        used = np.flatnonzero(weights)
        left, right = left[:, used], right[:, used]
        alignment = np.sum(left * right, axis=0)
        # A defective pole has no derivative. It is one that no gain moves, or a passing one.
        scale = np.where(np.abs(alignment) > 1e-14, weights[used] / alignment, 0)
        return self.chain(((self.plant.B2.T @ left * scale) @ (self.plant.C2 @ right).T).real)

    def margins(self) -> Pieces:
        """Return each pole's distance from instability."""
        poles, discrete = self.poles, self.plant.discrete
        outward = np.exp(-1j * np.angle(poles)) if discrete else 1
        margins = 1 - np.abs(poles) if discrete else -poles.real
        return Pieces(margins, lambda weights: self.pole_gradient(-weights * outward))

    def curvature(self, damping: float) -> tuple[Array, Array]:
        """Return R and Y such that ΔK ↦ R·ΔK·Y leads the Hessian of log(H2 norm), in the scales.

        With no pattern, a step in this metric is one of Kleinman's iteration for the Riccati
        equation. Both are positive definite, and `damping` pulls them to their diagonals.
        """
        plant, (P, L), scales = self.plant, self.gramians, self.scales
        weight, felt = plant.D12.T @ plant.D12, plant.B2.T @ L @ plant.B2
        covariance, noise = plant.C2 @ P @ plant.C2.T, plant.D21 @ plant.D21.T
        square = np.vdot(self.C @ P, self.C)
        if plant.discrete:
            R, Y, square = weight + felt, covariance + noise, square + np.vdot(self.D, self.D)
        else:
            # An input that costs nothing directly still costs through the states that it moves.
            share = np.where(np.diag(weight) > 0, 0.03, 1)
            R = weight + felt * np.outer(share, share) / scales.rate
            Y = covariance + noise * scales.rate
        R = R * np.outer(scales.inputs, scales.inputs) / (square if square > 0 else 1)
        return _damped(R, damping), _damped(Y * np.outer(scales.outputs, scales.outputs), damping)


def _damped(matrix: Array, damping: float) -> Array:
    diagonal = np.diag(matrix).clip(0)
    floor = 4 * np.median(diagonal) * damping + 1e-14 * diagonal.max() or 1.0
    return np.asarray(matrix + np.diag(damping * diagonal + floor))
