"""Goals on the sensitivity functions of the loop between u and y."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from lmisi.arguments import as_choice, as_number
from lmisi.errors import InputError, warn
from lmisi.goals.frequency import FrequencyGoal
from lmisi.goals.norms import as_signals, signal_indices
from lmisi.loops.channel import Channel
from lmisi.systems.limit import Limit, as_band, as_limit
from lmisi.systems.plant import Plant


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
            signals=as_signals("LoopBound's signals", self.signals),
            band=as_band("LoopBound's band", self.band),
        )

    @property
    def channel(self) -> Channel:
        source, target = {"KS": ("y", "u"), "GS": ("u", "y")}.get(self.map, (self.at, self.at))
        z, w = (self.signals if side == self.at else None for side in (target, source))
        return Channel(z, w, source, target, -1.0 if self.map == "T" else 0.0)

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Self:
        chosen = signal_indices("LoopBound's signals", self.signals, plants, self.at)
        return replace(super().resolved(plants, dynamic), signals=chosen)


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
            signals=as_signals("Tracking's signals", self.signals),
        )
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

    @property
    def channel(self) -> Channel:
        return Channel(self.signals, self.signals, "y", "y")

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Self:
        return replace(
            self, signals=signal_indices("Tracking's signals", self.signals, plants, "y")
        )
