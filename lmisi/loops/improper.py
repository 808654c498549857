"""Loops with an improper controller, made proper without approximation.

The controller's rows are divided by a power of s + a, and the plant takes that factor over at its
inputs. Every state that this adds has the pole −a, and is no mode of the loop.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce

import numpy as np

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.frequency.axis import CONSTANT
from lmisi.linalg.mu import BlockStructure
from lmisi.linalg.stability import paths, poles
from lmisi.linalg.system import System, block_diagonal
from lmisi.loops.channel import Channel
from lmisi.loops.closing import closed_loop
from lmisi.loops.delays.judged import DelayedLoop, lagged_plant
from lmisi.loops.delays.model import DelaySystem
from lmisi.loops.loop import RationalLoop, VerifiedLoop
from lmisi.systems.dead_time import EXACT_ORDER, DeadTime
from lmisi.systems.improper import Improper
from lmisi.systems.limit import Band, Limit
from lmisi.systems.matrices import split
from lmisi.systems.plant import Plant, at_order, derive, rational, whole


@dataclass(frozen=True, eq=False)
class ProperForm:
    """The closed loop of a plant and an improper controller, as proper systems."""

    plant: Plant
    K: Improper
    rate: float

    @classmethod
    def of(cls, plant: Plant, K: System) -> "ProperForm":
        """Choose the a of the factor, `rate`, beyond the poles that count under dead time."""
        assert isinstance(K, Improper)
        rates = np.abs(np.append(poles(plant.A), poles(K.terms[0].A)))
        return cls(plant, K, float(3 * rates.max(initial=0) or 1))

    def closed(self, channel: Channel) -> tuple[DelaySystem, int]:
        """Return a channel over (s + a)ᵏ, with the least k that makes it proper."""
        (plant, lags), degrees = lagged_plant(self.plant), self.K.degrees
        plant, power = channel.of(plant), int(degrees.max())
        filters = self._lags([power] * plant.nz + [0] * plant.p)
        model = DelaySystem(filters @ whole(plant), np.pad(lags, (filters.order, 0)))
        for k in range(power):
            found = _times_factor(model, plant.nw + np.flatnonzero(degrees > k), self.rate)
            if found is None:
                raise InputError(
                    "K is improper, and with all loops open the plant does not roll off enough to "
                    "make the loop gain proper; give each derivative a filter, as in "
                    "PID(Kp, Ki, Kd, Tf)"
                )
            model = found
        K = self._controller
        loop = closed_loop(derive(plant, **split(model.system, plant.nz, plant.nw)), K)
        model = DelaySystem(loop.transposed(), np.pad(model.lags, (0, K.order)))
        while power and (found := _times_factor(model, np.arange(plant.nz), self.rate)):
            model, power = found, power - 1
        return replace(model, system=model.system.transposed()), power

    @cached_property
    def _controller(self) -> System:
        """K with each row over its power of s + a."""
        a, degrees, parts = self.rate, self.K.degrees, []
        one = np.eye(len(degrees))
        high_pass = System(-a * one, one, -a * one, one)
        for k, term in enumerate(self.K.terms):
            parts.append(
                reduce(System.__matmul__, [self._lags(degrees - k), *[high_pass] * k, term])
            )
        return reduce(System.__add__, parts)

    def _lags(self, powers: Array | list[int]) -> System:
        """Return the diagonal system of these powers of 1/(s + a). A negative one counts as 0."""
        one = np.ones((1, 1))
        lag = System(-self.rate * one, one, one, 0 * one)
        return block_diagonal(
            [reduce(System.__matmul__, [lag] * k, System.gain(one)) for k in powers]
        )


def _times_factor(model: DelaySystem, inputs: Array, a: float) -> DelaySystem | None:
    """Multiply some inputs by s + a, or return None if that makes an output improper.

    The delays that these inputs reach at once carry their signals over s + a from now on. So
    whatever else enters those delays passes a lag first.
    """
    G, late, n = model.system, model.lags > 0, len(model.lags)
    reached = late & (paths(G.A * np.outer(late, late)) @ (G.B[:, inputs].any(axis=1) & late))
    M, early = np.block([[G.A, G.B], [G.C, G.D]]), np.append(np.flatnonzero(reached), n + inputs)
    if M[n:, early].any():
        return None
    # The ordinary states jump by g with the early signals. The new states leave that jump out.
    g = M[:n, early] * ~late[:, None]
    ports = np.flatnonzero(reached)
    others = M[ports]
    others[:, early] = 0
    M[ports] -= others
    M[np.ix_(~np.pad(late, (0, len(G.D)), constant_values=True), early)] *= a
    M = np.pad(np.vstack([others, M]), ((0, 0), (k := len(ports), 0)))
    M[:k, :k], M[k + ports, :k] = -a * np.eye(k), np.eye(k)
    moved, terms = M[:, k : k + n] @ g, np.abs(M[:, k : k + n]) @ np.abs(g)
    M[:, k + early] += np.where(np.abs(moved) > 1e-11 * terms, moved, 0)
    n += k
    return DelaySystem(
        System(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]), np.pad(model.lags, (k, 0))
    )


@dataclass(frozen=True, eq=False)
class _ImproperLoop(VerifiedLoop):
    """Restores the factor that an improper channel, such as KS, has lost in its model."""

    restores: bool = field(default=True, kw_only=True)

    @cached_property
    def _form(self) -> ProperForm:
        return ProperForm.of(self.plant, self.K)

    @cached_property
    def _power(self) -> Callable[[Channel], int]:
        return cache(lambda channel: self.restores * self._form.closed(channel)[1])

    def at(self, channel: Channel, points: Array) -> Array:
        factors = (points[:, None, None] + self._form.rate) ** self._power(channel)
        return np.asarray(super().at(channel, points) * factors)  # type: ignore[safe-super]

    def peak(self, channel: Channel, limit: Limit = CONSTANT, band: Band | None = None) -> float:
        if not (power := self._power(channel)):
            return super().peak(channel, limit, band)  # type: ignore[safe-super]
        added = np.full(power, -self._form.rate)
        zeros, poles = (
            tuple((x.real, x.imag) for x in each)
            for each in (limit.zeros, np.append(limit.poles, added))
        )
        bottom = tuple(np.polymul(limit.denominator, np.poly(added)))
        limit = Limit(limit.numerator, bottom, 0, (zeros, poles))
        return replace(self, restores=False).peak(channel, limit, band)

    def h2(self, channel: Channel) -> float:
        return math.inf if self._power(channel) else super().h2(channel)  # type: ignore[safe-super]

    def mu(self, channel: Channel, blocks: BlockStructure) -> float:
        return math.inf if self._power(channel) else super().mu(channel, blocks)  # type: ignore[safe-super]

    def exact(self, channel: Channel) -> DeadTime:
        if self._power(channel):
            raise InputError("K is improper, so a step gives an impulse in the chosen signals")
        return super().exact(channel)


@dataclass(frozen=True, eq=False)
class ImproperRationalLoop(_ImproperLoop, RationalLoop):
    def select(self, channel: Channel) -> System:
        return self._form.closed(channel)[0].system

    @cached_property
    def poles(self) -> Array:
        values = poles(self.system.A)
        added = len(values) - self.plant.n - self._form.K.terms[0].order
        return np.asarray(values[np.argsort(np.abs(values + self._form.rate))[added:]])


@dataclass(frozen=True, eq=False)
class ImproperDelayedLoop(_ImproperLoop, DelayedLoop):
    def _closed(self, channel: Channel) -> DelaySystem:
        return self._form.closed(channel)[0]

    def _approximated(self, channel: Channel) -> System:
        form = replace(self._form, plant=rational(at_order(self.plant, EXACT_ORDER)))
        return form.closed(channel)[0].system
