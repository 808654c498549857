"""Sampling with a zero-order hold, also through dead times that are not whole steps.

The formulas are those of Åström and Wittenmark, "Computer-Controlled Systems", section 2.3.
"""

import math
from collections import defaultdict

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from lmisi.arguments import MAX_DENSE_ENTRIES, Array, Sparse
from lmisi.errors import InputError
from lmisi.linalg.realisation import minimal
from lmisi.linalg.stability import paths, poles
from lmisi.linalg.system import System
from lmisi.systems.dead_time import MAX_STEPS, DeadTime

# Rounding may split a double pole by this much.
_COINCIDENT = 1e-7
# Entries of a sparse exponential below this share of the largest in their row are dropped.
_NEGLIGIBLE = 1e-16
# At a norm of 1/2, the Taylor series of the exponential is exact to rounding with this many terms.
_TAYLOR_TERMS = 15


def sampled(system: System, dt: float) -> System:
    """Return the zero-order-hold equivalent of a dense or sparse system."""
    return System(*_hold(system.A, system.B, dt), system.C, system.D, dt)


def tustin(K: System, dt: float) -> System:
    """Return K(s) at s = (2/dt)·(z − 1)/(z + 1). States that no path joins stay apart."""
    inverse = np.linalg.inv(np.eye(K.order) - K.A * dt / 2)
    B = inverse @ K.B * dt
    return System(np.eye(K.order) + inverse @ K.A * dt, B, K.C @ inverse, K.D + K.C @ B / 2, dt)


def sampled_with_dead_time(model: DeadTime, dt: float) -> tuple[System, bool]:
    """Return the exact equivalent, and whether an unstable state of it may be surplus."""
    if max(model.times) > MAX_STEPS * dt:
        raise InputError(f"dt={dt:g} makes a dead time longer than {MAX_STEPS} steps")
    if _recycles(model):
        raise InputError(
            "a signal returns to its own dead time within the plant, so no finite model of the "
            "sampled plant is exact; connect sampled parts, with each Delay in whole steps"
        )
    system, taps, copied = _with_input_delays(model, dt)
    n, inputs = system.order, model.system.D.shape[1] - len(model.times)
    A, B = _hold(system.A, system.B, dt)
    # gains[k] takes the inputs of k steps ago to the next state and to the output.
    depth = math.ceil(max(steps for _, steps in taps))
    size = sum(dict(taps).values())  # The taps are sorted, so this keeps each input's longest.
    if size**2 > MAX_DENSE_ENTRIES:
        raise InputError(f"dt={dt:g} makes {size:.0f} states of the dead times; take a longer one")
    gains = np.zeros((depth + 1, n + len(system.D), inputs))
    for column, (j, steps) in enumerate(taps):
        whole, late = math.floor(steps), math.ceil(steps)
        recent = _hold(system.A, system.B[:, [column]], (whole + 1 - steps) * dt)[1][:, 0]
        gains[whole, :n, j] += recent
        gains[late, :n, j] += (B[:, column] - recent) * (late > whole)
        gains[late, n:, j] += system.D[:, column]
    memory = _past_inputs(gains, dt)
    plain = System(A, np.eye(n, len(memory.D)), system.C, np.eye(len(memory.D))[n:], dt)
    if not (copied or model.copied):
        return plain @ memory, False
    system = minimal(plain @ memory)
    return system, repeats_a_pole(system)


def repeats_a_pole(system: System) -> bool:
    """Whether a discrete system has two poles that nearly coincide and are not stable."""
    unstable = (values := poles(system.A))[np.abs(values) > 1 - _COINCIDENT]
    return bool(np.sum(np.abs(unstable[:, None] - unstable) < _COINCIDENT) > len(unstable))


def _recycles(model: DeadTime) -> bool:
    """Whether a path leads from a delay back to itself."""
    core, k = model.system, len(model.times)
    joins = np.block([[core.A, core.B[:, -k:]], [core.C[-k:], core.D[-k:, -k:]]]) != 0
    return bool((joins & paths(joins).T)[-k:].any())


