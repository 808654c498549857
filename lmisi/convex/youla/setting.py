"""A design problem in scaled units, with everything that does not depend on the basis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.convex.youla.basis import native, s_plane
from lmisi.convex.youla.modes import split_modes
from lmisi.convex.youla.units import Units
from lmisi.linalg.response import response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.patterns.restriction import Restriction
from lmisi.systems.plant import Plant, channel

# Couplings below this share of a measurement's whole response count as none.
NEGLIGIBLE = 1e-11
_UNDAMPED = 1e-6
_GENERIC_POINTS = np.array([0.13 * np.exp(0.7j), 0.9 * np.exp(1.3j), 4.7 * np.exp(1.1j)])


@dataclass(frozen=True, eq=False)
class Goal:
    """A norm of some channels of the closed loop: the objective, or held below `limit`."""

    norm: str
    rows: Array | slice
    columns: Array | slice
    limit: float | None = None


@dataclass(frozen=True, eq=False)
class Setting:
    """The scaled problem. goals[0] is the objective; `rate` is the least decay rate."""

    plant: Plant
    units: Units
    restriction: Restriction
    Gamma: System | None
    goals: tuple[Goal, ...]
    rate: float = 0.0
    wary: bool = True  # whether a stable mode must move if it is all but undamped

    @property
    def is_least_squares(self) -> bool:
        return len(self.goals) == 1 and self.goals[0].norm == "h2"

    @cached_property
    def parts(self) -> tuple[System, System]:
        """G as the sum of the modes that must move and those that may stay."""
        rate = max(self.rate, self.wary * _UNDAMPED * self.units.pace)
        return split_modes(channel(self.plant), rate, self.wary)

    @cached_property
    def kept_poles(self) -> Array:
        return s_plane(_poles(self.parts[1]), self.plant.discrete)

    @cached_property
    def moved_poles(self) -> Array:
        return s_plane(_poles(self.parts[0]), self.plant.discrete)

    @cached_property
    def undamped_frequencies(self) -> Array:
        """Where the plant's response is infinite, or nearly."""
        poles = self.moved_poles
        return np.abs(poles.imag[np.abs(poles.real) < 1e-2 * np.abs(poles.imag)])

    @cached_property
    def forbidden(self) -> Array:
        """The entries of [YΓ; XΓ] that must vanish."""
        return ~np.vstack([np.asarray(P, bool) for P in (self.restriction.T, self.restriction.R)])

    @cached_property
    def first_taps(self) -> Array:
        """How many early taps of each other entry of [YΓ; XΓ] must vanish."""
        if self.restriction.T_delays is None or self.restriction.R_delays is None:
            return np.zeros(self.forbidden.shape, int)
        delays = np.vstack([self.restriction.T_delays, self.restriction.R_delays])
        return np.where(np.isfinite(delays), delays, 0).astype(int)

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of the entries of Y that can be non-zero, column by column."""
        T = ~self.forbidden[: self.plant.m]
        free = (
            self._freedom[0] if self.Gamma is None else T @ self._inverse_gamma_pattern(self.Gamma)
        )
        columns, rows = np.nonzero(free.T)
        return rows, columns

    @property
    def _generic_points(self) -> Array:
        return native(self.units.pace * _GENERIC_POINTS, self.plant.discrete)

    @property
    def free_functions(self) -> int | None:
        """The number of independent scalar functions in Y; not known where Γ is not I."""
        return self._freedom[1] if self.Gamma is None else None

    @cached_property
    def _freedom(self) -> tuple[Array, int]:
        """The entries that (GY)[j, k] = 0 does not force to zero, and how many are independent."""
        T = ~self.forbidden[: self.plant.m]
        G = unit_rows(response(channel(self.plant), self._generic_points))
        free, count = T.copy(), int(T.sum())
        for k, off in enumerate(self.forbidden[self.plant.m :].T):
            if off.any() and T[:, k].any():
                _, sizes, directions = np.linalg.svd(G[:, off][:, :, T[:, k]])
                rank = (sizes > NEGLIGIBLE).sum(axis=1).max()
                shares = np.abs(directions[:, rank:]).max(axis=(0, 1), initial=0)
                free[T[:, k], k] = shares > 1e-13
                count -= int(rank)
        return free, count

    def _inverse_gamma_pattern(self, Gamma: System) -> Array:
        inverse = np.linalg.inv(response(Gamma, self._generic_points))
        return np.asarray(np.abs(unit_rows(inverse)).max(axis=0) > 1e-13)

    def is_contradictory(self) -> bool:
        """Whether even at one frequency no Ŷ = YΓ on T puts XΓ = Γ + GŶ on R."""
        if self.Gamma is None:
            return False
        point, m = complex(self._generic_points[1]), self.plant.m
        G, Gamma = channel(self.plant).at(point), self.Gamma.at(point)
        for column, forbidden in zip(Gamma.T, self.forbidden.T, strict=True):
            matrix, side = G[forbidden[m:]][:, ~forbidden[:m]], column[forbidden[m:]]
            reached = matrix @ np.linalg.lstsq(matrix, side, rcond=None)[0] if matrix.size else 0
            if np.linalg.norm(side - reached) > 1e-6 * np.linalg.norm(column):
                return True
        return False


def is_invertible(system: System) -> bool:
    """Whether a square transfer matrix has full rank at almost every point, in any units."""
    poles = s_plane(_poles(system), system.discrete)
    pace = float(np.median(np.abs(poles))) if poles.any() else 1.0
    points = native((pace or 1.0) * _GENERIC_POINTS, system.discrete)
    values = response(balanced(system), points)
    for _ in range(4):
        lengths = np.linalg.norm(values, axis=2, keepdims=True)
        values = (values / np.where(lengths > 0, lengths, 1)).swapaxes(1, 2)
    return bool(np.linalg.svd(values, compute_uv=False)[:, -1].max() > 1e-12)


def unit_rows(matrices: Array) -> Array:
    """Scale each row of a stack of matrices to length 1, unless it is zero but for rounding."""
    lengths = np.linalg.norm(matrices, axis=-1, keepdims=True)
    floor = 1e-14 * lengths.max(axis=-2, keepdims=True)
    return matrices / np.where(lengths > floor, lengths, np.inf)


def _poles(system: System) -> Array:
    return la.eigvals(system.A) if system.order else np.zeros(0, complex)
