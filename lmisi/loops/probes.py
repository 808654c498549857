"""Random probes of a sparse loop: for its energy, and for a test of its stability.

Probes Z with the mean Z·Zᵀ = I have the squared H2 norm as their mean energy.

For the test, let v be a unit left eigenvector whose eigenvalue is not stable. Whatever the shift,
an ADI step multiplies vᴴW by a number of modulus 1 or more, so ‖W‖ ≥ ‖vᴴZ‖ for a sweep that starts
from Z. With r Gaussian columns ‖vᴴZ‖² is at least half a χ² variable with r degrees of freedom, so
it is below ε² with a chance of at most εʳ/Γ(r/2 + 1). That holds however slow the mode is.

Rounding leaves a defect R in the equation of a step of k blocks. That takes at most
√(2k/Re p)·‖R‖ from ‖vᴴW‖, and the test adds these amounts to ‖W‖. So a mode on the boundary
is not passed because rounding has moved it.
"""

import hashlib
import math

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.linalg.adi import AdiStep, Pencil
from lmisi.linalg.shifts import Diverged, TooLong
from lmisi.loops.closing import stable_loop
from lmisi.loops.sparse import MODERATE, MOST_BLOCKS, SHORT_BLOCKS, SMALL, SparseLoop
from lmisi.patterns.pattern import sparse_work
from lmisi.systems.plant import Plant

# Past this distance two disturbances count as unrelated. It ends the search on short paths.
_MOST_HOPS = 64
# The search for neighbours ends before a product takes this many multiplications for each
# disturbance and colour, as it would at a hub.
_MOST_WORK = 100
# This is ε. With eight probes it brings the chance of error to 1e-15.
_THRESHOLD = 0.02
# The relative error in a sum of a few products.
_ROUNDING = 4 * np.finfo(float).eps


def own_generator(K: Sparse) -> np.random.Generator:
    """Return random numbers that are repeatable, and that nobody could know before K was fixed."""
    K = sp.csr_array(K).sorted_indices()
    digest = hashlib.sha256(K.data[K.data != 0].astype("<f8").tobytes()).digest()
    return np.random.default_rng(list(digest))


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


def is_stable(
    plant: Plant, K: Sparse, Z: Array, most: int, decisive: bool, terms: Sparse | None = None
) -> bool | None:
    """Test a loop by `dies_out`, or by its poles if it is small.

    A `decisive` test goes on past `most` blocks: to the poles, or where they are out of reach to
    the longest sweep.
    """
    if plant.n > SMALL:
        large = plant.n > MODERATE
        most = MOST_BLOCKS if decisive and large else most
        found = dies_out(SparseLoop(plant, K).pencil, Z, most, terms)
        if found is not None or large or not decisive:
            return found
    return stable_loop(plant, K.toarray()) is not None


def chance_of_error(probes: int) -> float:
    """Return a bound on the chance that `dies_out` passes a pencil that is not stable."""
    return _THRESHOLD**probes / math.gamma(probes / 2 + 1)


def dies_out(pencil: Pencil, Z: Array, most: int, terms: Sparse | None = None) -> bool | None:
    """Whether the response from the Gaussian columns Z vanishes, or else grows.

    None says that it does neither within `most` blocks, or not fast enough to vanish by then.
    `terms` holds the sizes of the terms that were summed into each entry of the pencil's A and E.
    Without it rounding is not counted, which is quicker.
    """
    before, drift, blocks, start = Z, 0.0, 0, float(np.linalg.norm(Z))
    try:
        for step, V, W in pencil.sweep(Z, most):
            if terms is not None:
                drift += _drift(pencil, terms, step, before, V)
            before, blocks, left = W, blocks + len(V), np.linalg.norm(W)
            if left + drift < _THRESHOLD:
                return True
            # After a transient, the residual of many lightly damped modes falls at a steady rate.
            lagging = left > start * (_THRESHOLD / start) ** ((blocks - SHORT_BLOCKS) / most)
            if not drift < _THRESHOLD or (blocks > SHORT_BLOCKS and lagging):
                break
    except Diverged as error:
        return None if isinstance(error, TooLong) else False
    return None


def _drift(pencil: Pencil, terms: Sparse, step: AdiStep, W: Array, V: Array) -> float:
    """Bound what the defect of one step, and the rounding in measuring it, take from ‖vᴴW‖."""
    masses = np.array([pencil.weigh(block) for block in V])
    defect = np.tensordot(step.H, masses, 1) - step.b[:, None, None] * W
    defect -= np.array([pencil.A @ block for block in V])
    sizes = np.linalg.norm(V, axis=(0, 2))
    summed = np.linalg.norm(terms @ sizes)
    weighed = summed if pencil.discrete else np.linalg.norm(abs(pencil.E) @ sizes)
    unseen = summed + 2 * abs(step.shift) * weighed
    gain = math.sqrt(2 * len(V) / step.shift.real)
    return float(gain * (np.linalg.norm(defect) + _ROUNDING * unseen))
