"""The poles of a loop with delays: found by Newton's method, and proven complete by a count."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.stability import irreducible_blocks, is_stable, poles
from lmisi.loops.delays.counting import Count, OnContour, less_damped, right_of
from lmisi.loops.delays.model import DelaySystem, Undecided
from lmisi.loops.delays.roots import (
    DEEPEST,
    chain_abscissa,
    fast_poles,
    has_stable_chains,
    newton,
    pade_poles,
)
from lmisi.systems.dead_time import EXACT_ORDER, known_band
from lmisi.systems.limit import Band

# A figure is proven to the first of these relative errors that rounding and effort allow. From
# the second on it is the proven bound that is reported, and not the pole that was found.
_ERRORS = (1e-6, 1e-4, 1e-3, 5e-3)
# Where a count shows that poles were missed, Newton's method starts from this many of its steps.
_STARTS, _MOST_SEARCHES = 100, 12


class Spectrum:
    """The poles of a closed loop, without the `hidden` ones at 0 that copies of states have."""

    def __init__(self, model: DelaySystem, hidden: int = 0) -> None:
        A, cyclic = model.system.A, np.zeros(len(model.lags), bool)
        for block in irreducible_blocks(A):
            cyclic[block] = model.lags[block].any() and A[np.ix_(block, block)].any()
        # The other states have the poles that they would have without delays.
        self._plain = model.part(np.flatnonzero(~cyclic & (model.lags == 0))).system.A
        self._core = model.part(np.flatnonzero(cyclic)).conditioned() if cyclic.any() else None
        self.band = known_band(model.longest)
        plain, slow, fast = poles(self._plain), np.zeros(0), np.zeros(0)
        if core := self._core:
            slow, edge = pade_poles(core, EXACT_ORDER), known_band(core.longest)
            beyond = newton(core, slow[(np.abs(slow) > edge) & (slow.imag >= 0)])
            slow, fast = slow[np.abs(slow) <= edge], np.append(beyond, fast_poles(core, edge))
            fast = fast[np.abs(fast) > edge]
        found = np.append(plain, slow)
        nearest = np.argsort(np.abs(found))
        self._hidden_in_core = int(np.sum(nearest[:hidden] >= len(plain)))
        self._plain_poles = np.delete(plain, nearest[:hidden][nearest[:hidden] < len(plain)])
        self.found = found[nearest[hidden:]]
        self._add(fast)

    @cached_property
    def has_stable_chains(self) -> bool:
        return self._core is None or has_stable_chains(self._core)

    @property
    def estimate(self) -> float:
        """The largest real part among the poles that have been found so far."""
        chains = chain_abscissa(self._core, exact=False) if self._core else -math.inf
        return float(self.found.real.max(initial=min(chains, 0.0) if chains < 0 else -math.inf))

    @cached_property
    def is_stable(self) -> bool:
        """Whether every pole lies to the left of the axis, by more than rounding can move it."""
        if self.found.real.max(initial=-1) >= 0 or not self.has_stable_chains:
            return False
        if len(self._plain_poles) == len(self._plain) and not is_stable(self._plain, False):
            return False
        if self._core is None:
            return True
        with suppress(OnContour):
            count = right_of(self._core, 1e-3 * self.estimate if self._hidden_in_core else 0.0)
            if count.number != self._hidden_in_core:
                self._search(count)  # These poles explain the verdict.
            return count.number == self._hidden_in_core
        return False

    @cached_property
    def poles(self) -> Array:
        """The rightmost poles of a stable loop, and those up to the frequency `band`.

        A chain, or a bound that could not be drawn closer, counts as a pole at a high frequency.
        """
        if (core := self._core) is None:
            return self.found
        chains = chain_abscissa(core)

        def decay() -> float:
            return -float(self.found.real.max(initial=max(chains, -DEEPEST / core.longest)))

        # Close to a chain, the count has to go on to ever higher frequencies.
        errors = _ERRORS[2:] if (at_chain := decay() > -chains * (1 - _ERRORS[2])) else _ERRORS
        proven = self._proven(
            decay, lambda rate: right_of(core, -rate), self._hidden_in_core, errors
        )
        rightmost = self.found[self.found.real >= -decay()]
        if proven < decay() or not rightmost.size:
            height = rightmost.imag.max() if rightmost.size and not at_chain else 1e6 * self.band
            self._add(np.array([complex(-proven, height)]), distinct=False)
        return self.listed

    @property
    def listed(self) -> Array:
        """The poles found so far that lie in the band, are unstable or are the rightmost."""
        line = min(self.found.real.max(initial=-math.inf), 0)
        return np.asarray(self.found[(np.abs(self.found) <= self.band) | (self.found.real >= line)])

    def least_damped(self, band: Band) -> Array:
        """Return poles of a stable loop, among which is the least damped one of a finite band."""
        low, high = max(band[0], -self.poles.real.max() / 2), band[1]

        def inside() -> Array:
            return np.asarray(
                self.found[(np.abs(self.found) >= low) & (np.abs(self.found) <= high)]
            )

        def damping() -> float:
            return float(np.min(-inside().real / np.abs(inside()), initial=1))

        if (core := self._core) is None or low >= high:
            return inside()
        proven = self._proven(damping, lambda zeta: less_damped(core, zeta, low, high), 0, _ERRORS)
        bound = math.sqrt(low * high) * complex(-proven, math.sqrt(1 - proven**2))
        return np.append(inside(), [bound] * (proven < damping()))

    def _proven(
        self,
        figure: Callable[[], float],
        count_below: Callable[[float], Count],
        expected: int,
        errors: tuple[float, ...],
    ) -> float:
        """Search until no pole has less than the least figure of those found, and return that."""
        for error in errors:
            with suppress(Undecided):
                for _ in range(_MOST_SEARCHES):
                    level = figure() * (1 - error)
                    if (count := count_below(level)).number == expected:
                        return figure() if error == _ERRORS[0] else level
                    self._search(count)
                    if figure() > level:
                        break
        raise Undecided("the slowest poles of the loop could not be proven with the exact delays")

    def _search(self, count: Count) -> None:
        assert self._core
        starts = count.centres[np.argsort(count.centres.imag)][:: 1 + len(count.centres) // _STARTS]
        found = newton(self._core, starts)
        self._add(found[np.abs(found) > known_band(self._core.longest)])

    def _add(self, new: Array, distinct: bool = True) -> None:
        """Keep poles from the upper half-plane that are not known yet, with their conjugates."""
        for pole in new:
            pole = pole if pole.imag > 1e-9 * abs(pole) else pole.real
            if not (distinct and np.any(np.abs(self.found - pole) < 1e-8 * abs(pole))):
                self.found = np.append(self.found, np.unique([pole, np.conj(pole)]))
