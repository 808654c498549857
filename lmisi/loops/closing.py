"""Closing the loop u = K y, and the stable loop as the judge measures it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array, as_matrix, dense, shape_text
from lmisi.errors import InputError, SolverFailure
from lmisi.linalg.h2 import stable_h2
from lmisi.linalg.norms import stable_peak
from lmisi.linalg.response import response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.stability import is_stable, poles
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.peaks import Sweep, boundary
from lmisi.systems.convert import as_system, is_system
from lmisi.systems.limit import Band, Limit
from lmisi.systems.plant import Plant, dense_plant, derive

# A feedthrough this small against the terms that cancel in it is zero but for rounding.
_CANCELLATION = 1e-11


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

    def peak(self, channel: Channel, limit: Limit, band: Band | None) -> float:
        """Return the least upper bound, within a band, of a channel's gain over a limit."""
        if limit == Limit((1.0,)) and band is None:
            return self.norm("hinf", channel)
        return Sweep(self.poles, float(self.plant.dt), limit, band).supremum(
            lambda frequencies: np.linalg.norm(self.response(channel, frequencies), 2, axis=(1, 2)),
            self.select(channel),
        )


def verified_loop(plant: Plant, K: System) -> VerifiedLoop | None:
    """Return the loop for the judge, or None unless it is well posed and internally stable."""
    system = stable_loop(plant, K)
    return None if system is None else VerifiedLoop(plant, K, system)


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


def as_controller(name: str, K: Any, plant: Plant) -> System:
    """Return a user's gain or system as a System that fits the plant."""
    if is_system(K):
        controller = as_system(name, K, plant.dt)
    else:
        gain = as_matrix(name, K, sparse=plant.sparse, column=plant.p == 1)
        controller = System.gain(gain, plant.dt)
    if controller.D.shape != (plant.m, plant.p):
        raise InputError(
            f"{name} must be {plant.m}×{plant.p} (inputs × measurements), "
            f"not {shape_text(controller.D.shape)}"
        )
    return controller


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
