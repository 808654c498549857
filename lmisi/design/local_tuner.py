"""Descent on local dynamic controllers, and the starts that suit them."""

from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.centralised.starts import local_approximation
from lmisi.design.ledger import Entry, Ledger
from lmisi.design.tuner import Tuner
from lmisi.linalg.system import System
from lmisi.tuning.architecture import Architecture

_GROWN = " with states added"


class Tuned(NamedTuple):
    """A controller as a gain of its architecture, and where it came from."""

    architecture: Architecture
    gain: Array
    origin: str


class LocalTuner(Tuner):
    """Tunes one controller of `order` states for each input, in parallel with `base` if given."""

    # More states must earn their keep.
    _worth = 1e-4

    def __init__(self, ledger: Ledger, seed: int, order: int, base: System | None = None) -> None:
        self._architecture = Architecture(ledger.problem, order, base)
        self._label = f", order {order}" if base is None else f", order +{order}"
        super().__init__(ledger, seed, self._architecture.flat)

    @property
    def tuned(self) -> Tuned | None:
        if self.best is None:
            return None
        return Tuned(self._architecture, self.gain, self.best.candidate.origin)

    def grow(self, smaller: Tuned) -> None:
        """Race from a controller with fewer states."""
        gain = self._architecture.grown(smaller.architecture, smaller.gain, self._idle_gain())
        self.race(smaller.origin.removesuffix(_GROWN) + _GROWN, gain)

    def supplement(self, base: Entry) -> None:
        """Race from the base controller. Its order is high and the prize small, so be brief."""
        entry = self.race(base.candidate.origin, self._idle_gain(), most=0.3)
        if entry is not None and entry.beats(base, self._worth):
            self._ledger.offer(entry)

    def imitate(self, origin: str, K: System) -> None:
        """Race from the rows of any controller, cut down to S and to this order."""
        S, owners = np.asarray(self._ledger.problem.S, dtype=bool), self._architecture.owners
        try:
            local = local_approximation(K, S, owners, self._poles())
        except np.linalg.LinAlgError:
            return
        self.race(origin, self._architecture.gain(local))

    def _controller(self, gain: Array) -> System:
        return self._architecture.controller(gain)

    def _random_gain(self, size: float) -> Array:
        return self._architecture.with_poles(self.search.noise(size), self._poles())

    def _idle_gain(self) -> Array:
        """States that listen but drive nothing: no change to the loop, yet not a saddle."""
        gain = self._random_gain(0.3)
        gain[: self._ledger.problem.plant.m] = 0
        return gain

    def _poles(self) -> Array:
        """Draw a stable pole for each state, around the plant's own speed."""
        spread = self.search.random.uniform(-0.7, 0.7, len(self._architecture.owners))
        speeds = self.search.space.rate * 10**spread
        return np.exp(-speeds) if self._ledger.problem.plant.discrete else -speeds
