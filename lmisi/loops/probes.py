"""Random probes Z with the mean Z·Zᵀ = I, so that their energy estimates a squared H2 norm."""

import math

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.patterns.pattern import sparse_work

# Past this distance two disturbances count as unrelated. It ends the search on short paths.
_MOST_HOPS = 64
# The search for neighbours ends before a product takes this many multiplications for each
# disturbance and colour, as it would at a hub.
_MOST_WORK = 100


def random_signs(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Return independent probes, whose spread also gives the error (Hutchinson, 1989)."""
    return (2.0 * rng.integers(0, 2, (rows, columns)) - 1) / math.sqrt(columns)


def coloured_signs(rng: np.random.Generator, graph: Sparse, B: Sparse, count: int) -> Array:
    """Return `count` probes, each of which has random signs on the disturbances of one colour.

    Only disturbances of the same colour add to the error, so those that enter the `graph` of the
    states near each other through B get different colours. In a network whose responses fade with
    distance that is far more accurate than independent probes (Tang and Saad, 2012).
    """
    nw = B.shape[1]
    if nw <= count:
        return np.eye(nw)
    near, colours = _nearness(graph, B, count), np.full(nw, count)
    ties = rng.random((count + 1, count)) / count
    for k, (first, last) in enumerate(zip(near.indptr[:-1], near.indptr[1:], strict=True)):
        taken = np.bincount(colours[near.indices[first:last]], near.data[first:last], count + 1)
        colours[k] = (taken[:count] + ties[rng.integers(count)]).argmin()
    probes = np.zeros((nw, count))
    probes[np.arange(nw), colours] = rng.choice([-1.0, 1.0], nw)
    return probes


def _nearness(graph: Sparse, B: Sparse, count: int) -> Sparse:
    """Weigh the pairs of disturbances, more the nearer, until each has 2·`count` neighbours."""
    hop = sp.csr_array((graph != 0) + (graph != 0).T + sp.eye_array(B.shape[0], dtype=bool))
    enters, nw = sp.csr_array(B != 0), B.shape[1]
    reach, near = sp.csr_array(enters.T), sp.csr_array((nw, nw))
    for _ in range(_MOST_HOPS):
        work = sparse_work(reach, hop) + sparse_work(reach, enters)
        if near.nnz >= 2 * count * nw or work > _MOST_WORK * count * nw:
            break
        near, reach = 2 * near + reach @ enters, reach @ hop
    return near
