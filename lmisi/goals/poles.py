"""Goals on where the closed loop's poles lie."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_number
from lmisi.errors import InputError
from lmisi.frequency.axis import s_plane
from lmisi.goals.goal import Goal, Need
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.systems.limit import as_band
from lmisi.systems.plant import Plant, pole_band


class PoleGoal(Goal):
    """A limit on a figure that each pole has. A fixed mode that breaks it proves it unreachable."""

    @abstractmethod
    def figures(self, poles: Array, dt: float) -> tuple[Array, Array]:
        """Return each pole's figure, and the complex g for which d(figure) = Re(g·d(pole)).

        `dt` is 0 in continuous time. Otherwise it is the sample time, and each pole is a z.
        """

    def span(self, dt: float) -> float:
        """Return the relative distance from the limit that counts as ample."""
        return 1.0

    def value(self, loop: VerifiedLoop) -> float:
        if self.needs == Need.ALL_POLES and loop.pole_band < math.inf:
            return 0.0 if self.at_least else math.inf  # The delays of links give endless poles.
        values = self.figures(loop.poles, float(loop.plant.dt))[0]
        return float(values.min() if self.at_least else values.max())

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        dt = float(loop.plant.dt)
        values, slopes = self.figures(loop.poles, dt)
        return Pieces(values, lambda each: loop.pole_gradient(each * slopes), span=self.span(dt))


@dataclass(frozen=True)
class DecayRate(PoleGoal):
    """Every mode decays at least as fast as exp(-alpha·t).

    The rate is per unit of time, so in discrete time it means |z| <= exp(-alpha·dt), with
    dt=True counting as 1.
    """

    alpha: float
    at_least = True

    def __post_init__(self) -> None:
        self._set(alpha=as_number("DecayRate's alpha", self.alpha, least=0))

    @property
    def level(self) -> float:
        return self.alpha

    def figures(self, poles: Array, dt: float) -> tuple[Array, Array]:
        s, slopes = s_plane(poles, dt)
        return np.where((poles == 0) & bool(dt), math.inf, -s.real), -slopes


@dataclass(frozen=True)
class Damping(PoleGoal):
    """Every pole has a damping ratio of at least zeta: that of log(z) in discrete time.

    With `band=(low, high)` only the poles count whose natural frequency lies in that band.
    With dead time, a band without an upper end gets one, and the slowest poles count as well.
    """

    zeta: float
    band: Any = None
    at_least = True
    _is_cut = False

    def __post_init__(self) -> None:
        self._set(zeta=as_number("Damping's zeta", self.zeta, least=0, most=1))
        self._set(band=as_band("Damping's band", self.band))

    def __repr__(self) -> str:
        return f"Damping(zeta={self.zeta}{f', band={self.band}' if self.band else ''})"

    @property
    def level(self) -> float:
        return self.zeta

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Goal:
        """A dead time has endless poles of ever less damping, so it ends an open band.

        The poles that decay most slowly count all the same. A stored goal has that end already.
        """
        (low, high), end = self.band or (0, math.inf), min(map(pole_band, plants))
        if end == math.inf or high not in (math.inf, end := float(f"{end:.3g}")):
            return self
        if end <= low:
            raise InputError(f"{self}: with this dead time, give the band an upper end")
        goal = replace(self, band=(low, end))
        goal._set(_is_cut=True)
        return goal

    def value(self, loop: VerifiedLoop) -> float:
        poles = np.append(loop.poles, loop.poles_for_damping(self.band or (0, math.inf)))
        return float(self.figures(poles, float(loop.plant.dt))[0].min())

    def figures(self, poles: Array, dt: float) -> tuple[Array, Array]:
        s, slopes = s_plane(poles, dt)
        size, (low, high) = np.abs(s), self.band or (0, math.inf)
        inside = (size >= low) & ((size <= high) | (self._is_cut & (s.real == s.real.max())))
        slopes = (s.real * s.conj() / size**2 - 1) / size * slopes
        return np.where(inside, -s.real / size, 1), np.where(inside, slopes, 0)

    def span(self, dt: float) -> float:
        return min(1, max(1 - self.zeta, 1e-2) / self.zeta)  # No damping ratio exceeds 1.

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        # A real pole has a ratio of exactly 1, and must count as strictly inside Damping(1).
        pieces = super().pieces(loop)
        return pieces._replace(values=pieces.values * max(1, self.zeta + 1e-7))


@dataclass(frozen=True)
class PoleRadius(PoleGoal):
    """Every pole lies within r of the origin, of the s-plane or of the z-plane."""

    r: float
    needs = Need.ALL_POLES

    def __post_init__(self) -> None:
        self._set(r=as_number("PoleRadius's r", self.r, above=0))

    @property
    def level(self) -> float:
        return self.r

    def figures(self, poles: Array, dt: float) -> tuple[Array, Array]:
        return np.abs(poles), np.exp(-1j * np.angle(poles))

    def span(self, dt: float) -> float:
        # Under fast sampling all poles lie near the unit circle.
        return min(1, (1 - self.r) / self.r) if dt and self.r < 1 else 1
