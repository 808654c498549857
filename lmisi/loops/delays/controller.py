"""Controllers whose links are late. Their matrices hold Padé approximations, at known places."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.system import System
from lmisi.loops.closing import stacked, unstacked
from lmisi.loops.delays.model import DelaySystem
from lmisi.systems.dead_time import pade


class LinkDelay(NamedTuple):
    """The `order` states from `start` on approximate this delay, in any units."""

    start: int
    order: int
    time: float

    @property
    def states(self) -> Array:
        return self.start + np.arange(self.order)

    @property
    def port(self) -> tuple[int, float, float]:
        """One of the states, the product of its entries in B and C, and the feedthrough."""
        block = pade(self.time, self.order)
        products = block.B[:, 0] * block.C[0]
        k = int(np.argmax(np.abs(products)))
        return self.start + k, float(products[k]), float(block.D.item())


@dataclass(frozen=True, eq=False)
class DelayedController(System):
    """A controller that knows which of its states stand for delays."""

    delays: tuple[LinkDelay, ...] = ()


def with_delays(K: System, times: Iterable[float], order: int) -> System:
    """Mark the states of K that are Padé approximations of these times."""
    found = []
    for time in times:
        A = pade(time, order).A
        for start in range(K.order - order + 1):
            own = K.A[start : start + order, start : start + order]
            if np.abs(own * own.T - A * A.T).max() <= 1e-10 * np.abs(A).max() ** 2:
                found.append(LinkDelay(start, order, time))
    return DelayedController(K.A, K.B, K.C, K.D, K.dt, tuple(found)) if found else K


def delays_of(K: System) -> tuple[LinkDelay, ...]:
    return K.delays if isinstance(K, DelayedController) else ()


def exact_controller(K: System) -> DelaySystem:
    """Return the controller with one delayed signal in the place of each approximation."""
    (m, p), gain, lags = K.D.shape, stacked(K), np.zeros(K.order)
    kept = np.ones(K.order, bool)
    for delay in delays_of(K):
        state, product, direct = delay.port
        gain[np.ix_(m + delay.states, p + delay.states)] = 0
        gain[m + state] /= product
        passed = direct * np.outer(gain[:, p + state], gain[m + state])
        # What the approximation passes at once cancels exactly, unless another path is there too.
        gain = np.where(np.abs(gain - passed) > 1e-13 * np.abs(passed), gain - passed, 0)
        kept[delay.states], lags[state] = delay.states == state, delay.time
    return DelaySystem(unstacked(gain, K.order, 0), lags).part(np.flatnonzero(kept))
