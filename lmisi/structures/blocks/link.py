"""The block on one link, as a function of the tuned values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmisi.budget import checkpoint
from lmisi.errors import InputError
from lmisi.structures.blocks.element import Block, Element, Fixed, in_series
from lmisi.structures.blocks.fractions import INTEGRATOR, Fraction, Polynomial, divided, product
from lmisi.structures.blocks.parameters import Unknown
from lmisi.systems.convert import same_timebase


@dataclass(frozen=True)
class Link:
    """Input i reads measurement j through a block whose arguments are numbers and Unknowns."""

    i: int
    j: int
    block: Element

    @property
    def unknowns(self) -> list[int]:
        """The indices of the tuned values that the block depends on."""
        arguments = (each for part in self.block.parts for each in part.arguments.values())
        return sorted({each.index for each in arguments if isinstance(each, Unknown)})

    def fractions(self, values: Sequence[Any]) -> list[Fraction]:
        return [part.fraction(**numbers_of(part, values)) for part in self.block.parts]

    def tuned(self, values: Sequence[float]) -> Element:
        """Return the block with numbers."""
        return in_series(
            [part.with_arguments(numbers_of(part, values)) for part in self.block.parts]
        )

    def frozen(self, values: Sequence[float]) -> "Link":
        """Replace each function of the user's by the transfer function that it gives."""
        parts = [
            Block(Fixed(*fraction), part.parameters) if isinstance(part, Block) else part
            for part, fraction in zip(self.block.parts, self.fractions(values), strict=True)
        ]
        return Link(self.i, self.j, in_series(parts))

    def response(self, values: Sequence[float], points: Any, dt: float) -> Any:
        """Return the block's gain at points of the s-plane or the z-plane, from its formula."""
        s = 2 / dt * (points - 1) / (points + 1) if dt else points
        return np.prod(
            [each.at(points - 1 if each.dt else s) for each in self.fractions(values)], 0
        )


def numbers_of(part: Element, values: Sequence[Any]) -> dict[str, Any]:
    """Return the arguments of a block under the tuned values."""
    return {
        key: each.factor * values[each.index] if isinstance(each, Unknown) else each
        for key, each in part.arguments.items()
    }


class Expansion:
    """A link's block as D + r₁/d₁ + r₂/(d₁·d₂) + ..., with each r of lower degree than its d.

    Unlike partial fractions this form stays smooth where poles meet. The degrees, and the zeros
    that cancel integrators, are those at the `typical` values. `sections` are the monic d there.
    """

    def __init__(self, name: str, link: Link, typical: Sequence[float], dt: float) -> None:
        checkpoint()
        self._link, self._dt, self._cancelled = link, dt, 0
        fractions = link.fractions(typical)
        for each in fractions:
            if each.dt and not same_timebase(each.dt, dt):
                raise InputError(
                    f"{name} has a factor with dt={each.dt}, but the plant has dt={dt}"
                )
        for kind in (True, False):
            whole = _joined([each for each in fractions if bool(each.dt) == kind])
            if len(whole.numerator) > len(product(whole.denominators)):
                raise InputError(
                    f"{name} is improper: it has more zeros than poles; give a PID a filter "
                    "time Tf > 0, such as Td/10, and multiply any other block by a Lowpass"
                )
        top, bottoms = self._monic(typical)
        self.is_zero = not any(top)
        at_origin = len(top) - len(np.trim_zeros(top, "b"))
        self._cancelled = 0 if self.is_zero else min(at_origin, bottoms.count(INTEGRATOR))
        self.sections = self._monic(typical)[1]

    def _monic(self, values: Sequence[Any]) -> tuple[Polynomial, list[Polynomial]]:
        fractions = self._link.fractions(values)
        whole = _joined([each for each in fractions if not each.dt])
        if self._dt:
            whole = _joined([whole.tustin(self._dt), _joined([f for f in fractions if f.dt])])
        bottoms = [tuple(c / each[0] for c in each) for each in whole.denominators]
        top = product([whole.numerator, *((1 / each[0],) for each in whole.denominators)])
        for _ in range(self._cancelled if INTEGRATOR in bottoms else 0):
            top = top[:-1]
            bottoms.remove(INTEGRATOR)
        return top, bottoms

    def coefficients(self, values: Sequence[Any], order: Sequence[int]) -> list[Any]:
        """Return D, then each r, then each d without its leading 1, with the d in this order."""
        top, bottoms = self._monic(values)
        if [*map(len, bottoms)] != [*map(len, self.sections)]:
            raise np.linalg.LinAlgError("the order of a block changed with its parameters")
        remainders: Polynomial = ()
        for k in reversed(order):
            top, remainder = divided(top, bottoms[k])
            remainders = remainder + remainders
        return [*top, *remainders, *(c for k in order for c in bottoms[k][1:])]


def _joined(fractions: Sequence[Fraction]) -> Fraction:
    """Return the product, with a numerator that is at least as long as its denominator."""
    bottoms = tuple(bottom for each in fractions for bottom in each.denominators)
    top, length = product(each.numerator for each in fractions), sum(map(len, bottoms))
    length += 1 - len(bottoms)
    while len(top) > length and top[0] == 0:
        top = top[1:]
    return Fraction((0.0,) * (length - len(top)) + top, bottoms)
