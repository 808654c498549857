"""Controllers whose links are late. Their matrices hold Padé approximations that can be told.

Such an approximation is a group of states that feed each other, in the form that `pade` gives and
no other. Its A alone gives the delay. So the delays survive python-control's class, a file, other
units of the states, and connections in series or side by side.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.stability import irreducible_blocks
from lmisi.linalg.system import System
from lmisi.loops.closing import stacked, unstacked
from lmisi.loops.delays.model import DelaySystem
from lmisi.systems.dead_time import FIRST_ORDER, MAX_ORDER, pade


class LinkDelay(NamedTuple):
    """These states approximate this delay, in any units."""

    states: Array
    time: float

    @property
    def port(self) -> tuple[int, float, float]:
        """One of the states, the product of its entries in B and C, and the feedthrough."""
        block = pade(self.time, len(self.states))
        products = block.B[:, 0] * block.C[0]
        k = int(np.argmax(np.abs(products)))
        return int(self.states[k]), float(products[k]), float(block.D.item())


@dataclass(frozen=True, eq=False)
class DelayedController(System):
    """A controller that knows which of its states stand for delays."""

    delays: tuple[LinkDelay, ...] = ()


def with_delays(K: System) -> System:
    """Mark the states of K that stand for delays. A plain filter could pass for a low order."""
    found = []
    for states in () if K.discrete else irreducible_blocks(K.A):
        own = K.A[np.ix_(states, states)]
        if FIRST_ORDER <= len(states) <= MAX_ORDER and np.trace(own) < 0:
            time = float(f"{np.trace(pade(1.0, len(states)).A) / np.trace(own):.15g}")
            A = pade(time, len(states)).A
            if np.abs(own * own.T - A * A.T).max() <= 1e-10 * np.abs(A).max() ** 2:
                found.append(LinkDelay(states, time))
    return DelayedController(K.A, K.B, K.C, K.D, K.dt, tuple(found)) if found else K


def delays_of(K: System) -> tuple[LinkDelay, ...]:
    return K.delays if isinstance(K, DelayedController) else ()


def exact_controller(K: System, delays: tuple[LinkDelay, ...] = ()) -> DelaySystem:
    """Return the controller with one delayed signal in the place of each approximation.

    Those are the ones that are marked in K, unless `delays` are given.
    """
    (m, p), gain, lags = K.D.shape, stacked(K), np.zeros(K.order)
    kept = np.ones(K.order, bool)
    for delay in delays or delays_of(K):
        state, product, direct = delay.port
        gain[np.ix_(m + delay.states, p + delay.states)] = 0
        gain[m + state] /= product
        passed = direct * np.outer(gain[:, p + state], gain[m + state])
        # What the approximation passes at once cancels exactly, unless another path is there too.
        gain = np.where(np.abs(gain - passed) > 1e-13 * np.abs(passed), gain - passed, 0)
        kept[delay.states], lags[state] = delay.states == state, delay.time
    return DelaySystem(unstacked(gain, K.order, 0), lags).part(np.flatnonzero(kept))
