"""Stability and the decay rate of a sparse loop, shown by random probes."""

import hashlib

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Sparse
from lmisi.linalg.probed_stability import chance_of_error, dies_out
from lmisi.loops.sparse import MOST_BLOCKS, SparseLoop, coupling, mass, shifted
from lmisi.systems.plant import Plant

_PROBES = 8
# No design puts its candidates through more than 500 tests, so this bounds the chance that any
# one of them errs.
CHANCE_OF_ERROR = 500 * chance_of_error(_PROBES)
# The decay rate is bracketed by so many further tests, each of at most so many blocks.
_BISECTIONS, _BISECTION_BLOCKS = 6, 400


def own_generator(K: Sparse) -> np.random.Generator:
    """Return random numbers that are repeatable, and that nobody could know before K was fixed."""
    K = sp.csr_array(K).sorted_indices()
    digest = hashlib.sha256(K.data[K.data != 0].astype("<f8").tobytes()).digest()
    return np.random.default_rng(list(digest))


def is_shown_stable(loop: SparseLoop, K: Sparse, most: int = MOST_BLOCKS) -> bool:
    """Whether the response from every state dies out, beyond what rounding could do."""
    plant = loop.plant
    terms = coupling(plant, K)
    terms = terms + abs(mass(plant)) if plant.discrete else terms
    return dies_out(loop.pencil, own_generator(K).standard_normal((plant.n, _PROBES)), most, terms)


def shown_decay_rate(plants: list[Plant], K: Sparse, wanted: float) -> float:
    """Return a rate that every mode of the stable loops was shown to exceed, near to `wanted`."""

    def exceeds(rate: float, most: int) -> bool:
        return all(is_shown_stable(SparseLoop(shifted(p, rate), K), K, most) for p in plants)

    low, high = (wanted, 2 * wanted) if exceeds(wanted, MOST_BLOCKS) else (0.0, wanted)
    for _ in range(_BISECTIONS if wanted else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if exceeds(middle, _BISECTION_BLOCKS) else (low, middle)
    return low
