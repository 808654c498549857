"""Closing the loop u = K y, and the stable loop as the judge measures it."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array, dense
from lmisi.errors import SolverFailure
from lmisi.linalg.h2 import stable_h2
from lmisi.linalg.norms import stable_peak
from lmisi.linalg.response import response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.stability import is_stable, poles
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.delayed import Delayed
from lmisi.loops.peaks import Sweep, boundary
from lmisi.systems.dead_time import FIRST_ORDER, MAX_ORDER
from lmisi.systems.limit import Band, Limit
from lmisi.systems.matrices import split
from lmisi.systems.plant import Plant, at_order, dense_plant, derive, whole

# A feedthrough this small against the terms that cancel in it is zero but for rounding.
_CANCELLATION = 1e-11
# An approximation with more states than this is not doubled again, to keep the judge quick.
_APPROXIMATION_STATES = 300


class IllPosedLoop(SolverFailure):
    """I − D22·K is singular, so the loop's equations have no unique solution."""


@dataclass(frozen=True, eq=False)
class VerifiedLoop:
    """A loop that is internally stable. It is measured thoroughly, and apart from any tuning."""

    plant: Plant
    K: System
    system: System

    @cached_property
    def poles(self) -> Array:
        return poles(self.system.A)

    def select(self, channel: Channel) -> System:
        """Return one channel as a system."""
        if channel.source == "w" and channel.target == "z":
            return self.system.select(channel.rows, channel.columns)
        return closed_loop(channel.of(dense_plant(self.plant)), self.K)

    def norm(self, kind: str, channel: Channel) -> float:
        """Return the "h2" or "hinf" norm of a channel."""
        system = self.select(channel)
        return stable_h2(system) if kind == "h2" else stable_peak(system)[0]

    def response(self, channel: Channel, frequencies: Array) -> Array:
        """Return a channel's transfer matrix at each frequency, in rad per unit of time."""
        if channel not in self._balanced:
            self._balanced[channel] = balanced(self.select(channel))
        return response(self._balanced[channel], boundary(frequencies, float(self.plant.dt)))

    @cached_property
    def _balanced(self) -> dict[Channel, System]:
        return {}

    def refined(self, channel: Channel, grid: Array) -> Array:
        """Return a grid that resolves a channel's response, given one that resolves its poles."""
        return grid

    def peak(self, channel: Channel, limit: Limit, band: Band | None) -> float:
        """Return the least upper bound, within a band, of a channel's gain over a limit."""
        if limit == Limit((1.0,)) and band is None:
            return self.norm("hinf", channel)
        return Sweep(self.poles, float(self.plant.dt), limit, band).supremum(
            lambda frequencies: np.linalg.norm(self.response(channel, frequencies), 2, axis=(1, 2)),
            self.select(channel),
        )


@dataclass(frozen=True, eq=False)
class DelayedLoop(VerifiedLoop):
    """A stable loop with exact dead times. Its `system` is a close rational approximation."""

    @cached_property
    def poles(self) -> Array:
        """The approximation's poles. They are the true ones in its band, and at the far right."""
        for plant in _approximations(self.plant):
            values = poles(closed_loop(plant, self.K).A)
            if _delayed(plant, self.K).has_same_unstable_poles(0.9999 * values.real.max()):
                break
        return values

    def norm(self, kind: str, channel: Channel) -> float:
        if kind == "hinf":
            return self.peak(channel, Limit((1.0,)), None)
        system, exact = self.select(channel), _delayed(self.plant, self.K, channel)
        value = stable_h2(system)
        return value if value == math.inf else math.sqrt(value**2 + exact.h2_correction(system))

    def response(self, channel: Channel, frequencies: Array) -> Array:
        exact = self._exact(channel)
        high = frequencies > exact.low
        low = super().response(channel, frequencies[~high])
        values = np.empty((len(frequencies), *low.shape[1:]), complex)
        values[~high], values[high] = low, exact.response(frequencies[high])
        return values

    @cached_property
    def _exact(self) -> Callable[[Channel], Delayed]:
        return cache(partial(_delayed, self.plant, self.K))

    def refined(self, channel: Channel, grid: Array) -> Array:
        return self._exact(channel).ripple(grid)

    def peak(self, channel: Channel, limit: Limit, band: Band | None) -> float:
        sweep, smooth = Sweep(poles(self.system.A), 0, limit, band), super().response
        # Growth without bound is read off the last frequencies, where ripple would mislead.
        last = sweep.ends[1] / 4 if band is None or band[1] == math.inf else math.inf

        def gains(frequencies: Array) -> Array:
            values = (smooth if frequencies.min() > last else self.response)(channel, frequencies)
            return np.linalg.norm(values, 2, axis=(1, 2))

        grid = self.refined(channel, sweep.grid(per_decade=24))
        return sweep.supremum(gains, self.select(channel), grid)


