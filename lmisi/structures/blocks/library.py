"""The standard blocks. A new one needs only its fields and its `fraction`."""

import math
from dataclasses import dataclass
from typing import Any

from lmisi.structures.blocks.element import Element
from lmisi.structures.blocks.fractions import INTEGRATOR, Fraction


@dataclass(frozen=True, repr=False)
class Gain(Element):
    """The gain k, of either sign unless it is bounded."""

    k: Any = None

    def fraction(self, **values: Any) -> Fraction:
        return Fraction((values["k"],))


@dataclass(frozen=True, repr=False)
class PI(Element):
    """Kp + Ki/s."""

    Kp: Any = None
    Ki: Any = None

    @property
    def Ti(self) -> float:
        """The integral time, Kp/Ki."""
        return _quotient(self.Kp, self.Ki)

    def fraction(self, **values: Any) -> Fraction:
        return Fraction((values["Kp"], values["Ki"]), (INTEGRATOR,))


@dataclass(frozen=True, repr=False)
class PID(PI):
    """Kp + Ki/s + Kd·s/(Tf·s + 1)."""

    Kd: Any = None
    Tf: Any = None
    times = ("Tf",)

    @property
    def Td(self) -> float:
        """The derivative time, Kd/Kp."""
        return _quotient(self.Kd, self.Kp)

    def fraction(self, **values: Any) -> Fraction:
        Kp, Ki, Kd, Tf = (values[key] for key in ("Kp", "Ki", "Kd", "Tf"))
        if self.Kd == 0:  # Then there is no filter either.
            return super().fraction(**values)
        return Fraction((Kp * Tf + Kd, Kp + Ki * Tf, Ki), (INTEGRATOR, *_lag(Tf)))


@dataclass(frozen=True, repr=False)
class LeadLag(Element):
    """(T1·s + 1)/(T2·s + 1). T1 is positive too, unless it is given a negative value or bound."""

    T1: Any = None
    T2: Any = None
    times = ("T1", "T2")

    def is_time(self, key: str, value: Any) -> bool:
        low = value[0] if isinstance(value, tuple) else getattr(value, "low", value)
        return key == "T2" or not (isinstance(low, float) and low < 0)

    def fraction(self, **values: Any) -> Fraction:
        return Fraction((values["T1"], 1.0), _lag(values["T2"]))


@dataclass(frozen=True, repr=False)
class Washout(Element):
    """T·s/(T·s + 1)."""

    T: Any = None
    times = ("T",)

    def fraction(self, **values: Any) -> Fraction:
        return Fraction((values["T"], 0.0), _lag(values["T"]))


@dataclass(frozen=True, repr=False)
class Lowpass(Element):
    """1/(T·s + 1)."""

    T: Any = None
    times = ("T",)

    def fraction(self, **values: Any) -> Fraction:
        return Fraction((1.0,), _lag(values["T"]))


def _lag(T: Any) -> tuple[tuple[Any, float], ...]:
    return ((T, 1.0),) if T else ()


def _quotient(top: Any, bottom: Any) -> float:
    if not (isinstance(top, float) and isinstance(bottom, float)):
        raise AttributeError("Ti and Td can be read only where the gains are numbers")
    return top / bottom if bottom else math.inf if top else 0.0
