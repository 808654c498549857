"""The structure of `tune` on sparse plants: shared, bounded or fixed gains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Sparse, as_number
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.structures.blocks.element import Fixed
from lmisi.structures.blocks.library import Gain
from lmisi.structures.blocks.link import Link
from lmisi.structures.blocks.parameters import Range, Unknown
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.blocks.table import as_links, as_table
from lmisi.structures.gain import StaticGain
from lmisi.structures.sparse import SparseGains
from lmisi.structures.structure import counted
from lmisi.systems.plant import Plant


@dataclass(frozen=True, eq=False)
class SparseBlocks(Blocks):
    """Blocks that are all gains, each a multiple of one tuned value at most. K is sparse."""

    dynamic = False

    def resolved(self, plants: Sequence[Plant]) -> Self:
        plant = plants[0]
        if self.delays is not None:
            raise InputError("delays is not supported with sparse=True")
        S = self.S
        if S is None and isinstance(self.links, Mapping) and self.links:
            S = _pattern(list(as_table("controller", self.links, plant.names)), (plant.m, plant.p))
        S = StaticGain(S).resolved(plants).S
        links, ranges = as_links(self.links, S, plant)
        ranges = ranges or tuple(Range(*each) for each in self.ranges)
        values = tuple(as_number("each tuned value", value) for value in self.values)
        checked = type(self)(S, links, ranges, values)
        checked.sparse_gains()  # This refuses every block that is not a gain.
        return checked

    def sparse_gains(self) -> SparseGains:
        return self._gains

    @cached_property
    def _gains(self) -> SparseGains:
        links = sorted(self.links, key=lambda link: (link.i, link.j))
        pattern = _pattern([(link.i, link.j) for link in links], self.S.shape)
        factors, indices = map(np.array, zip(*map(_multiple, links), strict=True))
        tuned = indices >= 0
        entries = factors[tuned], (np.flatnonzero(tuned), indices[tuned])
        basis = sp.csr_array(entries, shape=(len(links), len(self.ranges)))
        lower, upper = np.reshape([each.ends for each in self.ranges], (-1, 2)).T
        return SparseGains(pattern, basis, np.where(tuned, 0, factors), lower, upper)

    def fixed_at(self, values: tuple[float, ...]) -> Self:
        fixed = replace(self, values=values or self.values)
        vars(fixed)["_gains"] = self._gains
        return fixed

    def controller(self, dt: float) -> System:
        return System.gain(self._gains.gain(np.array(self.values)), dt)

    def violation(self, K: System) -> str | None:
        if len(self.values) != len(self.ranges) or None in self.values or K.order:
            return "the controller is not given by the parameters of the blocks"
        if not all(map(Range.holds, self.ranges, self.values)):
            return "a parameter lies outside its range"
        if K.D.shape != self.S.shape or (sp.csr_array(K.D) != self.controller(K.dt).D).nnz:
            return "the controller is not that of its blocks"
        return self.forbidden_link(K)

    def describe(self, K: System) -> str:
        return counted(len(self.ranges), "tuned parameter")


def _pattern(links: list[tuple[int, int]], shape: tuple[int, int]) -> Sparse:
    return sp.csr_array((np.ones(len(links), bool), tuple(np.array(links).T)), shape=shape)


def _multiple(link: Link) -> tuple[float, int]:
    """Return a link's factor, and the index of the value that it multiplies or else −1."""
    factor, unknowns = 1.0, []
    for part in link.block.parts:
        if isinstance(part, Gain):
            factor *= part.k.factor if isinstance(part.k, Unknown) else part.k
            unknowns += [part.k.index] if isinstance(part.k, Unknown) else []
        elif isinstance(part, Fixed) and max(map(len, (part.numerator, *part.denominators))) == 1:
            factor *= part.numerator[0] / np.prod(part.denominators)
        else:
            raise InputError(f"controller: {part.name} is not supported with sparse=True; Gain is")
    if len(unknowns) > 1:
        raise InputError("controller: a product of tuned gains is not supported with sparse=True")
    return factor, unknowns[0] if unknowns else -1
