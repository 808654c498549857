"""Goals on a norm of the closed loop, or of the gain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_choice, as_count, as_number, dense
from lmisi.errors import InputError
from lmisi.goals.goal import Goal
from lmisi.loops.closing import Channel, VerifiedLoop
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.systems.plant import Plant


@dataclass(frozen=True)
class NormBound(Goal):
    """The closed loop's "h2" or "hinf" norm, from the columns w to the rows z, is at most limit.

    `z` and `w` are indices, slices or signal names; None means all.
    """

    norm: str
    limit: float
    z: Any = None
    w: Any = None

    def __post_init__(self) -> None:
        as_choice("NormBound's norm", self.norm, ("h2", "hinf"))
        self._set(limit=as_number("NormBound's limit", self.limit, above=0))
        self._set(z=as_signals("NormBound's z", self.z), w=as_signals("NormBound's w", self.w))

    def __repr__(self) -> str:
        chosen = [(name, getattr(self, name)) for name in "zw"]
        channels = "".join(f", {name}={value}" for name, value in chosen if value is not None)
        return f"NormBound({self.norm!r}, {self.limit:g}{channels})"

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

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Goal:
        z = signal_indices("NormBound's z", self.z, plants, "z")
        return replace(self, z=z, w=signal_indices("NormBound's w", self.w, plants, "w"))

    def value(self, loop: VerifiedLoop) -> float:
        return loop.norm(self.norm, self.channel)

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        part = loop.select(self.channel)
        return part.h2() if self.norm == "h2" else part.hinf(loop.enough * self.limit)


@dataclass(frozen=True)
class GainBound(Goal):
    """The spectral norm of a static K is at most limit."""

    limit: float

    def __post_init__(self) -> None:
        self._set(limit=as_number("GainBound's limit", self.limit, above=0))

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Goal:
        if dynamic:
            raise InputError("GainBound limits a static K; in dynamic design use a NormBound")
        return self

    def value(self, loop: VerifiedLoop) -> float:
        return float(np.linalg.norm(dense(loop.K.D), 2))

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        U, values, Vt = np.linalg.svd(loop.gain, full_matrices=False)
        return Pieces(values, lambda weights: (U * weights) @ Vt)


def as_signals(name: str, value: Any) -> Any:
    """Return a choice of signals as None, a slice, or a tuple of indices and names."""
    if value is None or isinstance(value, slice):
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
    found = {_indices(name, chosen, side, getattr(plant.names, side)) for plant in plants}
    if len(found) > 1:
        raise InputError(f"{name} selects different channels on different plants")
    return found.pop()


def _indices(name: str, chosen: Any, side: str, labels: tuple[str, ...]) -> tuple[int, ...]:
    if isinstance(chosen, slice):
        try:
            chosen = range(len(labels))[chosen]
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not a slice of indices") from error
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
