"""The realisation of K = YX⁻¹, without the modes that it cancels."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.convex.youla.program.basis import Basis
from lmisi.convex.youla.program.feasible import feedthrough_equations
from lmisi.convex.youla.setting import Setting
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.linalg.truncation import balance, projected
from lmisi.patterns.graphs import groups

# In scaled units X(∞) = I, so a state or a share below this is rounding in the equations.
_IDLE = 1e-11
# A pivot may be this share of the largest, which costs at most three digits.
_THRESHOLD = 1e-3


def realisations(setting: Setting, basis: Basis, coefficients: Array) -> Iterator[System]:
    """Yield the controller for these coefficients of Y, in scaled units.

    Where Y and X have patterns it comes first with states of its own for each kind of column, so
    that their zeros are exact. That takes Gramians, which a stiff problem may defeat.
    """
    plant, (slow, fast) = setting.plant, setting.parts
    Y = np.zeros((plant.m, plant.p, basis.terms + 1))
    Y[setting.entries] = coefficients
    Y[*setting.entries, 0] = _exact_constants(setting, coefficients)
    if setting.Gamma is None and setting.forbidden.any():
        with suppress(np.linalg.LinAlgError):
            yield balanced(_by_columns(setting, basis, Y))
    if Y.any(axis=(0, 2)).sum() <= Y.any(axis=(1, 2)).sum():
        K = _quotient(_graph(Y, basis, slow, fast), slow)
    else:
        # YX⁻¹ is also (I + YG)⁻¹·Y, which needs the basis once for each input instead.
        slow, fast = slow.transposed(), fast.transposed()
        K = _quotient(_graph(Y.swapaxes(0, 1), basis, slow, fast), slow).transposed()
    yield balanced(K)


def _exact_constants(setting: Setting, coefficients: Array) -> Array:
    """Return Y(∞) without rounding errors, since any feedthrough makes an H2 norm infinite."""
    constants = coefficients[:, 0]
    present = np.abs(constants) > 1e-11 * np.abs(coefficients).max(initial=0)
    matrix, side = feedthrough_equations(setting)
    constants = constants * present
    if len(matrix) and present.any():
        error = matrix @ constants - side
        constants[present] -= np.linalg.lstsq(matrix[:, present], error, rcond=1e-11)[0]
        constants[np.abs(constants) < 1e-13 * np.abs(coefficients).max()] = 0
    return constants


def _graph(coefficients: Array, basis: Basis, slow: System, fast: System) -> System:
    """Return a stable realisation of [Y; X], for X = I + GY and G = slow + fast."""
    (A, b), (m, p) = basis.dynamics, coefficients.shape[:2]
    used = np.flatnonzero(coefficients[:, :, 1:].any(axis=(0, 2)))
    B = np.kron(np.eye(p)[used], b[:, None])
    C = (coefficients[:, used, 1:] * basis.weights).reshape(m, len(B))
    Y = System(np.kron(np.eye(len(used)), A), B, C, coefficients[:, :, 0], fast.dt)
    graph = replace(fast, C=np.pad(fast.C, ((m, 0), (0, 0))), D=np.vstack([np.eye(m), fast.D])) @ Y
    # GY is stable, so the slow states follow those of Y algebraically, as x = Z·(Y's state).
    graph.C[m:, fast.order :] += slow.C @ _sylvester(slow.A, -Y.A, -slow.B @ Y.C)
    graph.D[m:] += np.eye(p)
    return graph


def _by_columns(setting: Setting, basis: Basis, Y: Array) -> System:
    """Return YX⁻¹ from a balanced realisation of each kind of column of [Y; X] by itself."""
    (m, p), (slow, fast), allowed = Y.shape[:2], setting.parts, ~setting.forbidden
    parts, owners = [], []
    kinds = groups(np.unique(allowed, axis=1, return_inverse=True)[1].ravel())
    # With the narrowest columns first A is block upper triangular, which pivoting does not fill in.
    for kind in sorted(kinds, key=lambda kind: allowed[:, kind[0]].sum()):
        own = np.isin(range(p), kind)
        part = _graph(Y * own[:, None], basis, slow, fast)
        shown = allowed[:, kind[:1]]
        part = balanced(replace(part, B=part.B * own, C=part.C * shown, D=part.D * shown * own))
        parts.append(_minimal(part, setting.rate))
        owners += [kind[0]] * parts[-1].order
    A, D = la.block_diag(*(each.A for each in parts)), np.sum([each.D for each in parts], 0)
    B, C = np.vstack([each.B for each in parts]), np.hstack([each.C for each in parts])
    if not slow.order:
        return _quotient(System(A, B, C, D, fast.dt), slow)
    # Each row of [Y; X] must vanish on the slow modes exactly, or K would leave the pattern.
    V = _sylvester(-A, slow.A, B @ slow.C)
    for row, error, used in zip(C, C @ V + D @ slow.C, allowed[:, owners], strict=True):
        row[used] -= np.linalg.lstsq(V[used].T, error, rcond=_IDLE)[0]
    return _quotient(System(A, B, C, D, fast.dt), slow, allowed[m:][np.ix_(owners, owners)])


def _minimal(system: System, rate: float) -> System:
    """Drop the states that do nothing, by balanced truncation, and keep the decay rate."""
    if not system.order:
        return system
    A = system.A * np.exp(rate) if system.discrete else system.A + rate * np.eye(system.order)
    solver = LyapunovSolver(A, system.discrete)
    gramians = solver.solve(system.B @ system.B.T), solver.solve_adjoint(system.C.T @ system.C)
    return projected(system, *balance(*gramians, _IDLE)[1:])


def _quotient(graph: System, slow: System, feeds: Array | None = None) -> System:
    """Return YX⁻¹ without the slow poles of G, which are zeros of X and which Y hides.

    `feeds[i, j]` says that a path from state j of the graph to its state i would keep the pattern.
    """
    m = len(graph.D) - graph.D.shape[1]
    inverse = np.linalg.inv(graph.D[m:])
    B, D = graph.B @ inverse, graph.D[:m] @ inverse
    A, C = graph.A - B @ graph.C[m:], graph.C[:m] - D @ graph.C[m:]
    if not slow.order:
        return System(A, B, C, D, graph.dt)
    # The hidden modes span V. Dropping its pivots, rather than rotating, keeps the other states.
    V = _sylvester(-graph.A, slow.A, graph.B @ slow.C)
    gone = _pivots(V, np.zeros(len(V)) if feeds is None else feeds.sum(axis=0))
    kept = np.setdiff1d(range(len(V)), gone)
    shares = np.linalg.solve(V[gone].T, V[kept].T).T
    if feeds is not None:
        stray = ~feeds[np.ix_(kept, gone)]
        if np.abs(shares[stray]).max(initial=0) < _IDLE * np.abs(shares).max(initial=1):
            shares[stray] = 0
    A = A[:, kept]
    return System(A[kept] - shares @ A[gone], B[kept] - shares @ B[gone], C[:, kept], D, graph.dt)


def _pivots(V: Array, priority: Array) -> Array:
    """Choose independent rows of V by threshold pivoting, preferring those of high priority."""
    if len(V) < V.shape[1]:
        raise np.linalg.LinAlgError("the controller has fewer states than it must hide")
    rest, chosen = np.linalg.qr(V)[0], []
    for _ in range(V.shape[1]):
        lengths = np.linalg.norm(rest, axis=1)
        chosen.append(np.lexsort((lengths, priority, lengths > _THRESHOLD * lengths.max()))[-1])
        direction = rest[chosen[-1]] / lengths[chosen[-1]]
        rest = rest - np.outer(rest @ direction, direction)
    return np.array(chosen)


def _sylvester(A: Array, B: Array, Q: Array) -> Array:
    return la.solve_sylvester(A, B, Q) if Q.size else Q
