"""What every block has, with blocks in series, fixed systems and a user's own blocks."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from lmisi.arguments import as_number
from lmisi.errors import InputError, silently
from lmisi.structures.blocks.fractions import Fraction, as_fraction, to_transfer_function
from lmisi.structures.blocks.parameters import as_parameter
from lmisi.systems.convert import is_system, timebase_of


class Element(ABC):
    """A SISO transfer function with named parameters. It is a frozen dataclass of them.

    Each parameter is free if left out, fixed if a number, and bounded if a pair (low, high).
    """

    # The parameters that are time constants, and so stay positive.
    times: ClassVar[tuple[str, ...]] = ()
    # Those among them that are frequencies, and so the inverse of a time.
    frequencies: ClassVar[tuple[str, ...]] = ()
    # NumPy must leave `number * block` to the block.
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        for key, given in self.arguments.items():
            name = f"{self.name}'s {key}"
            value = vars(self)[key] = as_parameter(name, given)
            if self.is_time(key, value) and isinstance(value, float):
                as_number(name, value, least=0)

    @abstractmethod
    def fraction(self, **values: Any) -> Fraction:
        """Return the transfer function. Complex values must work, as they give the derivative."""

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    @property
    def parts(self) -> tuple["Element", ...]:
        """The blocks that are in series here."""
        return (self,)

    @property
    def factors(self) -> tuple[Any, ...]:
        """The blocks that are in series here, with fixed systems as python-control's."""
        return tuple(each.system if isinstance(each, Fixed) else each for each in self.parts)

    def is_time(self, key: str, value: Any) -> bool:
        """Whether an argument with this value is a time constant."""
        return key in self.times

    def with_arguments(self, arguments: dict[str, Any]) -> "Element":
        return replace(self, **arguments)  # type: ignore[type-var]

    def on(self, dt: float) -> "Element":
        """Return the block for a plant with this timebase, which a system with dt=None takes."""
        return self

    def __mul__(self, other: Any) -> "Element":
        other = as_element("a block's factor", other)
        return late_by(Series((*self.parts, *other.parts)), delay_of(self) + delay_of(other))

    def __rmul__(self, other: Any) -> "Element":
        return as_element("a block's factor", other) * self

    def __neg__(self) -> "Element":
        return -1 * self

    def __repr__(self) -> str:
        given = ((key, value) for key, value in self.arguments.items() if value is not None)
        return self.text({k: f"{v:.4g}" if isinstance(v, float) else repr(v) for k, v in given})

    def text(self, arguments: dict[str, str]) -> str:
        """Write the block with these words for its arguments."""
        return f"{self.name}({', '.join(f'{key}={word}' for key, word in arguments.items())})"


@dataclass(frozen=True, repr=False)
class Series(Element):
    """The product of blocks."""

    blocks: tuple[Element, ...]

    @property
    def parts(self) -> tuple[Element, ...]:
        return self.blocks

    @property
    def arguments(self) -> dict[str, Any]:
        return {}

    def fraction(self, **values: Any) -> Fraction:
        raise TypeError("each of the parts has a fraction of its own, in its own timebase")

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.blocks))


@dataclass(frozen=True, repr=False)
class Fixed(Element):
    """A transfer function with nothing to tune. Its fields are those of a Fraction."""

    numerator: tuple[float, ...]
    denominators: tuple[tuple[float, ...], ...] = ()
    dt: float = 0

    @property
    def arguments(self) -> dict[str, Any]:
        return {}

    @property
    def system(self) -> Any:
        return to_transfer_function(self.fraction())

    def fraction(self, **values: Any) -> Fraction:
        return Fraction(self.numerator, self.denominators, self.dt)

    def text(self, arguments: dict[str, str]) -> str:
        if len(self.numerator) == 1 and not self.denominators:
            return f"{self.numerator[0]:g}"
        return f"(a fixed system of order {sum(len(each) - 1 for each in self.denominators)})"


