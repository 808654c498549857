"""A stable loop as the judge measures it: the interface, and the rational loop."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import CONSTANT, Sweep, boundary
from lmisi.frequency.peaks import largest_gains
from lmisi.frequency.supremum import hinf_norm, supremum
from lmisi.linalg.h2 import stable_h2
from lmisi.linalg.mu import BlockStructure
from lmisi.linalg.response import response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.stability import poles
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.closing import closed_loop
from lmisi.loops.mu import proven_mu
from lmisi.systems.dead_time import DeadTime
from lmisi.systems.limit import Band, Limit
from lmisi.systems.plant import Plant, dense_plant


@dataclass(frozen=True, eq=False)
class VerifiedLoop(ABC):
    """A loop that is internally stable. It is measured thoroughly, and apart from any tuning.

    `goal.refusal` keeps away the goals that a kind of loop cannot answer.
    """

    plant: Plant
    K: System

    @abstractmethod
    def at(self, channel: Channel, points: Array) -> Array:
        """Return a channel's transfer matrix at each point of the s-plane or the z-plane."""

    @abstractmethod
    def grid(self, channel: Channel) -> Array:
        """Return rising frequencies that resolve a channel's response."""

    @property
    def poles(self) -> Array:
        """The poles: where there are infinitely many, the rightmost and all those in a band."""
        return np.zeros(0, complex)

    @property
    def pole_band(self) -> float:
        """The natural frequency up to which `poles` holds them all."""
        return np.inf

    def poles_for_damping(self, band: Band) -> Array:
        """Return poles among which is the least damped one of a band."""
        return self.poles

    @abstractmethod
    def h2(self, channel: Channel) -> float:
        """Return a channel's H2 norm."""

    @abstractmethod
    def peak(self, channel: Channel, limit: Limit = CONSTANT, band: Band | None = None) -> float:
        """Return the least upper bound, within a band, of a channel's gain over a limit."""

    @abstractmethod
    def mu(self, channel: Channel, blocks: BlockStructure) -> float:
        """Return a level that a channel's structured singular value exceeds at no frequency."""

    @abstractmethod
    def direct(self, channel: Channel) -> Array:
        """Return the part of a channel that acts at once."""

    def exact(self, channel: Channel) -> DeadTime:
        """Return one channel as a system, with ports for any delays."""
        raise NotImplementedError

    def response(self, channel: Channel, frequencies: Array) -> Array:
        """Return a channel's transfer matrix at each frequency, in rad per unit of time."""
        return self.at(channel, boundary(frequencies, float(self.plant.dt)))

    def gains(self, channel: Channel, frequencies: Array) -> Array:
        return largest_gains(self.response(channel, frequencies))


@dataclass(frozen=True, eq=False)
class RationalLoop(VerifiedLoop):
    """A loop with a state-space model, which is `system` from w to z."""

    system: System

    @cached_property
    def poles(self) -> Array:
        return poles(self.system.A)

    def select(self, channel: Channel) -> System:
        """Return one channel as a system."""
        if channel.source == "w" and channel.target == "z":
            return self.system.select(channel.rows, channel.columns)
        return closed_loop(channel.of(dense_plant(self.plant)), self.K)

    @cached_property
    def _balanced(self) -> dict[Channel, System]:
        return {}

    def at(self, channel: Channel, points: Array) -> Array:
        if channel not in self._balanced:
            self._balanced[channel] = balanced(self.select(channel))
        return response(self._balanced[channel], points)

    def grid(self, channel: Channel) -> Array:
        grid = Sweep(self.poles, float(self.plant.dt)).grid(40)
        return np.union1d(grid, np.geomspace(grid[0], grid[-1], 100))

    def h2(self, channel: Channel) -> float:
        return stable_h2(self.select(channel))

    def exact(self, channel: Channel) -> DeadTime:
        return DeadTime(self.select(channel), ())

    def direct(self, channel: Channel) -> Array:
        return self.select(channel).D

    def peak(self, channel: Channel, limit: Limit = CONSTANT, band: Band | None = None) -> float:
        if limit == CONSTANT and band is None:
            return hinf_norm(self.select(channel))
        sweep = Sweep(self.poles, float(self.plant.dt), limit, band)
        return supremum(sweep, partial(self.gains, channel), self.select(channel))

    def mu(self, channel: Channel, blocks: BlockStructure) -> float:
        system, response = self.select(channel), partial(self.response, channel)
        level = blocks.number > 1 and proven_mu(system, self.poles, response, blocks)
        return level or self.peak(channel)
