"""What goals on a frequency response share: a limit that may vary with frequency, and a band."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.frequency.axis import CONSTANT
from lmisi.goals.goal import Goal
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.needs import Need
from lmisi.systems.limit import Band, Limit
from lmisi.systems.plant import Plant, measurement


class FrequencyGoal(Goal):
    """The largest singular value of a channel stays below a limit, within a band.

    Under a constant limit the goal's value is the peak. Under one that varies with frequency it
    is the peak of gain over limit, and so must be at most 1.
    """

    limit: Any
    band: Band | None
    norm = "hinf"

    @property
    @abstractmethod
    def channel(self) -> Channel:
        """The channel, once the goal has been resolved."""

    @property
    def shape(self) -> Limit:
        """The limit over `level`."""
        return self.limit if isinstance(self.limit, Limit) else CONSTANT

    @property
    def level(self) -> float:
        return 1.0 if isinstance(self.limit, Limit) else float(self.limit)

    @property
    def needs(self) -> Need:
        return Need.H2 if self.norm == "h2" else Need.RESPONSE

    @property
    def work(self) -> float:
        return 4

    def weight(self, dt: float) -> System | None:
        """Return a scalar weight under which the channel's norm is the ratio, if there is one."""
        weight = None if self.band else self.shape.weight(dt)
        return weight and System.gain(np.array([[1 / self.level]]), dt) @ weight

    def value(self, loop: VerifiedLoop) -> float:
        return loop.peak(self.channel, self.shape, self.band)

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        return loop.select(self.channel).peaks(self.shape, self.band)

    def curve(self, loop: VerifiedLoop, frequencies: Array) -> tuple[Array, Array]:
        """Return the gain and the limit at each frequency, for a plot."""
        gains = np.linalg.norm(loop.response(self.channel, frequencies), 2, axis=(1, 2))
        return gains, self.level * self.shape(frequencies)

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Self:
        name, dt = type(self).__name__, plants[0].dt
        if dt and self.band and self.band[0] >= math.pi / dt:
            raise InputError(f"{name}'s band lies above the Nyquist frequency {math.pi / dt:g}")
        for data in filter(None, map(measurement, plants)):
            if not data.within(self.band).size:
                raise InputError(
                    f"{name}'s band {self.band} holds none of the measured frequencies, which run "
                    f"from {data.frequencies[0]:g} to {data.frequencies[-1]:g}"
                )
        if self.shape.dt == 0:
            return self
        return replace(self, limit=self.shape.on(f"{name}'s limit", dt))  # type: ignore[type-var]
