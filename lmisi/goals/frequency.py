"""Goals on a frequency response, under a limit that may vary with frequency, within a band."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lmisi.arguments import Array, as_choice, as_number
from lmisi.errors import InputError, warn
from lmisi.frequency.axis import CONSTANT
from lmisi.goals.goal import ChannelGoal, Need
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.systems.limit import Band, Limit, as_band, as_limit
from lmisi.systems.plant import Plant, measurement


class FrequencyGoal(ChannelGoal):
    """The largest singular value of a channel stays below a limit, within a band.

    Under a constant limit the goal's value is the peak. Under one that varies with frequency it
    is the peak of gain over limit, and so must be at most 1.
    """

    limit: Any
    band: Band | None
    norm = "hinf"
    needs = Need.RESPONSE

    @property
    def shape(self) -> Limit:
        """The limit over `level`."""
        return self.limit if isinstance(self.limit, Limit) else CONSTANT

    @property
    def level(self) -> float:
        return 1.0 if isinstance(self.limit, Limit) else float(self.limit)

    @property
    def work(self) -> float:
        return 1 if self.smooth else 4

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
        goal = super().resolved(plants, dynamic)
        if self.shape.dt == 0:
            return goal
        return replace(goal, limit=self.shape.on(f"{name}'s limit", dt))  # type: ignore[type-var]


@dataclass(frozen=True, repr=False)
class LoopBound(FrequencyGoal):
    """The largest singular value of "S", "T", "KS" or "GS" is at most |limit| at each frequency.

    With G the plant from u to y, S is (I − GK)⁻¹ at "y" and (I − KG)⁻¹ at "u", and T is I − S.
    `limit` is a number or a SISO system, which need not be proper or stable. `signals` opens only
    those loops, and leaves the others closed. `band` is a pair (low, high) in rad per unit of time.
    """

    map: str
    limit: Any
    at: str = "y"
    signals: Any = None
    band: Any = None

    def __post_init__(self) -> None:
        as_choice("LoopBound's map", self.map, ("S", "T", "KS", "GS"))
        as_choice("LoopBound's at", self.at, ("y", "u"))
        self._set(
            limit=as_limit("LoopBound's limit", self.limit),
            band=as_band("LoopBound's band", self.band),
        )
        super().__post_init__()

    @property
    def channel(self) -> Channel:
        source, target = {"KS": ("y", "u"), "GS": ("u", "y")}.get(self.map, (self.at, self.at))
        z, w = (self.signals if side == self.at else None for side in (target, source))
        return Channel(z, w, source, target, -1.0 if self.map == "T" else 0.0)


@dataclass(frozen=True, repr=False)
class Tracking(FrequencyGoal):
    """The loop follows set points within about `time`, with a relative error `offset` at DC.

    The sensitivity at y lies below (peak·s + offset·ω)/(s + ω), with ω = 2/time. `signals` opens
    only those loops, and leaves the others closed.
    """

    time: float
    peak: float = 1.5
    offset: float = 1e-3
    signals: Any = None
    band = None

    def __post_init__(self) -> None:
        self._set(
            time=as_number("Tracking's time", self.time, above=0),
            peak=as_number("Tracking's peak", self.peak, above=0),
            offset=as_number("Tracking's offset", self.offset, least=0),
        )
        super().__post_init__()
        if self.offset > self.peak:
            raise InputError(f"Tracking's offset must be at most its peak, not {self.offset:g}")
        if self.peak < 1:
            warn(
                f"Tracking's peak is {self.peak:g}, but a sensitivity tends to 1. For an error at "
                f"DC, write Tracking({self.time:g}, offset={self.peak:g})"
            )

    @property
    def limit(self) -> Limit:
        corner = 2 / self.time
        return Limit((self.peak, self.offset * corner), (1.0, corner))
