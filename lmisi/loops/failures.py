"""The controller and the loop after the loss of one link, input or measurement."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmisi.arguments import Array, dense
from lmisi.linalg.realisation import minimal
from lmisi.linalg.stability import paths
from lmisi.linalg.system import System
from lmisi.loops.closing import unstacked
from lmisi.loops.delays.controller import exact_controller, with_delays
from lmisi.loops.delays.model import DelaySystem
from lmisi.loops.delays.tuned import DelayLoop
from lmisi.loops.differentiable import DifferentiableLoop
from lmisi.systems.improper import Improper
from lmisi.systems.plant import Plant
from lmisi.systems.relative_gains import relative_gains

# In tuning, every pole of a failed controller moves left by this fraction of the plant's typical
# frequency. So an integrator that the failure has hidden still leaves the Gramians finite.
_LEAK = 1e-7


class Failure(NamedTuple):
    """The loss of the links from some measurements to some inputs, where None stands for all."""

    inputs: tuple[int, ...] | None
    measurements: tuple[int, ...] | None
    text: str

    @staticmethod
    def links_of(K: System) -> Array:
        """Return the entries of K through which a path leads."""
        return np.asarray((dense(K.D) != 0) | ((K.C != 0) @ paths(K.A) @ (K.B != 0)))

    def applied(self, K: System) -> System:
        """Return a minimal realisation of K with the lost entries at zero."""
        if isinstance(K, Improper):
            return K.of([self.applied(term) for term in K.terms], K.cutoff)
        exact, (m, p) = exact_controller(K), K.D.shape
        G, every = exact.system, np.ones(p, bool)
        rows = ~np.isin(range(m), self.inputs or ())
        columns = ~np.isin(range(p), self.measurements or ())
        if self.inputs is None or self.measurements is None:
            G, lags = _kept(G, rows, columns), exact.lags
        else:
            G, lags = _kept(G, rows, every) + _kept(G, ~rows, columns), np.tile(exact.lags, 2)
        model = DelaySystem(G, lags).part(np.flatnonzero(_connected(G))).dead_time
        opened = minimal(replace(model.system, dt=K.dt))
        if not model.times:
            return opened
        return with_delays(replace(model, system=opened).approximation())

    def mask(self, K: System) -> Array:
        """Return which entries of the stacked K remain. Where a lost link shares its states with
        other inputs and other measurements, this is only an approximation for tuning."""
        i, j, (m, p) = list(self.inputs or ()), list(self.measurements or ()), K.D.shape
        mask = np.ones((m + K.order, p + K.order), bool)
        if not (i and j):
            mask[i], mask[:, j] = False, False
        else:
            linked = paths(K.A)
            feeds = (K.C != 0) @ linked
            path = linked @ K.B[:, j].any(axis=1) & feeds[i].any(axis=0)
            shared = np.delete(feeds, i, 0).any(axis=0)
            mask[np.ix_(i, j)], mask[i, p:] = False, ~(path & shared)
            mask[m:, j] = ~(path & ~shared)[:, None]
        live = _connected(replace(K, B=K.B * mask[m:, :p], C=K.C * mask[:m, p:]))
        return mask & np.outer(np.append(np.ones(m, bool), live), np.append(np.ones(p, bool), live))


def _connected(K: System) -> Array:
    linked = paths(K.A)
    return np.asarray(linked @ K.B.any(axis=1) & K.C.any(axis=0) @ linked)


def _kept(K: System, rows: Array, columns: Array) -> System:
    """Return K with all but some rows and columns at zero."""
    return replace(K, B=K.B * columns, C=K.C * rows[:, None], D=K.D * np.outer(rows, columns))


class FailedLoop(DifferentiableLoop):
    """A loop after a failure, with its gradients in the intact controller.

    Its `poles` leave out the controller's modes that the loop no longer moves.
    """

    def __init__(self, intact: DifferentiableLoop, failure: Failure, **model: Any) -> None:
        order, rate, dt = intact.scales.order, intact.scales.rate, intact.plant.dt
        self._mask = failure.mask(unstacked(intact.gain, order, dt))
        gain = intact.gain * self._mask
        A = unstacked(gain, order, dt).A
        stranded = ~np.diag(unstacked(self._mask, order, dt).A)
        A -= _LEAK * rate * np.eye(order) + np.diag(stranded * (0 if dt else rate))
        self._own = np.linalg.eigvals(A)
        memory = intact.memory.setdefault(failure, {})
        super().__init__(intact.plant, gain, intact.scales, memory, **model)
        self.power = intact.power

    def chain(self, gradient: Array) -> Array:
        return super().chain(gradient) * self._mask

    @cached_property
    def _visible(self) -> Array:
        poles = super().poles
        hidden: list[int] = []
        for own in self._own:
            distances = np.abs(poles - own)
            distances[hidden] = np.inf
            if distances.min() <= 1e-3 * _LEAK * self.scales.rate:
                hidden.append(int(np.argmin(distances)))
        return np.setdiff1d(np.arange(len(poles)), hidden)

    @property
    def poles(self) -> Array:
        return super().poles[self._visible]

    def pole_gradient(self, weights: Array) -> Array:
        spread = np.zeros(len(super().poles), complex)
        spread[self._visible] = weights
        return super().pole_gradient(spread)


class _FailedDelayLoop(FailedLoop, DelayLoop):
    """The same with exact delays."""


def failed_loop(intact: DifferentiableLoop, failure: Failure) -> FailedLoop:
    if isinstance(intact, DelayLoop):
        return _FailedDelayLoop(intact, failure, exact=intact.exact)
    return FailedLoop(intact, failure)


def negative_relative_gain(plant: Plant, K: System) -> str:
    """Return a clause that blames the pairing, if K pairs integrators on a negative relative gain.

    See Grosdidier, Morari and Holt, "Closed-loop properties from steady-state gain information".
    """
    links, dc = Failure.links_of(K), float(K.discrete)
    paired = np.all(links.sum(axis=0) == 1) and np.all(links.sum(axis=1) == 1)
    if paired and np.sum(np.abs(np.linalg.eigvals(K.A) - dc) < 1e-12) >= len(links):
        array = relative_gains(plant)
        gains = np.where(links, np.inf if array is None else array.T, np.inf)
        i, j = np.unravel_index(np.argmin(gains), gains.shape)
        if gains[i, j] < 0:
            return (
                f", since {plant.names.u[i]} is paired with {plant.names.y[j]} on the negative "
                f"relative gain {gains[i, j]:.3g}, which changes the sign of that loop when the "
                "others open"
            )
    return ""
