"""The standard blocks. A new one needs only its fields and its `fraction`."""

import math
from dataclasses import dataclass
from typing import Any

from lmisi.arguments import as_number
from lmisi.structures.blocks.element import Element
from lmisi.structures.blocks.fractions import INTEGRATOR, Fraction
from lmisi.structures.blocks.parameters import within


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


@dataclass(frozen=True, repr=False)
class Notch(Element):
    """(s² + 2·depth·width·ω·s + ω²)/(s² + 2·width·ω·s + ω²), whose gain at ω is `depth`.

    ω is `frequency`, in rad per unit of time. A width that is left out is tuned from 0.05 to 2.
    """

    frequency: Any = None
    depth: Any = (0.0, 1.0)
    width: Any = (0.05, 2.0)
    times = frequencies = ("frequency",)

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, most in (("frequency", math.inf), ("depth", 1.0), ("width", math.inf)):
            name, value = f"Notch's {key}", getattr(self, key)
            if isinstance(value, float):
                as_number(name, value, above=-math.inf if key == "depth" else 0, least=0, most=most)
            elif key != "frequency":
                value = getattr(Notch, key) if value is None else value
                vars(self)[key] = within(name, value, 0.0, most)

    def fraction(self, **values: Any) -> Fraction:
        w, depth, width = (values[key] for key in ("frequency", "depth", "width"))
        return Fraction((1.0, 2 * depth * width * w, w * w), ((1.0, 2 * width * w, w * w),))


def _lag(T: Any) -> tuple[tuple[Any, float], ...]:
    return ((T, 1.0),) if T else ()


def _quotient(top: Any, bottom: Any) -> float:
    if not (isinstance(top, float) and isinstance(bottom, float)):
        raise AttributeError("Ti and Td can be read only where the gains are numbers")
    return top / bottom if bottom else math.inf if top else 0.0
