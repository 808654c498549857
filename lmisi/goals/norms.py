"""Goals on a norm of the closed loop, or of the gain."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_choice, as_number, dense
from lmisi.errors import InputError
from lmisi.goals.frequency import FrequencyGoal
from lmisi.goals.goal import Goal, NamedSignals, Need, as_signals, signal_indices  # noqa: F401
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.systems.limit import as_band, as_limit
from lmisi.systems.plant import Plant


@dataclass(frozen=True, repr=False)
class NormBound(FrequencyGoal):
    """The closed loop's "h2" or "hinf" norm, from the columns w to the rows z, is at most limit.

    `z` and `w` are indices, slices or signal names; None means all. For "hinf", `limit` may be a
    SISO system whose magnitude is the limit, and `band=(low, high)` selects the frequencies.
    """

    norm: str = field()  # It has no default, unlike that of the base class.
    limit: Any
    z: Any = None
    w: Any = None
    band: Any = None

    def __post_init__(self) -> None:
        as_choice("NormBound's norm", self.norm, ("h2", "hinf"))
        self._set(limit=as_limit("NormBound's limit", self.limit))
        self._set(band=as_band("NormBound's band", self.band))
        super().__post_init__()
        if self.norm == "h2" and not self.plain:
            raise InputError(
                'NormBound("h2") takes a number as its limit, and no band; weight the signals '
                'with plant.weighted, or use "hinf"'
            )

    @property
    def rows(self) -> Array | slice:
        return self.channel.rows

    @property
    def columns(self) -> Array | slice:
        return self.channel.columns

    @property
    def smooth(self) -> bool:
        return self.norm == "h2"

    def value(self, loop: VerifiedLoop) -> float:
        return loop.h2(self.channel) if self.norm == "h2" else super().value(loop)

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        return loop.select(self.channel).h2() if self.norm == "h2" else super().pieces(loop)


@dataclass(frozen=True)
class GainBound(Goal):
    """The spectral norm of a static K is at most limit."""

    limit: float
    needs = Need.RESPONSE

    def __post_init__(self) -> None:
        self._set(limit=as_number("GainBound's limit", self.limit, above=0))

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Goal:
        if dynamic:
            raise InputError(
                "GainBound limits the static K of design_static; elsewhere use a NormBound or "
                'LoopBound("KS", ...), or bound the parameters of the blocks'
            )
        return self

    def value(self, loop: VerifiedLoop) -> float:
        return float(np.linalg.norm(dense(loop.K.D), 2))

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        U, values, Vt = np.linalg.svd(loop.gain, full_matrices=False)
        return Pieces(values, lambda weights: (U * weights) @ Vt)
