"""Which entries of a transfer matrix are not identically zero, and how late each one starts.

An entry counts as zero where rounding the entries of A, B and C, each relative to its own size,
can account for it. That test does not depend on units, so it keeps entries that are merely tiny.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from lmisi.arguments import Array, as_matrix, dense
from lmisi.errors import InputError
from lmisi.patterns.graphs import closure
from lmisi.patterns.pattern import Pattern, nonzeros

# The relative error of an entry, and the size below which products may have lost their digits.
ROUNDING, UNDERFLOW = 1e-13, 1e-200
# The search for cancellations inverts dense matrices, which takes too long beyond this size.
MAX_STATES = 2000


def structure(matrix_or_system: Any) -> Pattern:
    """Return the pattern of the entries that are not identically zero.

    It takes a matrix, a python-control or SciPy system, any object with A, B, C and D, or a Plant,
    which stands for its map from u to y. Entries that vanish by cancellation are found for up to
    2000 states. Beyond that the result is the superset that the paths through A give.
    """
    value = matrix_or_system
    if isinstance(value, Pattern):
        return value
    if getattr(value, "E", None) is not None and value.n > MAX_STATES:
        return path_structure(*path_matrices(value))
    if (matrices := _state_space(value)) is not None:
        return _transfer_structure(*matrices)
    if hasattr(value, "num"):
        rows = value.num if isinstance(value.num, list) else np.atleast_2d(value.num)[:, None]
        value = [[np.abs(numerator).max() for numerator in row] for row in rows]
    elif hasattr(value, "gain"):
        value = np.reshape(np.abs(value.gain), (-1, 1))
    return nonzeros(as_matrix("matrix_or_system", value, sparse=sp.issparse(value)))


def path_structure(A: Any, B: Any, C: Any, D: Any) -> Pattern:
    """Return which inputs have a path to which outputs: exact, and a superset of the structure."""
    return nonzeros(C) @ closure(nonzeros(A)) @ nonzeros(B) | nonzeros(D)


def path_matrices(plant: Any) -> tuple[Any, Any, Any, Any]:
    """Return an A, B, C and D with a plant's paths from u to y, also those through its E."""
    if plant.E is None:
        return plant.A, plant.B2, plant.C2, plant.D22
    # The equations are further nodes. Each determines the variables whose rates it holds.
    A = sp.bmat([[None, plant.E.T], [abs(plant.A) + abs(plant.E), None]])
    return A, sp.vstack([0 * plant.B2, plant.B2]), sp.hstack([plant.C2, 0 * plant.C2]), plant.D22


def path_delays(A: Any, B: Any, C: Any, D: Any) -> Array:
    """Return the number of states on those paths: exact, and at most the true delays."""
    n, m = B.shape
    A, B, C, D = (nonzeros(M).tocsr() for M in (A, B, C, D))
    square = sp.vstack([sp.hstack([A, B]), sp.csr_array((m, n + m))]).T.tocsr()
    steps = dijkstra(square, indices=np.arange(n, n + m), unweighted=True)[:, :n]
    delays = [steps[:, seen].min(axis=1, initial=np.inf) for seen in C.toarray()]
    return np.where(D.toarray(), 0.0, np.reshape(delays, D.shape))


def delay_structure(system: Any) -> Array:
    """Return the index of each entry's first non-zero Markov parameter: 0 for D, inf for none."""
    matrices = _state_space(system)
    if matrices is None:
        raise InputError("system must be in state-space form, with A, B, C and D")
    A, B, C, D = matrices
    present = np.asarray(_transfer_structure(A, B, C, D))
    delays = np.where(present, path_delays(A, B, C, D), np.inf)
    pending = present & (delays > 0)
    state, size = dense(B), np.abs(dense(B))
    for step in range(1, A.shape[0] + 1):
        if not pending.any():
            break
        scale = np.maximum(size.max(axis=0), UNDERFLOW)
        state, size = state / scale, size / scale
        ceiling = abs(C) @ size
        arrived = np.abs(C @ state) > ROUNDING * step * ceiling
        arrived |= (delays == step) & (ceiling < UNDERFLOW)
        delays[pending & arrived] = step
        pending &= ~arrived
        state, size = A @ state, abs(A) @ size
    return delays