def verified_loop(plant: Plant, K: System) -> VerifiedLoop | None:
    """Return the loop for the judge, or None unless it is well posed and internally stable."""
    if not plant.dead_time:
        system = stable_loop(plant, K)
        return None if system is None else VerifiedLoop(plant, K, system)
    with suppress(IllPosedLoop):
        for closer in _approximations(plant):
            if (system := stable_loop(closer, K)) is not None:
                stable = _delayed(closer, K).has_same_unstable_poles()
                return DelayedLoop(closer, K, system) if stable else None
    return None


def _approximations(plant: Plant) -> Iterator[Plant]:
    """Yield ever closer approximations of a plant with dead time, as far as they stay small."""
    order = max(2 * FIRST_ORDER, plant.dead_time.order if plant.dead_time else 0)
    yield (plant := at_order(plant, order))
    while order < MAX_ORDER and plant.n < _APPROXIMATION_STATES:
        yield (plant := at_order(plant, order := 2 * order))


def _delayed(plant: Plant, K: System, channel: Channel | None = None) -> Delayed:
    """Close the controller around a channel of the exact model, and leave the delays open."""
    assert plant.dead_time
    m, p, ports = plant.m, plant.p, len(plant.dead_time.times)
    exact = derive(plant, **split(plant.dead_time.system, plant.nz, plant.nw))
    exact = exact if channel is None else channel.of(exact, ports)
    nz, nw = exact.D11.shape
    ports_first = whole(exact).select(
        np.r_[:nz, nz + p : nz + p + ports, nz : nz + p],
        np.r_[:nw, nw + m : nw + m + ports, nw : nw + m],
    )
    opened = derive(exact, **split(ports_first, nz + ports, nw + ports))
    return Delayed(balanced(closed_loop(opened, K)), plant.dead_time)


def closed_loop(plant: Plant, K: Any) -> System:
    """Return the loop from w to z under u = K y. The plant's states come first."""
    return _close(plant, K)[0]


def stable_loop(plant: Plant, K: Any) -> System | None:
    """Return the closed loop, or None unless it is well posed and internally stable."""
    try:
        loop, terms = _close(plant, K)
    except IllPosedLoop:
        return None
    return loop if is_stable(loop.A, loop.discrete, terms) else None


def stacked(K: System) -> Array:
    """Return a controller as the gain [D, C; B, A] from [y; its state] to [u; its update]."""
    return np.block([[dense(K.D), K.C], [K.B, K.A]])


def unstacked(gain: Array, order: int, dt: float) -> System:
    """Return the controller with `order` states that `stacked` turns into this gain."""
    m, p = gain.shape[0] - order, gain.shape[1] - order
    return System(gain[m:, p:], gain[m:, :p], gain[:m, p:], gain[:m, :p], dt)


def augmented(plant: Plant, order: int) -> Plant:
    """Return the plant on which a stacked controller with `order` states is a static gain."""
    if not order:
        return plant
    below, beside = ((0, order), (0, 0)), ((0, 0), (0, order))
    return derive(
        plant,
        A=np.pad(plant.A, (0, order)),
        B1=np.pad(plant.B1, below),
        B2=la.block_diag(plant.B2, np.eye(order)),
        C1=np.pad(plant.C1, beside),
        C2=la.block_diag(plant.C2, np.eye(order)),
        D12=np.pad(plant.D12, beside),
        D21=np.pad(plant.D21, below),
        D22=np.pad(plant.D22, (0, order)),
    )


def _close(plant: Plant, K: Any) -> tuple[System, Array]:
    """Return the loop, and the sizes of the terms in each entry of its A."""
    K = K if isinstance(K, System) else System.gain(K)
    P, gain = augmented(dense_plant(plant), K.order), stacked(K)
    if P.D22.any():
        coupling = P.D22[: plant.p] @ gain
        own = coupling[:, : plant.p]
        if np.abs(1 - np.linalg.eigvals(own)).min() < 1e-12:
            raise IllPosedLoop("the loop is not well posed: I − D22·K is singular")
        gain = gain + gain[:, : plant.p] @ np.linalg.solve(np.eye(plant.p) - own, coupling)
    reads, noise = gain @ P.C2, gain @ P.D21
    D = P.D11 + P.D12 @ noise
    if D.any():
        D[np.abs(D) <= _CANCELLATION * (np.abs(P.D12) @ np.abs(gain) @ np.abs(P.D21))] = 0
    terms = np.abs(P.A) + np.abs(P.B2) @ np.abs(gain) @ np.abs(P.C2)
    return System(P.A + P.B2 @ reads, P.B1 + P.B2 @ noise, P.C1 + P.D12 @ reads, D, P.dt), terms
