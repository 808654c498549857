"""What a user may require of a closed loop, beside a low cost."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from lmisi.arguments import Array, as_choice, as_count, as_number
from lmisi.errors import InputError


@dataclass(frozen=True)
class DecayRate:
    """Every mode decays at least as fast as exp(-alpha·t).

    The rate is per unit of time, so in discrete time it means |z| <= exp(-alpha·dt), with
    dt=True counting as 1.
    """

    alpha: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", as_number("DecayRate's alpha", self.alpha, least=0))


@dataclass(frozen=True)
class Damping:
    """Every pole has a damping ratio of at least zeta: that of log(z) in discrete time."""

    zeta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "zeta", as_number("Damping's zeta", self.zeta, least=0, most=1))


@dataclass(frozen=True)
class PoleRadius:
    """Every pole lies within r of the origin, of the s-plane or of the z-plane."""

    r: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "r", as_number("PoleRadius's r", self.r, above=0))


@dataclass(frozen=True)
class NormBound:
    """The closed loop's "h2" or "hinf" norm, from the columns w to the rows z, is at most limit.

    `z` and `w` are indices, slices or signal names; None means all.
    """

    norm: str
    limit: float
    z: Any = None
    w: Any = None

    def __post_init__(self) -> None:
        as_choice("NormBound's norm", self.norm, ("h2", "hinf"))
        object.__setattr__(self, "limit", as_number("NormBound's limit", self.limit, above=0))
        for name in "zw":
            object.__setattr__(self, name, _as_channels(name, getattr(self, name)))

    def __repr__(self) -> str:
        chosen = [(name, getattr(self, name)) for name in "zw"]
        channels = "".join(f", {name}={value}" for name, value in chosen if value is not None)
        return f"NormBound({self.norm!r}, {self.limit:g}{channels})"

    @property
    def rows(self) -> Array | slice:
        """The index of z, once a Problem has resolved it."""
        return slice(None) if self.z is None else np.array(self.z)

    @property
    def columns(self) -> Array | slice:
        """The index of w, once a Problem has resolved it."""
        return slice(None) if self.w is None else np.array(self.w)


@dataclass(frozen=True)
class GainBound:
    """The spectral norm of a static K is at most limit."""

    limit: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "limit", as_number("GainBound's limit", self.limit, above=0))


Requirement: TypeAlias = DecayRate | Damping | PoleRadius | NormBound | GainBound


def _as_channels(name: str, value: Any) -> Any:
    if value is None or isinstance(value, slice):
        return value
    if isinstance(value, np.ndarray):
        value = value.tolist()
    items = value if isinstance(value, list | tuple | range) else [value]
    if not items:
        raise InputError(f"NormBound's {name} selects no channel")
    label = f"each index in NormBound's {name}"
    return tuple(item if isinstance(item, str) else as_count(label, item) for item in items)
