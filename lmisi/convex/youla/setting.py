"""A design problem in scaled units, with everything that does not depend on the basis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmisi.arguments import Array
from lmisi.centralised.units import Units
from lmisi.linalg.modes import split_modes
from lmisi.linalg.response import bilinear_poles, from_bilinear, response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Problem
from lmisi.systems.plant import Plant, channel

# Couplings below this share of a measurement's whole response count as none.
NEGLIGIBLE = 1e-11
# A stable mode is marginal if it decays more slowly than this share of the bandwidth.
_MARGINAL = 1e-6
# A rank that holds at these unrelated points of the s-plane is taken to hold almost everywhere.
_GENERIC_POINTS = np.array([0.13 * np.exp(0.7j), 0.9 * np.exp(1.3j), 4.7 * np.exp(1.1j)])


@dataclass(frozen=True, eq=False)
class ChannelNorm:
    """A norm of some channels of the closed loop: the objective, or held below `limit`."""

    norm: str
    rows: Array | slice
    columns: Array | slice
    limit: float | None = None


@dataclass(frozen=True, eq=False)
class Setting:
    """The scaled problem. goals[0] is the objective; `rate` is the least decay rate.

    `terms` and `pole`, a point of the s-plane, are the user's basis. None leaves the choice.
    No controller costs less than `lower_bound`, and one that costs more than `to_beat` is useless.
    """

    problem: Problem
    plant: Plant
    units: Units
    restriction: Restriction
    Gamma: System | None
    goals: tuple[ChannelNorm, ...]
    terms: int | None
    pole: complex | None
    rate: float = 0.0
    marginal: bool = True  # whether a stable mode that is all but undamped must move
    lower_bound: float = 0.0
    to_beat: float = np.inf
    lossless: bool = False  # whether the restriction holds every stabilising controller on S

    @property
    def is_least_squares(self) -> bool:
        return len(self.goals) == 1 and self.goals[0].norm == "h2"

    @cached_property
    def parts(self) -> tuple[System, System]:
        """G as the sum of the modes that must move and those that may stay."""
        rate = max(self.rate, self.marginal * _MARGINAL * self.units.bandwidth)
        return split_modes(channel(self.plant), rate, self.marginal)

    @cached_property
    def kept_poles(self) -> Array:
        return bilinear_poles(self.parts[1])

    @cached_property
    def moved_poles(self) -> Array:
        return bilinear_poles(self.parts[0])

    @cached_property
    def undamped_frequencies(self) -> Array:
        """Where the plant's response is infinite, or nearly."""
        poles = self.moved_poles
        return np.abs(poles.imag[np.abs(poles.real) < 1e-2 * np.abs(poles.imag)])

    @cached_property
    def delays(self) -> Array:
        """The delay of each entry of [YΓ; XΓ]: 0 where it is free, and inf where it must vanish."""
        return np.vstack(self.restriction.delays)

    @cached_property
    def forbidden(self) -> Array:
        return np.isinf(self.delays)

    @cached_property
    def first_taps(self) -> Array:
        """How many early taps of each entry that is not forbidden must vanish."""
        return np.where(self.forbidden, 0, self.delays).astype(int)

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of the entries of Y that can be non-zero, column by column."""
        T = ~self.forbidden[: self.plant.m]
        if self.Gamma is None:
            free = self._freedom[0]
        else:
            inverse = np.linalg.inv(response(self.Gamma, self._generic_points))
            free = T @ (np.abs(_unit_rows(inverse)).max(axis=0) > 1e-13)
        columns, rows = np.nonzero(free.T)
        return rows, columns

    @property
    def _generic_points(self) -> Array:
        return from_bilinear(self.units.bandwidth * _GENERIC_POINTS, self.plant.discrete)

    @property
    def free_functions(self) -> int | None:
        """The number of independent scalar functions in Y; not known where Γ is not I."""
        return self._freedom[1] if self.Gamma is None else None

    @cached_property
    def _freedom(self) -> tuple[Array, int]:
        """The entries that (GY)[j, k] = 0 does not force to zero, and how many are independent."""
        T = ~self.forbidden[: self.plant.m]
        G = _unit_rows(response(channel(self.plant), self._generic_points))
        free, count = T.copy(), int(T.sum())
        for k, off in enumerate(self.forbidden[self.plant.m :].T):
            if off.any() and T[:, k].any():
                _, sizes, directions = np.linalg.svd(G[:, off][:, :, T[:, k]])
                rank = (sizes > NEGLIGIBLE).sum(axis=1).max()
                shares = np.abs(directions[:, rank:]).max(axis=(0, 1), initial=0)
                free[T[:, k], k] = shares > 1e-13
                count -= int(rank)
        return free, count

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
    poles = bilinear_poles(system)
    bandwidth = float(np.median(np.abs(poles))) if poles.any() else 1.0
    points = from_bilinear((bandwidth or 1.0) * _GENERIC_POINTS, system.discrete)
    values = response(balanced(system), points)
    for _ in range(4):
        lengths = np.linalg.norm(values, axis=2, keepdims=True)
        values = (values / np.where(lengths > 0, lengths, 1)).swapaxes(1, 2)
    return bool(np.linalg.svd(values, compute_uv=False)[:, -1].max() > 1e-12)


def _unit_rows(matrices: Array) -> Array:
    """Scale each row of a stack of matrices to length 1, unless it is zero but for rounding."""
    lengths = np.linalg.norm(matrices, axis=-1, keepdims=True)
    floor = 1e-14 * lengths.max(axis=-2, keepdims=True)
    return matrices / np.where(lengths > floor, lengths, np.inf)
