"""The structure of `tune`: a block with named parameters on each link."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lmisi.arguments import as_count, as_number
from lmisi.linalg.response import response
from lmisi.linalg.system import System
from lmisi.loops.closing import unstacked
from lmisi.loops.delays.controller import with_delays
from lmisi.loops.scales import Scales
from lmisi.patterns.pattern import Pattern
from lmisi.structures.blocks.coordinates import Coordinates, typical_values
from lmisi.structures.blocks.element import late_by
from lmisi.structures.blocks.link import Link
from lmisi.structures.blocks.parameters import Range
from lmisi.structures.blocks.realisation import Realisation
from lmisi.structures.blocks.table import Tuned, as_links, described
from lmisi.structures.dynamic import as_delays
from lmisi.structures.structure import DirectGains, Parametrisation, Structure, counted
from lmisi.systems.dead_time import FIRST_ORDER, MAX_ORDER, delay
from lmisi.systems.plant import Plant

# A controller has the form of its blocks if it agrees with their response to this fraction.
_AGREEMENT = 1e-6


@dataclass(frozen=True, eq=False)
class Blocks(Structure):
    """A SISO block on each link, whose free parameters are the tuned values.

    links:   the user's block or dict of blocks; once resolved, a tuple of Links.
    ranges:  the limits of each tuned value.
    values:  the tuned values of a result. Before that, those of the start, with None for gaps.
    delays:  the steps by which each link is late, in discrete time.
    times:   the same in continuous time, where K holds Padé approximations of this `pade` order.
    """

    links: Any = None
    ranges: tuple[Range, ...] = ()
    values: tuple[Any, ...] = ()
    delays: Any = None
    times: Any = None
    pade: int = FIRST_ORDER
    remedies = (
        'bound the parameters, or add a LoopBound on "KS"',
        "bound the parameters, as in PID(Tf=(0.1, None))",
    )

    def sparse_form(self) -> Structure:
        from lmisi.structures.blocks.sparse import SparseBlocks

        return SparseBlocks(self.S, self.links, self.ranges, self.values, self.delays)

    def resolved(self, plants: Sequence[Plant]) -> Self:
        plant, S = plants[0], super().resolved(plants).S
        links, ranges = as_links(self.links, S, plant)
        if self.S is None:
            used = np.zeros(S.shape, bool)
            used[[link.i for link in links], [link.j for link in links]] = True
            S = Pattern(used)
        ranges = ranges or tuple(Range(*each) for each in self.ranges)
        values = tuple(as_number("each tuned value", value) for value in self.values)
        late = self.times if self.delays is None else self.delays
        late = None if late is None else as_delays(late, np.asarray(S, dtype=bool), plant.discrete)
        delays, times = (late, None) if plant.discrete else (None, late)
        order = as_count("pade", self.pade, least=FIRST_ORDER, most=MAX_ORDER)
        checked = type(self)(S, links, ranges, values, delays, times, order)
        checked.realisation(plant.dt)  # This refuses a block that cannot be realised.
        return checked

    @cached_property
    def _realisations(self) -> dict[float, Realisation]:
        return {}

    def realisation(self, dt: float) -> Realisation:
        """Return the map from the tuned values to the stacked controller."""
        if dt not in self._realisations:
            form = self.links, self.S.shape, typical_values(self.ranges)
            self._realisations[dt] = Realisation(*form, dt, self._late, self.pade)
        return self._realisations[dt]

    @cached_property
    def _late(self) -> dict[tuple[int, int], float]:
        """The time or the number of steps of each late link."""
        late = self.times if self.delays is None else self.delays
        return {} if late is None else {(i, j): late[i, j] for i, j in np.argwhere(late).tolist()}

    def controller(self, dt: float) -> System:
        """Return the controller at `values`: in discrete time, the blocks' Tustin equivalents."""
        realisation = self.realisation(dt)
        return unstacked(realisation.gain(self.values), realisation.order, dt)

    def with_delays(self, K: System) -> System:
        return K if self.times is None else with_delays(K)

    def parametrised(self, plant: Plant, scales: Scales, direct: DirectGains) -> Parametrisation:
        return Coordinates(self.links, self.ranges, self.realisation(plant.dt), plant, scales)

    def fixed_at(self, values: tuple[float, ...]) -> Self:
        if not values and self.ranges:
            return self
        frozen: dict[Any, Any] = {}
        for link in self.links:
            if link.block not in frozen:
                frozen[link.block] = link.frozen(values).block
        links = tuple(Link(link.i, link.j, frozen[link.block]) for link in self.links)
        return replace(self, links=links, values=values)

    def violation(self, K: System) -> str | None:
        """Compare K with the blocks' own formulas, which share nothing with its realisation."""
        if len(self.values) != len(self.ranges) or None in self.values:
            return "the controller is not given by the parameters of the blocks"
        if not all(map(Range.holds, self.ranges, self.values)):
            return "a parameter lies outside its range"
        if fault := self.forbidden_link(K):
            return fault
        points = _test_points(K)
        found, formulas = response(K, points) if K.order else np.array([K.D]), {}
        for link in self.links:
            if link.block not in formulas:
                formulas[link.block] = link.response(self.values, points, K.dt)
            wanted = formulas[link.block]
            if late := self._late.get((link.i, link.j)):
                wanted = wanted * response(delay(late, self.pade, K.dt), points)[:, 0, 0]
            allowed = _AGREEMENT * (np.abs(wanted) + 1e-3 * np.abs(wanted).max())
            if np.any(np.abs(found[:, link.i, link.j] - wanted) > allowed):
                return f"the controller is not its block's, at entry ({link.i}, {link.j})"
        return None

    def describe(self, K: System) -> str:
        return f"{counted(len(self.ranges), 'tuned parameter')} and {counted(K.order, 'state')}"

    def details(self, plant: Plant) -> Iterator[str]:
        return described(self.links, self.ranges, self.values, plant)

    def tuned(self, plant: Plant) -> Tuned:
        blocks = {(link.i, link.j): link.tuned(self.values) for link in self.links}
        for link in blocks.keys() & self._late:
            blocks[link] = late_by(blocks[link], float(self._late[link] * (plant.dt or 1)))
        return Tuned(blocks, plant.names)


def _test_points(K: System) -> Any:
    """Return points on each time scale of a controller, in the unstable region."""
    origin = float(K.discrete)
    speeds = np.abs(np.linalg.eigvals(K.A) - origin)
    speeds = speeds[speeds > 1e-9 * speeds.max(initial=0)]
    low, high = (speeds.min() / 10, speeds.max() * 10) if speeds.size else (1e-2, 1e2)
    count = 2 + math.ceil(math.log10(high / low)) if K.order else 1
    return origin + np.geomspace(low, high, count) * (0.6 + 0.8j)
