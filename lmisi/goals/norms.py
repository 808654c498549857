"""Goals on a norm of the closed loop, or of the gain."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from lmisi.arguments import Array, as_choice, as_count, as_number, dense
from lmisi.errors import InputError
from lmisi.goals.frequency import FrequencyGoal
from lmisi.goals.goal import Goal
from lmisi.loops.channel import Channel
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.needs import Need
from lmisi.systems.limit import as_band, as_limit
from lmisi.systems.names import group_members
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
        self._set(z=as_signals("NormBound's z", self.z), w=as_signals("NormBound's w", self.w))
        if self.norm == "h2" and not self.plain:
            raise InputError(
                'NormBound("h2") takes a number as its limit, and no band; weight the signals '
                'with plant.weighted, or use "hinf"'
            )

    @property
    def channel(self) -> Channel:
        """The channel, once the goal has been resolved."""
        return Channel(self.z, self.w)

    @property
    def rows(self) -> Array | slice:
        return self.channel.rows

    @property
    def columns(self) -> Array | slice:
        return self.channel.columns

    @property
    def smooth(self) -> bool:
        return self.norm == "h2"

    @property
    def work(self) -> float:
        return 1 if self.smooth else 4  # The Hamiltonian matrix is twice the loop's size.

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Self:
        goal = super().resolved(plants, dynamic)
        z = signal_indices("NormBound's z", self.z, plants, "z")
        return replace(goal, z=z, w=signal_indices("NormBound's w", self.w, plants, "w"))

    def value(self, loop: VerifiedLoop) -> float:
        return loop.norm(self.norm, self.channel) if self.plain else super().value(loop)

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        return loop.select(self.channel).h2() if self.norm == "h2" else super().pieces(loop)


@dataclass(frozen=True)
class GainBound(Goal):
    """The spectral norm of a static K is at most limit."""

    limit: float

    def __post_init__(self) -> None:
        self._set(limit=as_number("GainBound's limit", self.limit, above=0))

    @property
    def needs(self) -> Need:
        return Need(0)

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


class NamedSignals(tuple[int, ...]):
    """The indices of signals, which print and are stored as the names that were `given`."""

    given: tuple[Any, ...]

    def __repr__(self) -> str:
        return repr(self.given if len(self.given) > 1 else self.given[0])


def as_signals(name: str, value: Any) -> Any:
    """Return a choice of signals as None, a slice, or a tuple of indices and names."""
    if value is None or isinstance(value, slice | NamedSignals):
        return value
    value = value.tolist() if isinstance(value, np.ndarray) else value
    items = value if isinstance(value, list | tuple | range) else [value]
    if not items:
        raise InputError(f"{name} selects no channel")
    return tuple(i if isinstance(i, str) else as_count(f"each index in {name}", i) for i in items)


def signal_indices(name: str, chosen: Any, plants: Sequence[Plant], side: str) -> Any:
    """Return the indices that a choice selects among the signals `side` of every plant."""
    if chosen is None:
        return None
    if isinstance(
        chosen, NamedSignals
    ):  # It comes from another problem, whose names these may lack.
        with suppress(InputError):
            return signal_indices(name, chosen.given, plants, side)
    found = {_indices(name, chosen, side, getattr(plant.names, side)) for plant in plants}
    if len(found) > 1:
        raise InputError(f"{name} selects different channels on different plants")
    if isinstance(chosen, slice) or not any(isinstance(item, str) for item in chosen):
        return found.pop()
    named = NamedSignals(found.pop())
    named.given = chosen
    return named


def _indices(name: str, chosen: Any, side: str, labels: tuple[str, ...]) -> tuple[int, ...]:
    if isinstance(chosen, slice):
        try:
            chosen = range(len(labels))[chosen]
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not a slice of indices") from error
    chosen = [member for item in chosen for member in group_members(item, labels)]
    for item in chosen:
        if item not in (labels if isinstance(item, str) else range(len(labels))):
            raise InputError(
                f"{name} selects {item!r}, but the plant's {side} has {len(labels)} channels: "
                f"{labels[0]!r} to {labels[-1]!r}"
            )
    indices = tuple(labels.index(item) if isinstance(item, str) else item for item in chosen)
    if not indices or len(set(indices)) < len(indices):
        raise InputError(f"{name} must select at least one channel, each once")
    return indices
