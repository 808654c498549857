"""Stability and the decay rate of a sparse loop, shown by random probes or else by its poles."""

import hashlib

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Sparse, dense
from lmisi.centralised.transforms import shifted
from lmisi.linalg.probed_stability import chance_of_error, dies_out
from lmisi.linalg.system import System
from lmisi.loops.closing import stable_loop
from lmisi.loops.gramians import MODERATE, SMALL
from lmisi.loops.sparse import MOST_BLOCKS, SparseLoop, term_sizes
from lmisi.systems.plant import Plant

_PROBES = 8
# No design puts its candidates through more than 500 tests, so this bounds the chance that any
# one of them errs.
CHANCE_OF_ERROR = 500 * chance_of_error(_PROBES)
# The decay rate is bracketed by six further tests. These are short, as is any test for which
# the poles can stand in.
_BISECTIONS, _SHORT_BLOCKS = 6, 400


def own_generator(K: Sparse) -> np.random.Generator:
    """Return random numbers that are repeatable, and that nobody could know before K was fixed."""
    K = sp.csr_array(K).sorted_indices()
    digest = hashlib.sha256(K.data[K.data != 0].astype("<f8").tobytes()).digest()
    return np.random.default_rng(list(digest))


def is_shown_stable(loop: SparseLoop, K: Sparse, most: int | None = None) -> bool | None:
    """Whether the response from every state dies out, beyond what rounding could do, or grows."""
    plant = loop.plant
    most = most or (MOST_BLOCKS if plant.n > MODERATE else _SHORT_BLOCKS)
    Z = own_generator(K).standard_normal((plant.n, _PROBES))
    return dies_out(loop.pencil, Z, most, term_sizes(plant, K))


def dense_loop(plant: Plant, K: Sparse) -> System | None:
    """Return the loop as a dense system, if that is feasible and its poles are stable."""
    return stable_loop(plant, dense(K)) if plant.n <= MODERATE else None


def shown_decay_rate(plants: list[Plant], K: Sparse, wanted: float) -> float:
    """Return a rate that every mode of the stable loops was shown to exceed, near to `wanted`."""

    def holds(plant: Plant, decisive: bool) -> bool:
        most = None if decisive else _SHORT_BLOCKS
        shown = None if plant.n <= SMALL else is_shown_stable(SparseLoop(plant, K), K, most)
        if shown is None and (decisive or plant.n <= SMALL):
            return dense_loop(plant, K) is not None
        return bool(shown)

    def exceeds(rate: float, decisive: bool = False) -> bool:
        return all(holds(shifted(plant, rate), decisive) for plant in plants)

    low, high = (wanted, 2 * wanted) if exceeds(wanted, decisive=True) else (0.0, wanted)
    for _ in range(_BISECTIONS if wanted else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if exceeds(middle) else (low, middle)
    return low
