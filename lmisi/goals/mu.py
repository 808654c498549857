"""Goals on the structured singular value: robust performance, and the disk margin."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from lmisi.arguments import Array, as_choice, as_count, as_flag, as_number
from lmisi.errors import InputError
from lmisi.frequency.axis import CONSTANT, boundary
from lmisi.goals.frequency import FrequencyGoal
from lmisi.goals.goal import joined
from lmisi.linalg.mu import BlockStructure, smooth_maximum
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.mu import ALLOWANCE, Scalings
from lmisi.loops.samples import frequencies
from lmisi.systems.plant import Plant

# With scalings a sweep takes about as long as this many Schur decompositions of a small loop.
_WORK = 40
# Tuning rounds the corner where two singular values meet by this power, which adds 0.02% there.
_TUNING_POWER = 2048
# Tuning does not improve a scaling under which the gain lies below this fraction of the highest.
_LOW = 0.7


class _MuGoal(FrequencyGoal):
    """A limit on the largest μ of some channels, or if it is a lower limit, on the inverse."""

    band = None

    @abstractmethod
    def _parts(self, plant: Plant, order: int = 0) -> list[tuple[Channel, BlockStructure]]:
        """Return the channels with their blocks, on a plant that is augmented by `order` states."""

    def value(self, loop: VerifiedLoop) -> float:
        peak = max(loop.mu(*part) for part in self._parts(loop.plant))
        return peak if not self.at_least else 1 / peak if peak else math.inf

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        parts = [
            _peaks(loop.select(channel), loop.memory.setdefault(repr(self), Scalings(blocks)))
            if blocks.number > 1
            else loop.select(channel).peaks(CONSTANT, None)
            for channel, blocks in self._parts(loop.plant, loop.scales.order)
        ]
        if not self.at_least:
            return parts[0]
        inverses = 1 / (peaks := joined(parts)).values.clip(1e-100)
        return Pieces(inverses, lambda weights: peaks.gradient(-weights * inverses**2))

    def curve(self, loop: VerifiedLoop, frequencies: Array) -> tuple[Array, Array]:
        bounds = [
            Scalings(blocks).solve(partial(loop.response, channel), frequencies)[:, 0]
            for channel, blocks in self._parts(loop.plant)
        ]
        peaks = np.max(bounds, axis=0).clip(1e-100)
        return 1 / peaks if self.at_least else peaks, np.full(len(frequencies), self.level)


@dataclass(frozen=True, repr=False)
class MuBound(_MuGoal):
    """The upper bound on the structured singular value μ, from w to z, is at most limit.

    `blocks` lists the full complex blocks along the diagonal, each a size or a pair (entries of w,
    entries of z). One more block, for performance, makes it a goal of robust performance.
    `z` and `w` are indices, slices or signal names, in the order of the blocks; None means all.
    """

    blocks: Any
    limit: float = 1.0
    z: Any = None
    w: Any = None

    def __post_init__(self) -> None:
        self._set(blocks=_as_blocks(self.blocks))
        self._set(limit=as_number("MuBound's limit", self.limit, above=0))
        super().__post_init__()

    @property
    def structure(self) -> BlockStructure:
        return BlockStructure.of(
            [(each, each) if isinstance(each, int) else each for each in self.blocks]
        )

    @property
    def work(self) -> float:
        return _WORK if len(self.blocks) > 1 else super().work

    def weight(self, dt: float) -> System | None:
        return super().weight(dt) if len(self.blocks) == 1 else None

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Self:
        goal = super().resolved(plants, dynamic)
        covered = len(self.structure.columns), len(self.structure.rows)
        for plant in plants:
            sizes = len(goal.w) if goal.w else plant.nw, len(goal.z) if goal.z else plant.nz
            if sizes != covered:
                raise InputError(
                    f"MuBound's blocks add up to {covered[0]} entries of w and {covered[1]} of z, "
                    f"but the channel has {sizes[0]} and {sizes[1]}; "
                    "change the blocks, or select the channel with w= and z="
                )
        return goal

    def _parts(self, plant: Plant, order: int = 0) -> list[tuple[Channel, BlockStructure]]:
        return [(self.channel, self.structure)]


@dataclass(frozen=True, repr=False)
class DiskMargin(_MuGoal):
    """The balanced disk margin α covers a change of gain by ±gain_db, and of phase by ±phase_deg.

    The changes happen in all the loops at "u" or at "y" at once, and independently; with
    `each=True`, in one loop at a time. The value is α, the inverse of the peak of μ(S − I/2). It
    covers gains up to (2 + α)/(2 − α), and phases up to 2·atan(α/2) (Seiler, Packard and Gahinet,
    "An introduction to disk margins", 2020). `signals` opens only those loops.
    """

    gain_db: float = 6.0
    phase_deg: float = 45.0
    at: str = "u"
    each: bool = False
    signals: Any = None
    at_least = True

    def __post_init__(self) -> None:
        as_choice("DiskMargin's at", self.at, ("u", "y"))
        self._set(
            gain_db=as_number("DiskMargin's gain_db", self.gain_db, least=0),
            phase_deg=as_number("DiskMargin's phase_deg", self.phase_deg, least=0),
            each=as_flag("DiskMargin's each", self.each),
        )
        super().__post_init__()
        if self.phase_deg >= 180:
            raise InputError(f"DiskMargin's phase_deg must be below 180, not {self.phase_deg:g}")

    def __repr__(self) -> str:
        where = ", at='y'" * (self.at == "y") + ", each=True" * self.each
        where += "" if self.signals is None else f", signals={self.signals!r}"
        return f"DiskMargin(gain_db={self.gain_db:g}, phase_deg={self.phase_deg:g}{where})"

    @property
    def work(self) -> float:
        return super().work if self.each else _WORK

    @property
    def limit(self) -> float:
        """The least α that covers the gain and the phase."""
        for_gain = math.tanh(self.gain_db * math.log(10) / 40)
        return 2 * max(for_gain, math.tan(math.radians(self.phase_deg) / 2))

    @property
    def channel(self) -> Channel:
        return super().channel._replace(offset=-0.5)

    def weight(self, dt: float) -> System | None:
        return None

    def _parts(self, plant: Plant, order: int = 0) -> list[tuple[Channel, BlockStructure]]:
        loops = self.signals or range((plant.m if self.at == "u" else plant.p) - order)
        if not self.each:
            return [(self.channel, BlockStructure.of([(1, 1)] * len(loops)))]
        return [(self.channel._replace(z=(k,), w=(k,)), BlockStructure.of([(1, 1)])) for k in loops]


def _peaks(loop: DifferentiableLoop, scalings: Scalings) -> Pieces:
    """Return the bound at each high local peak, raised by the judge's allowance.

    `scalings` are those of the last iterate, and are replaced. Since D is optimal, the gradient is
    that of the scaled singular values with D held fixed (Danskin's theorem).
    """
    blocks, own = scalings.blocks, Scalings(scalings.blocks)
    power: float = _TUNING_POWER
    powers = 256 if len(scalings.frequencies) else 4, _TUNING_POWER

    def bounds(frequencies: Array) -> Array:
        nonlocal powers
        if not len(own.frequencies):
            own.add(frequencies, scalings(frequencies))
        values = own.solve(loop.response, frequencies, powers, _LOW)
        powers = _TUNING_POWER, _TUNING_POWER  # The grid gives later frequencies a close start.
        return smooth_maximum(values, _TUNING_POWER)[0]

    where = frequencies(loop, scalings, bounds, CONSTANT, None)
    matrices, left, right = loop.at(boundary(where, float(loop.plant.dt))[:, None, None])
    if len(own.frequencies):
        scalings.frequencies, scalings.logs = own.frequencies, own.logs
    else:  # There was no search, so these are the samples for a soft maximum.
        power = min(loop.power / 2, power)
        scalings.solve(lambda _: matrices, where, (min(power, 256), power), _LOW)
    logs = scalings(where)
    U, gains, Vh = np.linalg.svd(blocks.scaled(matrices, logs), full_matrices=False)
    values, shares = smooth_maximum(gains, power)
    values = values * (1 + 1.2 * ALLOWANCE)

    def gradient(weights: Array) -> Array:
        slopes = (weights * values)[:, None] * shares / np.maximum(gains, 1e-150)
        direction = blocks.scaled(((U * slopes[:, None]) @ Vh).conj(), logs)
        return loop.chain((left.swapaxes(1, 2) @ direction @ right.swapaxes(1, 2)).real.sum(axis=0))

    return Pieces(values, gradient)


def _as_blocks(value: Any) -> tuple[int | tuple[int, ...], ...]:
    """Return a user's blocks as a tuple of sizes and pairs."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f"MuBound's blocks must be a list of sizes, as [1, 1, 2], not {value!r}")
    blocks: list[int | tuple[int, ...]] = []
    for k, block in enumerate(value):
        name = f"MuBound's blocks[{k}]"
        if not isinstance(block, list | tuple):
            blocks.append(as_count(name, block, least=1))
        elif len(block) == 2:
            blocks.append(tuple(as_count(f"each size in {name}", n, least=1) for n in block))
        else:
            raise InputError(
                f"{name} must be a size or a pair (entries of w, entries of z), not {block!r}"
            )
    return tuple(blocks)
