"""The stable loop with exact delays, as the judge measures it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import CONSTANT, Sweep
from lmisi.frequency.peaks import largest_gains
from lmisi.frequency.supremum import is_unbounded
from lmisi.linalg.mu import BlockStructure
from lmisi.linalg.stability import poles
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.closing import closed_loop
from lmisi.loops.delays.bounds import Gain, proven_peak
from lmisi.loops.delays.controller import delays_of, exact_controller
from lmisi.loops.delays.model import DelaySystem
from lmisi.loops.delays.quadrature import h2_norm, has_feedthrough
from lmisi.loops.delays.spectrum import Spectrum
from lmisi.loops.loop import VerifiedLoop
from lmisi.systems.dead_time import EXACT_ORDER, DeadTime, known_band
from lmisi.systems.limit import Band, Limit
from lmisi.systems.matrices import split
from lmisi.systems.plant import Plant, at_order, dense_plant, derive, pole_band


def has_delays(plant: Plant, K: System) -> bool:
    return bool(plant.dead_time or delays_of(K))


def hidden_integrators(plant: Plant) -> int:
    """Return how many integrators of the exact model are copies of others, and so no modes."""
    model = plant.dead_time
    return model.system.order + model.order * len(model.times) - plant.n if model else 0


def lagged_plant(plant: Plant) -> tuple[Plant, Array]:
    """Return the plant whose delayed signals count as states, and the delay of each state."""
    if not plant.dead_time:
        return dense_plant(plant), np.zeros(plant.n)
    model = DelaySystem.of(plant.dead_time)
    return derive(plant, **split(model.system, plant.nz, plant.nw)), model.lags


@dataclass(frozen=True, eq=False)
class DelayedLoop(VerifiedLoop):
    """A loop with delays in the plant or on the links. It is stable if its `spectrum` says so."""

    def _closed(self, channel: Channel) -> DelaySystem:
        (plant, lags), K = lagged_plant(self.plant), exact_controller(self.K)
        return DelaySystem(closed_loop(channel.of(plant), K.system), np.append(lags, K.lags))

    def _approximated(self, channel: Channel) -> System:
        K = replace(exact_controller(self.K).dead_time, order=EXACT_ORDER).approximation()
        return closed_loop(channel.of(at_order(self.plant, EXACT_ORDER)), K)

    def exact(self, channel: Channel) -> DeadTime:
        """Return one channel of the closed loop, with ports for the delays."""
        return self._closed(channel).dead_time

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self._closed(Channel()), hidden_integrators(self.plant))

    @property
    def poles(self) -> Array:
        return self.spectrum.poles

    @property
    def pole_band(self) -> float:
        times = [each.time for each in delays_of(self.K)]
        return min(pole_band(self.plant), known_band(max(times)) if times else math.inf)

    def poles_for_damping(self, band: Band) -> Array:
        return self.spectrum.least_damped(
            (band[0], band[1] if band[1] < math.inf else self.pole_band)
        )

    @cached_property
    def _models(self) -> dict[Channel, list[tuple[DelaySystem, Band]]]:
        return {}

    def models(self, channel: Channel) -> list[tuple[DelaySystem, Band]]:
        """Return a channel's model, with the frequencies for which it serves.

        Copies of an integrator make that model singular at 0. So up to the frequency where it is
        exact to rounding, an approximation without those copies takes its place.
        """
        if channel not in self._models:
            model, low = self._closed(channel), 0.0
            self._models[channel] = []
            if hidden_integrators(self.plant):
                low, close = 1 / model.longest, self._approximated(channel)
                self._models[channel] += [
                    (DelaySystem(close, np.zeros(close.order)).conditioned(), (0, low))
                ]
            self._models[channel] += [(model.merged().conditioned(), (low, math.inf))]
        return self._models[channel]

    def at(self, channel: Channel, points: Array) -> Array:
        models = self.models(channel)
        values = np.empty((len(points), *models[0][0].system.D.shape), complex)
        for model, (low, high) in models:
            own = (np.abs(points) >= low) & (np.abs(points) < high)
            values[own] = model.at(points[own])
        return values

    def direct(self, channel: Channel) -> Array:
        return self.models(channel)[-1][0].system.D

    def _sweep(self, limit: Limit = CONSTANT, band: Band | None = None) -> Sweep:
        """Return a sweep that ends 1e5 times beyond every rate of the loop's rational part."""
        model = self.models(Channel())[-1][0]
        own, lags = poles(model.opened.A), model.lags[model.lags > 0]
        features = np.concatenate(
            [self.spectrum.found, own[np.abs(own) * lags.max() > 1], -1 / lags]
        )
        ordinary = model.part(np.flatnonzero(model.lags == 0)).system.A
        fastest = max(np.abs(features).max(), np.abs(ordinary).max(initial=0))
        return Sweep(np.append(features, -10 * fastest), 0, limit, band)

    def _with_ripple(self, grid: Array) -> Array:
        """Add the first periods of the ripple to a grid, and one period at each later frequency."""
        period = 2 * math.pi / self.models(Channel())[-1][0].longest
        later = grid[grid > 8 * period, None] + period * np.arange(1, 6) / 6
        added = np.append(period * np.arange(1, 100) / 12, later)
        return np.union1d(grid, added[(added > grid[0]) & (added < grid[-1])])

    def grid(self, channel: Channel) -> Array:
        return self._with_ripple(self._sweep().grid(12))

    def h2(self, channel: Channel) -> float:
        if has_feedthrough(self.models(channel)[-1][0]):
            return math.inf
        grid = self._sweep().grid(6)
        knots = np.union1d(np.append(0, grid), np.geomspace(grid[0], 10 * grid[-1], 60))
        parts = self.parts(channel, knots)
        return math.hypot(*(h2_norm(model, part) for model, part in parts))

    def peak(self, channel: Channel, limit: Limit = CONSTANT, band: Band | None = None) -> float:
        sweep, last = self._sweep(limit, band), self.models(channel)[-1][0]

        def gains(frequencies: Array) -> Array:
            if frequencies.min() < sweep.ends[1] / 4 or (band and band[1] < math.inf):
                return self.gains(channel, frequencies)
            # Growth without bound is read off the last frequencies, where ripple would mislead.
            return largest_gains(last.at(1j * frequencies, 0 * frequencies + 1j * sweep.ends[1]))

        return math.inf if is_unbounded(sweep, gains) else self._proven(channel, sweep, None)

    def mu(self, channel: Channel, blocks: BlockStructure) -> float:
        return self._proven(channel, self._sweep(), blocks)

    def _proven(self, channel: Channel, sweep: Sweep, blocks: BlockStructure | None) -> float:
        (low, high), grid = sweep.band or (0, math.inf), self._with_ripple(sweep.grid(6))
        from_zero, to_infinity = low == 0 and sweep.limit.roots.all(), high == math.inf
        return max(
            proven_peak(
                Gain(model, sweep.limit, blocks),
                part,
                bool(from_zero and part[0] == grid[0]),
                bool(to_infinity and part[-1] == grid[-1]),
            )
            for model, part in self.parts(channel, grid)
        )

    def parts(self, channel: Channel, grid: Array) -> Iterator[tuple[DelaySystem, Array]]:
        """Yield each model of a channel with the part of a grid for which it serves."""
        for model, band in self.models(channel):
            if len(part := np.unique(grid.clip(*band))) > 1:
                yield model, part
