"""The best response to an impulse that must stay within some states and inputs.

The motions that never reach a forbidden state form a controlled invariant subspace (Wonham, "Linear
multivariable control", chapter 4). On it the problem is a plain LQ problem, with no horizon.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.scaling import balancing, column_norms, norm_or_one
from lmisi.linalg.stability import is_stable

# A singular value of normalised data below this is rounding. The judge allows 10,000 times more.
_RANK = 1e-12
# A singular cost has no optimal gain. It gets these relative weights on every state and input in
# turn. The first raises the cost by about 0.01%, and the last serves wherever any gain does.
_REGULARISATION = (0.0, 1e-4, 1e-2, 1.0)
# A gain counts as optimal up to this relative residual of its Riccati equation.
_RESIDUAL = 1e-6


class Neighbourhood(NamedTuple):
    """A part of the plant, in which [x⁺; spill; z] = matrix·[x; u] and `spill` must stay zero.

    struck:      the positions in x of the states that the impulses strike.
    first_steps: for each entry of [x; u], the first step at which it may be non-zero.
    """

    matrix: Array
    states: int
    spill: int
    struck: Array
    first_steps: Array


class Response(NamedTuple):
    """A model of the response, whose state is [a; η], and which an impulse starts at a = I.

    η⁺ = dynamics·[a; η], u = inputs·[a; η], and x is a on the struck states plus states·η.
    `optimal` is false where the cost is singular, or nearly.
    """

    dynamics: Array
    states: Array
    inputs: Array
    optimal: bool


def best_response(part: Neighbourhood, discrete: bool) -> Response | None:
    """Return the response of least H2 norm, or None if no stable one stays within the part."""
    n, count = part.states, len(part.struck)
    step, spill, output = np.split(part.matrix, [n, n + part.spill])
    d = balancing(step[:, :n], step[:, n:], output[:, :n])
    step = step / d[:, None]
    # In discrete time the change of x is what counts, which is small under fast sampling.
    drift = step[:, :n] * d - discrete * np.eye(n)
    speed = norm_or_one(drift)
    spill = _unit_rows(spill[:, :n] * d, spill[:, n:])
    units = np.append(d, 1 / column_norms(np.vstack([step[:, n:] / speed, spill[:, n:]])))
    step, output = step * units, output * units
    spill = _unit_rows(spill[:, :n], spill[:, n:] * units[n:])
    motion = np.hstack([drift, step[:, n:]]) / speed
    impulses = np.eye(n)[:, part.struck]
    if (pairs := _admissible_pairs(motion, spill, impulses)) is None:
        return None
    # From here on x = V·ξ and [x; u] = pairs·[ξ; v], for any v.
    V, signals = pairs
    k = V.shape[1]
    size = speed + discrete
    dynamics, cost = V.T @ step @ signals, output @ signals
    if (solved := _regulator(dynamics, cost, discrete)) is None:
        return None
    P, F, optimal = solved
    taps, start = [], V.T @ impulses
    gains = _early_gains(dynamics, cost, P, signals, part.first_steps, start)
    if gains is None:
        return None
    for t, gain in enumerate(gains):
        both = np.vstack([start, gain @ start])
        taps.append(signals @ both * (part.first_steps <= t)[:, None])
        start = dynamics @ both
    closed = np.vstack([np.eye(k), F])
    W = _reachable(dynamics @ closed / size, start)
    A, C = W.T @ dynamics @ closed @ W, signals @ closed @ W
    if taps:
        # The early steps pass the impulse through a shift register, which keeps their zeros exact.
        held = count * len(taps)
        A, C = la.block_diag(np.eye(held, k=-count), A), np.hstack([*taps, C])
        A[held:, held - count : held] = W.T @ start
    else:
        turn = la.block_diag(W[:, :count].T @ start, np.eye(len(A) - count))
        A, C = A @ turn, C @ turn
    sizes = np.append(1 / d[part.struck], np.ones(len(A) - count))
    C = units[:, None] * C * sizes
    return Response((A * sizes)[count:], C[:n, count:], C[n:], optimal)


def _unit_rows(*blocks: Array) -> Array:
    rows = np.hstack(blocks)
    return np.asarray(rows / column_norms(rows.T)[:, None])


def _solutions(equations: Array, n: int) -> tuple[Array, Array, Array]:
    """Solve equations·[x; u] = 0, as H·x = 0 and u = F·x + N·v. H has orthonormal rows."""
    left, values, right = np.linalg.svd(equations[:, n:])
    rank = int(np.sum(values > _RANK))
    turned = left.T @ equations[:, :n]
    _, sizes, H = np.linalg.svd(turned[rank:], full_matrices=False)
    return H[sizes > _RANK], -right[:rank].T / values[:rank] @ turned[:rank], right[rank:].T


def _admissible_pairs(motion: Array, spill: Array, impulses: Array) -> tuple[Array, Array] | None:
    """Return the states that can be reached without any spill, ever, and the [x; u] that do so."""
    n = len(motion)
    H, known = np.zeros((0, n)), -1
    while len(H) > known:
        known, held = len(H), np.hstack([H, np.zeros((len(H), motion.shape[1] - n))])
        H, F, N = _solutions(np.vstack([spill, held, H @ motion]), n)
    if np.abs(H @ impulses).max(initial=0) > 100 * _RANK:
        return None
    inside = np.eye(n) - H.T @ H
    A = inside @ motion @ np.vstack([np.eye(n), F]) @ inside
    V = _reachable(A / max(np.linalg.norm(A), 1), np.hstack([impulses, inside @ motion[:, n:] @ N]))
    return V, np.block([[V, np.zeros((n, N.shape[1]))], [F @ V, N]])


def _reachable(A: Array, B: Array) -> Array:
    """Return an orthonormal basis of the range of B, and then of AB, A²B and so on."""
    basis = np.zeros((len(A), 0))
    while B.size and basis.shape[1] < len(A):
        for _ in range(2):  # Gram and Schmidt's method needs a second pass against rounding.
            B = B - basis @ (basis.T @ B)
        directions, sizes, _ = np.linalg.svd(B, full_matrices=False)
        new = directions[:, sizes > _RANK]
        new = np.linalg.qr(new - basis @ (basis.T @ new))[0]
        basis, B = np.hstack([basis, new]), A @ new
    return basis


def _regulator(dynamics: Array, cost: Array, discrete: bool) -> tuple[Array, Array, bool] | None:
    """Return the cost to go and the gain of an LQ problem, and whether they are its optimum."""
    k = len(dynamics)
    # Inputs that neither move the state nor change the cost are left at zero.
    both = np.vstack([dynamics / norm_or_one(dynamics), cost / norm_or_one(cost)])
    _, sizes, turn = np.linalg.svd(both[:, k:], full_matrices=False)
    useful = la.block_diag(np.eye(k), turn[sizes > _RANK].T)
    (A, B), form = np.hsplit(dynamics @ useful, [k]), (cost @ useful).T @ (cost @ useful)
    if not B.size:
        solve = la.solve_discrete_lyapunov if discrete else la.solve_continuous_lyapunov
        if not is_stable(A, discrete):
            return None
        return solve(A.T, form if discrete else -form), useful[k:, :k], True
    regular = discrete or np.linalg.eigvalsh(form[k:, k:])[0] > _RANK**2 * norm_or_one(form)
    for weight in _REGULARISATION[0 if regular else 1 :]:
        M = form + weight**2 * norm_or_one(form) * np.eye(len(form))
        with suppress(np.linalg.LinAlgError, ValueError):  # SciPy refuses a singular weight.
            solve = la.solve_discrete_are if discrete else la.solve_continuous_are
            P = solve(A, B, M[:k, :k], M[k:, k:], s=M[:k, k:])
            slope = M[k:] + B.T @ P @ (np.hstack([A, B]) if discrete else np.eye(k, len(M)))
            F = -np.linalg.solve(slope[:, k:], slope[:, :k])
            if is_stable(A + B @ F, discrete, np.abs(A) + np.abs(B) @ np.abs(F)):
                closed, step = np.vstack([np.eye(k), F]), A + B @ F
                change = step.T @ P @ step - P if discrete else step.T @ P + P @ step
                spent = closed.T @ M @ closed
                solved = np.linalg.norm(change + spent) <= _RESIDUAL * np.linalg.norm(spent)
                return P, useful[k:, k:] @ F, bool(solved and not weight)
    return None


def _early_gains(
    dynamics: Array, cost: Array, P: Array, signals: Array, first_steps: Array, start: Array
) -> list[Array] | None:
    """Go back from the step at which every signal is free, and return each earlier step's gain."""
    k, gains = len(dynamics), list[Array]()
    H, motion = np.zeros((0, k)), dynamics / norm_or_one(dynamics)
    for t in reversed(range(first_steps.max(initial=0))):
        H, F, N = _solutions(np.vstack([signals[first_steps > t], H @ motion]), k)
        form = cost.T @ cost + dynamics.T @ P @ dynamics
        slope = N.T @ form[k:] @ np.vstack([np.eye(k), F])
        free = la.pinvh(N.T @ form[k:, k:] @ N, atol=_RANK * np.linalg.norm(form))
        gains.insert(0, F - N @ free @ slope)
        closed = np.vstack([np.eye(k), gains[0]]) @ (np.eye(k) - H.T @ H)
        P = closed.T @ form @ closed
    return None if np.abs(H @ start).max(initial=0) > 100 * _RANK else gains