def _with_input_delays(model: DeadTime, dt: float) -> tuple[System, list[tuple[int, float]], bool]:
    """Move every delay to the inputs: a state that is read late becomes its own past value.

    Return the system, the input and the steps of delay behind each of its columns, and whether
    a state is needed at several ages.
    """
    core, k = model.system, len(model.times)
    whole, n = np.block([[core.A, core.B], [core.C, core.D]]), core.order
    first_q, first_v = (size - k for size in whole.shape)

    def terms(row: int, age: float) -> dict[tuple[int, float], float]:
        found: dict[tuple[int, float], float] = defaultdict(float)
        for column in np.flatnonzero(whole[row]).tolist():
            port, inner = column - first_v, {(column, round(age, 9)): 1.0}
            if port >= 0:
                inner = terms(first_q + port, age + model.times[port] / dt)
            for key, value in inner.items():
                found[key] += whole[row, column] * value
        return found

    outputs = [terms(row, 0) for row in range(n, first_q)]
    rates: dict[tuple[int, float], dict[tuple[int, float], float]] = {}
    pending = [key for row in outputs for key in row]
    while pending:
        if (key := pending.pop())[0] < n and key not in rates:
            rates[key] = terms(*key)
            pending += rates[key]
    states = sorted(rates)
    rows = [*(rates[key] for key in states), *outputs]
    taps = sorted({key for row in rows for key in row if key[0] >= n})
    matrix = np.array([[row.get(key, 0.0) for key in (*states, *taps)] for row in rows])
    (A, B), (C, D) = (np.hsplit(M, [len(states)]) for M in np.vsplit(matrix, [len(states)]))
    copied = len({state for state, _ in states}) < len(states)
    return System(A, B, C, D), [(column - n, age) for column, age in taps], copied


def _past_inputs(gains: Array, dt: float) -> System:
    """Realise Σ gains[k]·z⁻ᵏ. Inputs that act alike, as u and d do, share one shift register."""
    total = System.gain(gains[0], dt)
    histories, group = np.unique(gains[1:].T, axis=0, return_inverse=True)
    for number, history in enumerate(histories):
        if length := np.flatnonzero(history.any(axis=0)).max(initial=-1) + 1:
            B = np.outer(np.eye(length, 1), group.ravel() == number)
            total += System(np.eye(length, k=-1), B, history[:, :length], 0 * total.D, dt)
    return total


def _hold(A: Array, B: Array, time: float) -> tuple[Array, Array]:
    """Return exp(A·time), and the state that a constant input builds up in that time."""
    n, inputs = B.shape
    if sp.issparse(A):
        M = sp.vstack([sp.hstack([A, B]), sp.csr_array((inputs, n + inputs))])
        whole = _sparse_exponential(sp.csr_array(M) * time)
    else:
        M = np.pad(np.hstack([A, B]), ((0, inputs), (0, 0))) * time
        M, (units, _) = la.matrix_balance(M, permute=False, separate=True)
        # Rounding must not join states that no path joins.
        joined = np.isfinite(shortest_path(sp.csr_array(M != 0), unweighted=True))
        with np.errstate(over="ignore", invalid="ignore"):
            whole = la.expm(M) * joined * units[:, None] / units
    if not np.isfinite(whole.data if sp.issparse(whole) else whole).all():
        raise InputError(f"dt={time:g} is too long: an unstable mode overflows within one step")
    return whole[:n, :n], whole[:n, n:]


def _sparse_exponential(M: Sparse) -> Sparse:
    """Scale and square exp(M) − I, and drop the entries that rounding would hide."""
    squarings = max(0, math.ceil(math.log2(2 * abs(M).sum(axis=1).max() or 1)))
    term = change = M = M / 2**squarings
    for k in range(2, _TAYLOR_TERMS):
        term = _pruned(term @ M / k, M)
        change = change + term
    for _ in range(squarings):
        change = _pruned(2 * change + change @ change, change)
    return sp.csr_array(change + sp.eye_array(M.shape[0]))


def _pruned(M: Sparse, reference: Sparse) -> Sparse:
    floor = _NEGLIGIBLE * abs(reference).max(axis=1).toarray().ravel()
    M.data[np.abs(M.data) < np.repeat(floor, np.diff(M.indptr))] = 0
    M.eliminate_zeros()
    if M.nnz > MAX_DENSE_ENTRIES // 10:
        raise InputError("dt is too long for the sampled plant to stay sparse; take a shorter one")
    return M
