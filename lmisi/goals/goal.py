"""The interface that every goal has, the signals that it chooses, and the margin that is left."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields, replace
from enum import IntEnum, auto
from typing import Any, ClassVar, Self

import numpy as np

from lmisi.arguments import Array, as_count
from lmisi.errors import InputError
from lmisi.loops.channel import Channel
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.printing import printable
from lmisi.systems.names import group_members
from lmisi.systems.plant import Plant, measurement

# A goal counts as met if it is missed by less than this fraction of its limit.
TOLERANCE = 1e-6


class Need(IntEnum):
    """What a goal asks of a loop. Each includes the ones before it."""

    RESPONSE = auto()  # The transfer matrix along the frequency axis.
    MODEL = auto()  # The transfer matrix at any point, the slowest poles and those in a band.
    ALL_POLES = auto()


def refusal(needs: Need, plant: Plant, late_links: bool = False) -> str | None:
    """Say why a loop around this plant cannot answer, or return None if it can."""
    if measurement(plant) and needs > Need.RESPONSE:
        return "needs a model, but the plant is a measured response; use goals on that response"
    if (plant.dead_time or late_links) and needs == Need.ALL_POLES:
        return "cannot hold with dead time, whose poles lie at every radius"
    return None


class Goal(ABC):
    """A limit on one figure of the closed loop.

    A goal is a frozen dataclass. It is printed by its `repr`, and saved by its fields.
    """

    # Whether the figure must be at least the limit, rather than at most.
    at_least: ClassVar[bool] = False

    @property
    def needs(self) -> Need:
        """What the goal asks of a loop. A plant whose loops cannot answer that is refused."""
        return Need.MODEL

    @property
    def level(self) -> float:
        """The number that the figure is held to: by default the field `limit`."""
        return float(vars(self)["limit"])

    @property
    def has_ratio(self) -> bool:
        """Whether the goal can be an objective."""
        return bool(self.level)

    @property
    def smooth(self) -> bool:
        """Whether the figure is differentiable at every stabilising controller."""
        return False

    @property
    def plain(self) -> bool:
        """Whether it has no band, and a constant limit. The convex steps know only such goals."""
        return getattr(self, "band", None) is None and not callable(getattr(self, "limit", None))

    @property
    def work(self) -> float:
        """The rough time that `pieces` takes, in Schur decompositions of the closed loop."""
        return 1.0

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> "Goal":
        """Return the goal with its signals as indices, or raise InputError if it does not fit."""
        return self

    @abstractmethod
    def value(self, loop: VerifiedLoop) -> float:
        """Return the figure, for the judge."""

    @abstractmethod
    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        """Return the smooth functions whose worst is the figure, for tuning."""

    def ratio(self, value: float) -> float:
        """Return the cost of a figure: below 1 where the goal is met, and 1 where it just is."""
        if not self.at_least:
            return value / self.level
        return self.level / value if value > 0 else math.inf

    def ratios(self, values: Array) -> tuple[Array, Array]:
        """Return the ratio of each piece, and the derivative of its logarithm."""
        values = np.maximum(values, 1e-150 * self.level)
        if self.at_least:
            return np.maximum(self.level / values, 1e-150), -1 / values
        return values / self.level, 1 / values

    def margin(self, loops: Sequence[VerifiedLoop]) -> "Margin":
        """Measure the goal on the worst of the loops."""
        values = [self.value(loop) for loop in loops]
        return Margin(self, min(values) if self.at_least else max(values))

    def __repr__(self) -> str:
        """Write the call that makes the goal, without the arguments that have their default."""
        words = []
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            text = f"{value:g}" if isinstance(value, float) else repr(value)
            if field.default is MISSING:
                words.append(text)
            elif value != field.default:
                words.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(words)})"

    def _set(self, **fields: Any) -> None:
        """Replace fields by their checked values, in `__post_init__`."""
        vars(self).update(fields)


class ChannelGoal(Goal):
    """A goal on one channel of the loop, which its fields choose.

    They are either `z` and `w`, or else `signals` for the loops that are opened `at` "y" or "u".
    """

    def __post_init__(self) -> None:
        for key, name, _ in self._choices():
            self._set(**{key: as_signals(name, getattr(self, key))})

    def _choices(self) -> list[tuple[str, str, str]]:
        """Return each field that chooses signals, its name in an error, and the kind of signal."""
        sides = {"z": "z", "w": "w", "signals": getattr(self, "at", "y")}
        return [(k, f"{type(self).__name__}'s {k}", sides[k]) for k in sides if k in vars(self)]

    @property
    def channel(self) -> Channel:
        """The channel, once the goal has been resolved."""
        own = vars(self)
        if "signals" in own:
            return Channel(own["signals"], own["signals"], own.get("at", "y"), own.get("at", "y"))
        return Channel(own["z"], own["w"])

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Self:
        chosen = {
            key: signal_indices(name, getattr(self, key), plants, side)
            for key, name, side in self._choices()
        }
        return replace(self, **chosen)  # type: ignore[type-var]


@dataclass(frozen=True)
class Margin:
    """A goal, and the value that the controller reaches on the worst plant.

    `detail` says where that value is reached, if the goal covers several cases.
    """

    requirement: Goal
    value: float
    detail: str = ""

    @property
    def slack(self) -> float:
        """The distance from the limit, as a fraction of it; negative where it is broken."""
        level = self.requirement.level
        if self.requirement.at_least:
            return self.value / level - 1 if level else math.inf
        return 1 - self.value / level

    @property
    def met(self) -> bool:
        return self.slack >= -TOLERANCE

    def __str__(self) -> str:
        left = f", margin {max(self.slack, 0):.2%}" if self.met and self.slack < math.inf else ""
        detail = f" ({self.detail})" if self.detail else ""
        return printable(f"{self.requirement}: reached {self.value:.6g}{left}{detail}")


def joined(parts: Sequence[Pieces]) -> Pieces:
    """Return the pieces of all the parts as one."""
    ends = np.cumsum([len(part.values) for part in parts])[:-1]

    def gradient(weights: Array) -> Array:
        pairs = list(zip(parts, np.split(weights, ends), strict=True))
        active = [pair for pair in pairs if pair[1].any()] or pairs[:1]
        return np.sum([part.gradient(own) for part, own in active], axis=0)

    return Pieces(np.concatenate([part.values for part in parts]), gradient)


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
    if isinstance(chosen, NamedSignals):
        with suppress(InputError):  # It comes from another problem, whose names these may lack.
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