def _state_space(value: Any) -> list[Any] | None:
    """Return the checked A, B, C and D of a system or a Plant, or None for anything else."""
    if getattr(value, "E", None) is not None:
        value = value.replace(sparse=False)
    for names in (("A", "B", "C", "D"), ("A", "B2", "C2", "D22")):
        if all(hasattr(value, name) for name in names):
            parts = {name: getattr(value, name) for name in names}
            A, B, C, D = (as_matrix(k, M, sparse=sp.issparse(M)) for k, M in parts.items())
            (p, m), n = D.shape, A.shape[0]
            if not n:
                return [A, np.zeros((0, m)), np.zeros((p, 0)), D]
            if (A.shape, B.shape, C.shape) != ((n, n), (n, m), (p, n)):
                raise InputError("the shapes of the system's A, B, C and D do not agree")
            return [A, B, C, D]
    return None


def _transfer_structure(A: Any, B: Any, C: Any, D: Any) -> Pattern:
    possible = path_structure(A, B, C, D)
    if not 0 < A.shape[0] <= MAX_STATES:
        return possible
    A, B, C = dense(A), dense(B), dense(C)
    if not any((M < 0).any() for M in (A - np.diag(np.diag(A)), B, C)):
        return possible  # paths of one sign cannot cancel
    undecided = np.asarray(possible) & (dense(D) == 0)
    with np.errstate(all="ignore"):
        A, (scale, _) = la.matrix_balance(A, permute=False, separate=True)
        B, C = B / scale[:, None], C * scale
        far = 1.37 * np.abs(A).sum(axis=0).max() or 1.0
        # The sum over all paths, without signs. Where even that underflows, nothing can be seen.
        ceiling = np.abs(C) @ np.linalg.solve(far * np.eye(len(A)) - np.abs(A), np.abs(B))
        undecided &= ceiling > UNDERFLOW
        points = _points(A, far)
        while undecided.any() and (point := next(points, None)) is not None:
            undecided &= ~_exceeds_rounding(A, B, C, point)
    return nonzeros(np.asarray(possible) & ~undecided)


def _points(A: Array, far: float) -> Iterator[complex]:
    """Yield a point far from the poles, where the solve is accurate, then points on each scale.

    Their offsets are arbitrary and not round, so that they miss the poles and zeros of a model.
    """
    yield far
    poles = np.linalg.eigvals(A)
    direction = np.exp(1.1j)
    for centre in (0.0, poles.real.mean()):
        distances = np.maximum(np.abs(poles - centre), 1e-12 * far)
        for decade in np.unique(np.round(np.log10(distances))):
            yield centre + 10**decade * direction
    for pole in np.sort_complex(poles)[:: len(poles) // 6 + 1]:
        yield pole + 0.03 * (np.abs(poles - pole).mean() or far) * direction


def _exceeds_rounding(A: Array, B: Array, C: Array, point: complex) -> Array:
    """Mark the entries of C(sI − A)⁻¹B that exceed their own sensitivity to rounding."""
    shifted = point * np.eye(len(A)) - A
    try:
        resolvent = np.linalg.inv(shifted)
    except np.linalg.LinAlgError:
        return np.zeros((len(C), B.shape[1]), bool)
    right, left = resolvent @ B, np.abs(C @ resolvent)
    size = np.abs(right)
    push = ROUNDING * (np.abs(A) @ size + abs(point) * size + np.abs(B))
    noise = left @ (push + 4 * np.abs(shifted @ right - B)) + ROUNDING * np.abs(C) @ size
    return np.abs(C @ right) > noise
