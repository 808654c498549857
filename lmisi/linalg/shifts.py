"""The choice of ADI shifts from the Ritz values that make up the residual.

The latest blocks of a sweep span a rational Krylov space, whose Ritz values show which modes are
left. They are found from a sketch of a few rows (Nakatsukasa and Tropp, "Fast and accurate
randomized algorithms for linear systems and eigenvalue problems", 2024), at a cost that does not
grow with the plant. Shifts decide only how fast a sweep converges, and never to what.
"""

from collections import deque
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse

_SKETCH_ROWS = 192
_BASIS_VECTORS = 20
# So many steps are planned from one set of Ritz values.
_PLANNED_STEPS = 3
# A new shift costs a factorisation. It is not considered while a known one shrinks the squared
# residual by e^_GOOD_RATE for each block, and is taken only if it is _ADVANTAGE times as fast.
_GOOD_RATE = 0.6
_ADVANTAGE = 2.0
# A pair of shifts this near to the real axis does no better than one real shift.
_NEARLY_REAL = 0.5
# No shift is this many times slower or faster than a typical mode, since rounding rules there.
_SPAN = 1e12
# The sweep has diverged once the residual has grown so much that rounding swamps its start.
_MOST_GROWTH = 1e8


class Diverged(ArithmeticError):
    """The iteration did not converge: the pencil is unstable, or too near to it."""


class TooLong(Diverged):
    """The response neither grew nor died out in the blocks allowed, so it may still be stable."""


class ShiftChooser:
    """Watches one sweep, and names each next shift. `rate` is a typical size of eigenvalue."""

    def __init__(self, W: Array, first: complex, rate: float) -> None:
        self._rows, self._range = _sketch(len(W)), (rate / _SPAN, rate * _SPAN)
        self._columns = np.random.default_rng(0).standard_normal(W.shape[1])
        self._residual = self._rows @ (W @ self._columns)
        self._largest = _MOST_GROWTH * np.linalg.norm(W)
        self._images: deque[tuple[Array, Array]] = deque(maxlen=_BASIS_VECTORS)
        self._planned = deque([complex(first)] * 2)

    def record(self, H: Array, b: Array, EV: list[Array], W: Array) -> None:
        """Take note of a step, whose own equation gives A·V without a product."""
        if not np.linalg.norm(W) <= self._largest:
            raise Diverged("the response grows")
        masses = np.array([self._rows @ (block @ self._columns) for block in EV])
        self._images.extend(zip(masses, H @ masses - np.outer(b, self._residual), strict=True))
        self._residual = self._rows @ (W @ self._columns)

    def choose(self, known: list[complex]) -> complex:
        """Return the next shift, which is one of the `known` unless a new one is much better."""
        if not self._planned:
            self._plan(known)
        return self._planned.popleft()

    def _plan(self, known: list[complex]) -> None:
        """Choose greedily, as Penzl does, but weigh each Ritz value by its share."""
        values, shares = self._ritz_values()
        if not shares.any():
            self._planned.extend(known)
            return
        own = values[values.imag >= 0]
        fresh = np.concatenate([np.abs(own), own[own.imag > _NEARLY_REAL * own.real]])
        shifts = np.concatenate([known, fresh])
        is_known, blocks = np.arange(len(shifts)) < len(known), 1 + (shifts.imag > 0)
        p = shifts[:, None]
        factors = np.abs((values - p.conj()) / (values + p)) ** 2
        factors *= np.where(p.imag > 0, np.abs((values - p) / (values + p.conj())) ** 2, 1)
        for _ in range(_PLANNED_STEPS):
            shares = shares / shares.sum()
            rates = -np.log(factors @ shares + 1e-30) / blocks
            best = int(np.argmax(np.where(is_known, rates, -np.inf)))
            if rates[best] < _GOOD_RATE and rates.max() > _ADVANTAGE * rates[best]:
                best = int(np.argmax(rates))
            is_known[best] = True
            self._planned.append(complex(shifts[best]))
            # No Ritz value is exact, so none is taken to be removed wholly.
            shares = shares * np.maximum(factors[best], 1e-3)

    def _ritz_values(self) -> tuple[Array, Array]:
        """Return the Ritz values, mirrored into the right half plane, and the residual in each."""
        EV, AV = (np.array(images).T for images in zip(*self._images, strict=True))
        sizes = np.linalg.norm(EV, axis=0) + 1e-300
        Q, singular, right = np.linalg.svd(EV / sizes, full_matrices=False)
        kept = singular > 1e-7 * singular[0]
        Q = Q[:, kept]
        values, vectors = np.linalg.eig(Q.T @ (AV / sizes) @ right[kept].T / singular[kept])
        shares = np.abs(np.linalg.lstsq(vectors, Q.T @ self._residual, rcond=None)[0]) ** 2
        real = np.clip(np.maximum(np.abs(values.real), np.abs(values) / _SPAN), *self._range)
        return real + 1j * values.imag, shares


@lru_cache(maxsize=4)
def _sketch(n: int) -> Sparse:
    """Return a matrix that adds each of n rows, with a random sign, to one of a few."""
    rng = np.random.default_rng(0)
    where = rng.permutation(n) % _SKETCH_ROWS, np.arange(n)
    return sp.csc_array((rng.choice([-1.0, 1.0], n), where), shape=(min(n, _SKETCH_ROWS), n))
