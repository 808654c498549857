"""Goals on the structured singular value: robust performance, and the disk margin."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from lmisi.arguments import Array, as_choice, as_count, as_flag, as_number
from lmisi.errors import InputError
from lmisi.goals.frequency import FrequencyGoal
from lmisi.goals.norms import as_signals, signal_indices
from lmisi.linalg.mu import BlockStructure
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.mu import Scalings, mu_peaks
from lmisi.systems.plant import Plant

# The scalings make a sweep take about as long as so many Schur decompositions of a small loop.
_WORK = 40


@dataclass(frozen=True, repr=False)
class MuBound(FrequencyGoal):
    """The upper bound on the structured singular value μ, from w to z, is at most limit.

    `blocks` lists the full complex blocks along the diagonal, each a size or a pair (entries of w,
    entries of z). One more block, for performance, makes it a goal of robust performance.
    `z` and `w` are indices, slices or signal names, in the order of the blocks; None means all.
    """

    blocks: Any
    limit: float = 1.0
    z: Any = None
    w: Any = None
    band = None

    def __post_init__(self) -> None:
        self._set(
            blocks=_as_blocks(self.blocks),
            limit=as_number("MuBound's limit", self.limit, above=0),
            z=as_signals("MuBound's z", self.z),
            w=as_signals("MuBound's w", self.w),
        )

    @property
    def channel(self) -> Channel:
        return Channel(self.z, self.w)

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
        z, w = (signal_indices(f"MuBound's {s}", getattr(self, s), plants, s) for s in "zw")
        covered = len(self.structure.columns), len(self.structure.rows)
        for plant in plants:
            sizes = len(w) if w else plant.nw, len(z) if z else plant.nz
            if sizes != covered:
                raise InputError(
                    f"MuBound's blocks add up to {covered[0]} entries of w and {covered[1]} of z, "
                    f"but the channel has {sizes[0]} and {sizes[1]}; "
                    "change the blocks, or select the channel with w= and z="
                )
        return replace(self, z=z, w=w)

    def value(self, loop: VerifiedLoop) -> float:
        return loop.mu(self.channel, self.structure)

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        return _peaks(self, loop, self.channel, self.structure)

    def curve(self, loop: VerifiedLoop, frequencies: Array) -> tuple[Array, Array]:
        """Return the bound on μ and the limit at each frequency, for a plot."""
        bounds = Scalings(self.structure).solve(partial(loop.response, self.channel), frequencies)
        return bounds[:, 0], np.full(len(frequencies), self.level)


@dataclass(frozen=True, repr=False)
class DiskMargin(FrequencyGoal):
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
    band = None

    def __post_init__(self) -> None:
        as_choice("DiskMargin's at", self.at, ("u", "y"))
        self._set(
            gain_db=as_number("DiskMargin's gain_db", self.gain_db, least=0),
            phase_deg=as_number("DiskMargin's phase_deg", self.phase_deg, least=0),
            each=as_flag("DiskMargin's each", self.each),
            signals=as_signals("DiskMargin's signals", self.signals),
        )
        if self.phase_deg >= 180:
            raise InputError(f"DiskMargin's phase_deg must be below 180, not {self.phase_deg:g}")

    def __repr__(self) -> str:
        where = ", at='y'" * (self.at == "y") + ", each=True" * self.each
        where += "" if self.signals is None else f", signals={self.signals!r}"
        return f"DiskMargin(gain_db={self.gain_db:g}, phase_deg={self.phase_deg:g}{where})"

    @property
    def limit(self) -> float:
        """The least α that covers the gain and the phase."""
        for_gain = math.tanh(self.gain_db * math.log(10) / 40)
        return 2 * max(for_gain, math.tan(math.radians(self.phase_deg) / 2))

    @property
    def channel(self) -> Channel:
        return Channel(self.signals, self.signals, self.at, self.at, -0.5)

    @property
    def work(self) -> float:
        return _WORK

    def weight(self, dt: float) -> System | None:
        return None

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Self:
        return replace(
            self, signals=signal_indices("DiskMargin's signals", self.signals, plants, self.at)
        )

    def _parts(self, loop: VerifiedLoop | DifferentiableLoop, order: int = 0) -> Any:
        """Return the channels whose largest μ is 1/α, each with its blocks."""
        loops = self.signals or range((loop.plant.m if self.at == "u" else loop.plant.p) - order)
        if not self.each:
            return [(self.channel, BlockStructure.of([(1, 1)] * len(loops)))]
        return [(self.channel._replace(z=(k,), w=(k,)), BlockStructure.of([(1, 1)])) for k in loops]

    def value(self, loop: VerifiedLoop) -> float:
        peak = max(loop.mu(*part) for part in self._parts(loop))
        return 1 / peak if peak else math.inf

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        parts = [_peaks(self, loop, *part) for part in self._parts(loop, loop.scales.order)]
        margins = 1 / np.concatenate([part.values for part in parts]).clip(1e-100)
        ends = np.cumsum([len(part.values) for part in parts])[:-1]

        def gradient(weights: Array) -> Array:
            pairs = zip(parts, np.split(-weights * margins**2, ends), strict=True)
            return np.sum([part.gradient(own) for part, own in pairs], axis=0)

        return Pieces(margins, gradient)

    def curve(self, loop: VerifiedLoop, frequencies: Array) -> tuple[Array, Array]:
        """Return the margin α and its lower limit at each frequency, for a plot."""
        bounds = [
            Scalings(blocks).solve(partial(loop.response, channel), frequencies)[:, 0]
            for channel, blocks in self._parts(loop)
        ]
        return 1 / np.max(bounds, axis=0).clip(1e-100), np.full(len(frequencies), self.level)


def _peaks(
    goal: FrequencyGoal, loop: DifferentiableLoop, channel: Channel, blocks: BlockStructure
) -> Pieces:
    part = loop.select(channel)
    if blocks.number == 1:
        return part.peaks(goal.shape, None)
    return mu_peaks(part, loop.memory.setdefault(repr(goal), Scalings(blocks)))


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
