"""A system with exact delays, and bounds on how it changes near a point of the s-plane.

A delayed signal counts as a state: where an ordinary state is its drive over s, this one is its
drive times E = exp(−sθ). The poles are the zeros of det Δ, with Δ = diag(s or 1) − diag(1 or E)·A.

Near a centre c, s differs from c and each E from its value there by no more than a radius. These
differences δ are a feedback around the system at c. Where the nonnegative matrix of that loop's
gains has a spectral radius below 1, Δ is regular, and a Neumann series bounds the response. A
delay that turns by over a radian gets the whole disc around 0, so its ripple need not be followed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.errors import SolverFailure
from lmisi.linalg.realisation import triangular
from lmisi.linalg.scaling import balanced, column_norms
from lmisi.linalg.stability import paths, poles
from lmisi.linalg.system import System
from lmisi.systems.dead_time import DeadTime

# A stack of matrices has at most this many entries, which keeps it within a few megabytes.
_BATCH_ENTRIES = 200_000
# Modes whose speeds differ by this factor are decoupled, at frequencies below the faster.
_GAP = 10
# A proof is given up after this many operations, or intervals if that is more: a few seconds.
_MOST_OPERATIONS, _MOST_INTERVALS = 1e9, 10_000


class Undecided(SolverFailure):
    """A proof about a loop with delays did not settle."""


class Discs(NamedTuple):
    """For each centre and state: E at the centre of its disc, dδ/ds, and bounds on δ.

    `radii` bound δ, and `rest` bounds what δ has beyond its linear term.
    """

    factors: Array
    slopes: Array
    radii: Array
    rest: Array


class Enclosure(NamedTuple):
    """On each interval the response is value + t·slope for a t in [−1, 1], within ±`error`."""

    value: Array
    slope: Array
    error: Array


@dataclass(frozen=True, eq=False)
class DelaySystem:
    """A system whose states with `lags` above 0 are signals after a delay of that length."""

    system: System
    lags: Array

    @classmethod
    def of(cls, model: DeadTime) -> "DelaySystem":
        G, k = model.system, len(model.times)
        whole = np.block([[G.A, G.B], [G.C, G.D]])
        rows, columns = (
            np.r_[: G.order, size - k : size, G.order : size - k] for size in whole.shape
        )
        return cls(_split(whole[rows][:, columns], G.order + k), np.pad(model.times, (G.order, 0)))

    @property
    def opened(self) -> System:
        """The rational system in which the delays are cut. Their ports come last."""
        G, n = self.system, self.system.order
        whole = np.block([[G.A, G.B], [G.C, G.D]])
        states, ports = np.flatnonzero(self.lags == 0), np.flatnonzero(self.lags)
        rows, columns = (np.r_[states, n:size, ports] for size in whole.shape)
        return _split(whole[rows][:, columns], len(states))

    @property
    def dead_time(self) -> DeadTime:
        return DeadTime(self.opened, tuple(self.lags[self.lags > 0].tolist()))

    @cached_property
    def longest(self) -> float:
        return float(self.lags.max(initial=0))

    def conditioned(self) -> "DelaySystem":
        """Return the system in balanced Schur coordinates, where bounds by entries are close."""
        model = replace(self, system=balanced(self.system)).dead_time
        if model.system.order:
            model = replace(model, system=triangular(model.system))
        return DelaySystem.of(model)

    def merged(self) -> "DelaySystem":
        """Join equal delays whose outputs act alike, so that signals can cancel before them."""
        model = self
        for time in np.unique(self.lags[self.lags > 0]):
            G, group = model.system, np.flatnonzero(model.lags == time)
            effects = np.vstack([G.A, G.C])[:, group]
            _, R, order = la.qr(effects / column_norms(effects), mode="economic", pivoting=True)
            kept, spare = np.split(group[order], [max(1, np.sum(np.abs(np.diag(R)) > 1e-13))])
            if spare.size:
                columns, drives = np.vstack([G.A, G.C]), np.hstack([G.A, G.B])
                drives[kept] += la.lstsq(columns[:, kept], columns[:, spare])[0] @ drives[spare]
                joined = replace(G, A=drives[:, : G.order], B=drives[:, G.order :])
                model = replace(model, system=joined).part(np.delete(np.arange(G.order), spare))
        return model

    def near(self, frequencies: Array) -> "DelaySystem":
        """Return a stack of `conditioned` systems, each in coordinates that suit one frequency.

        Well below a fast mode, its state and the slow ones can hold large terms that cancel, which
        a bound by entries does not see. So those modes are decoupled from the slower ones.
        """
        speeds, forms = self._forms
        k = np.sum(frequencies[:, None] < speeds, axis=1)
        A, B, C = (part[k] for part in forms)
        return replace(self, system=System(A, B, C, self.system.D))

    @cached_property
    def _forms(self) -> tuple[Array, list[Array]]:
        """The speeds above each wide gap among the modes, falling, and A, B, C after each split."""
        states = np.ix_(*[self.lags == 0] * 2)
        A, forms = self.system.A[states], [(self.system.A, self.system.B, self.system.C)]
        speeds = np.sort(np.abs(poles(A)))[::-1]
        speeds = speeds.clip(1e-7 * speeds.max(initial=0))
        speeds = speeds[:-1][speeds[:-1] > _GAP * speeds[1:]]
        for speed in speeds:
            A, B, C = forms[-1]
            V, apart = np.eye(len(A)), np.zeros_like(A, bool)
            V[states], apart[states] = _decoupling(A[states], speed / 2)
            inverse = np.linalg.inv(V)
            forms.append((inverse @ A @ V * ~apart, inverse @ B, C @ V))
        return speeds, [np.array(part) for part in zip(*forms, strict=True)]

    def part(self, states: Array) -> "DelaySystem":
        """Keep only some states."""
        return DelaySystem(self.system.on_states(states), self.lags[states])

    def batches(self, count: int) -> list[Array]:
        """Split the indices of this many points into batches of bounded memory."""
        size = (self.system.order + max(self.system.D.shape)) ** 2
        return np.array_split(np.arange(count), max(1, min(count, count * size // _BATCH_ENTRIES)))

    def factors(self, points: Array) -> Array:
        """Return E for each point and state, or 1 for an ordinary state."""
        return np.asarray(np.exp(-points[:, None] * self.lags))

    def pencils(self, points: Array, factors: Array) -> Array:
        pencils, k = -factors[:, :, None] * self.system.A, np.arange(len(self.lags))
        pencils[:, k, k] += np.where(self.lags > 0, 1, points[:, None])
        return np.asarray(pencils)

    def at(self, points: Array, phases_at: Array | None = None) -> Array:
        """Return the transfer matrix at each point, with the delays at other points if given."""
        G, values = self.system, np.empty((len(points), *self.system.D.shape), complex)
        for k in self.batches(len(points)):
            factors = self.factors((points if phases_at is None else phases_at)[k])
            states = np.linalg.solve(self.pencils(points[k], factors), factors[:, :, None] * G.B)
            values[k] = G.C @ states + G.D
        return values

    def discs(self, centres: Array, radii: Array, leftmost: Array) -> Discs:
        """Return discs that hold s and each E, for all s within a radius and right of a line."""
        late, turns = self.lags > 0, radii[:, None] * self.lags
        largest, followed = self.factors(leftmost), turns <= 1
        factors = np.where(followed, self.factors(centres), 0)
        return Discs(
            factors,
            np.where(late, -self.lags * factors, -1),
            np.where(late, np.minimum(turns, 1) * largest, radii[:, None]),
            np.where(followed, turns**2 / 2, 1) * largest,
        )

    def seen(self, states: Array) -> Array:
        """Return what δ multiplies: an ordinary state itself, and the drive of a delayed one."""
        late, seen = self.lags > 0, states.copy()
        seen[:, late] = self.system.A[..., late, :] @ states
        return seen

    def enclosure(self, low: Array, high: Array) -> Enclosure:
        """Bound the response on intervals of frequency. The error is inf where one is too wide."""
        model, centres, radii = self.near(high), 0.5j * (low + high), (high - low) / 2
        G = model.system
        discs = self.discs(centres, radii, np.zeros(len(low)))
        inverse = np.linalg.inv(model.pencils(centres, discs.factors))
        states = inverse @ (discs.factors[:, :, None] * G.B)
        left, right = G.C @ inverse, model.seen(states) + (self.lags > 0)[:, None] * G.B
        slope = left @ ((1j * radii[:, None] * discs.slopes)[:, :, None] * right)
        loop, right = np.abs(model.seen(inverse)) * discs.radii[:, None], np.abs(right)
        regular, higher = neumann(loop, loop @ right)
        error = np.abs(left) @ (discs.rest[:, :, None] * right + discs.radii[:, :, None] * higher)
        return Enclosure(G.C @ states + G.D, slope, np.where(regular[:, None, None], error, np.inf))

    def around(self, frequency: float) -> tuple[Array, Array]:
        """Return an interval around a high frequency, on which no delay is followed."""
        reach = 2 / self.lags[self.lags > 0].min(initial=np.inf)
        return np.array([frequency - reach]), np.array([frequency + reach])

    def cover(
        self, knots: Array, settle: Callable[[Array, Array], Array], what: str, effort: float = 1
    ) -> None:
        """Divide the intervals between knots until `settle(low, high)` is true of each."""
        left = effort * max(_MOST_INTERVALS, _MOST_OPERATIONS / (len(self.lags) ** 3 + 5000))
        low, high = knots[:-1], knots[1:]
        while len(low):
            if (left := left - len(low)) < 0:
                raise Undecided(
                    f"{what} could not be proven with the exact delays, near the frequency "
                    f"{np.median(low):.3g}; make the loop roll off sooner, or add a margin"
                )
            done = np.concatenate([settle(low[k], high[k]) for k in self.batches(len(low))])
            low, high = low[~done], high[~done]
            # While a round costs mostly overhead, finer parts save rounds.
            parts = 4 if len(low) * len(self.lags) ** 2 < 5000 else 2
            edges = np.linspace(low, high, parts + 1, axis=1)
            low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()


def neumann(loop: Array, drive: Array) -> tuple[Array, Array]:
    """Return which nonnegative matrices P have a spectral radius below 1, and (I − P)⁻¹·drive.

    They are those for which (I − P)·x = 1 has a positive solution (Berman and Plemmons, 1994).
    """
    count, size = loop.shape[:2]
    possible = np.all(np.diagonal(loop, axis1=1, axis2=2) < 1, axis=1)
    possible &= np.isfinite(loop).all(axis=(1, 2))
    # The shift keeps a radius of exactly 1, as that of a unit gain, from being singular.
    matrices = (1 - 1e-12) * np.eye(size) - np.where(possible[:, None, None], loop, 0)
    solved = np.linalg.solve(matrices, np.concatenate([np.ones((count, size, 1)), drive], axis=2))
    return possible & np.all(solved[:, :, 0] > 0, axis=1), np.abs(solved[:, :, 1:])


def is_contraction(loop: Array) -> Array:
    return neumann(loop, loop[:, :, :0])[0]


def octaves(low: float, high: float) -> Array:
    """Return knots from low to high, each about twice the last."""
    return np.geomspace(low, high, 2 + int(np.log2(high / low)))


def _decoupling(A: Array, speed: float) -> tuple[Array, Array]:
    """Return a basis that splits a triangular A at a speed, and the entries that then vanish."""
    T, U, k = la.schur(A, sort=lambda real, imaginary: math.hypot(real, imaginary) > speed)
    X = la.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:])
    projector = U[:, :k] @ np.hstack([np.eye(k), X]) @ U.T * paths(A)
    fast = np.diag(projector) > 0.5
    return np.where(fast, projector, np.eye(len(A)) - projector), fast[:, None] != fast


def _split(whole: Array, n: int) -> System:
    return System(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])