@dataclass(frozen=True, repr=False)
class _Untimed(Fixed):
    """A system with dt=None: a function of s, or `in_z` if the plant turns out to be discrete."""

    in_z: Fraction = Fraction((1.0,))  # noqa: RUF009  (it is immutable)

    def on(self, dt: float) -> Element:
        return Fixed(*self.in_z._replace(dt=dt)) if dt else Fixed(*self.fraction())


@dataclass(frozen=True)
class _Timed:
    """A Block's function, with the timebase that its result takes if it has dt=None."""

    function: Callable[..., Any]
    dt: float

    def __call__(self, /, **values: float) -> Any:
        return self.function(**values)


@dataclass(frozen=True, repr=False)
class Block(Element):
    """Whatever SISO system `function(**values)` returns, for the named `parameters`.

    Once tuned it keeps its values, as attributes, and its transfer function, but not `function`.
    """

    function: Callable[..., Any] | Fixed
    parameters: Any

    def __post_init__(self) -> None:
        if not (callable(self.function) or isinstance(self.function, Fixed)):
            raise InputError(f"Block's function must be callable, not {self.function!r}")
        if not isinstance(self.function, Hashable):  # Equal blocks are looked up in dicts.
            vars(self)["function"] = partial(self.function)
        given = self.parameters
        pairs = tuple(given.items()) if isinstance(given, Mapping) else given
        named = isinstance(pairs, tuple) and all(
            isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], str)
            for pair in pairs
        )
        if not named:
            raise InputError("Block's parameters must be a dict, such as {'k': (0, 5), 'T': None}")
        checked = tuple((key, as_parameter(f"Block's {key}", value)) for key, value in pairs)
        vars(self)["parameters"] = checked

    def __getattr__(self, name: str) -> Any:
        for key, value in vars(self).get("parameters", ()):
            if key == name:
                return value
        raise AttributeError(f"this Block has no parameter {name!r}")

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(self.parameters)

    def with_arguments(self, arguments: dict[str, Any]) -> Element:
        return Block(self.function, arguments)

    def on(self, dt: float) -> Element:
        if dt and callable(self.function):
            return Block(_Timed(self.function, dt), self.parameters)
        return self

    def fraction(self, **values: Any) -> Fraction:
        """Call the function with real values only. An imaginary step is taken as a real one."""
        if isinstance(self.function, Fixed):
            return self.function.fraction()
        here = self._at({key: value.real for key, value in values.items()})
        if not any(value.imag for value in values.values()):
            return here
        ahead = self._at({key: value.real + value.imag for key, value in values.items()})
        return here.with_step(ahead)

    def _at(self, values: dict[str, float]) -> Fraction:
        assert callable(self.function)
        try:
            system = self.function(**values)
        except Exception as error:
            raise InputError(
                f"Block's function failed for {values}: {error!r}; bound its parameters to the "
                "values that it accepts"
            ) from error
        dt = self.function.dt if isinstance(self.function, _Timed) else 0
        return as_fraction("the result of Block's function", system, dt)


def in_series(parts: list[Element]) -> Element:
    return parts[0] if len(parts) == 1 else Series(tuple(parts))


def late_by(block: Element, time: float) -> Element:
    """Return an equal block that remembers the delay of its link, so that `check` includes it."""
    if time:
        vars(block := copy.copy(block))["_delay"] = time
    return block


def delay_of(block: Element) -> float:
    return float(vars(block).get("_delay", 0))


def as_element(name: str, value: Any) -> Element:
    """Return a block, a SISO system or a number as a block."""
    if isinstance(value, Element):
        return value
    if isinstance(value, type) and issubclass(value, Element):
        raise InputError(f"{name} is the class {value.__name__}; write {value.__name__}()")
    if not (is_system(value) or (np.isscalar(value) and np.isreal(value))):
        raise InputError(
            f"{name} must be a block such as PI() or Gain(), a SISO system or a number, "
            f"not {value!r}"
        )
    fraction = as_fraction(name, value).in_sections()
    if is_system(value) and timebase_of(name, value) is None:
        with silently():  # Its coefficients may never be read as those of z.
            if (in_z := as_fraction(name, value, True).in_sections()).dt:
                return _Untimed(*fraction, in_z)
    return Fixed(*fraction)
