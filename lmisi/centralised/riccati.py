"""Riccati equations: their stabilising solutions, and checked lower bounds on the cost to go.

All work on the normal form of a continuous-time control problem, singular or not. An input that z
does not weigh can move some states at once and for free. Those states then count as inputs
themselves, and the step repeats until every input is weighed.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.transforms import in_continuous_time, in_units, select, state_units
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.scaling import balancing, column_norms, norm_or_one
from lmisi.numerics import EPS
from lmisi.systems.plant import Plant, derive

# Calling a small weight zero, or noise a small effect, can only lower the optimum.
NO_WEIGHT = 1e-10
NO_EFFECT = 1e-13
# Rounding scatters a triple zero on the boundary about this far.
BOUNDARY = 1e-4
# Newton steps converge quadratically from the Schur solution, or not at all.
NEWTON_STEPS = 8
# Above this many states a Riccati solve takes seconds, and fewer variants of a problem are tried.
LARGE = 200
# One solve takes about this long for each cube of the number of states, on one core.
_SECONDS_PER_CUBE = 2e-8


@dataclass(frozen=True, eq=False)
class Regular:
    """ẋ = Ax + B1·w + B2·u, with |z|² = |u|² + |Cx + Dw|², where x = basisᵀ·(the plant's state).

    `A_terms` and `C_terms` are the sizes of what was summed into each entry of A and C.
    """

    A: Array
    B1: Array
    B2: Array
    C: Array
    D: Array
    basis: Array
    A_terms: Array
    C_terms: Array


def regular_form(plant: Plant) -> Regular:
    """Return the problem with the same infimum under full information, and no cross term."""
    speed, size = norm_or_one(plant.A), norm_or_one(plant.C1)
    A, C = plant.A / speed, plant.C1 / size
    B, D = plant.B2 / speed, plant.D12 / size
    lengths = column_norms(np.vstack([B, D]))
    B, D, basis = B / lengths, D / lengths, np.eye(plant.n)
    while True:
        outputs, weights, inputs = np.linalg.svd(D)
        rank = int(np.sum(weights > NO_WEIGHT))
        weighed, free = inputs[:rank].T, inputs[rank:].T
        states, effects, _ = np.linalg.svd(B @ free)
        count = int(np.sum(effects > NO_EFFECT))
        if not count:
            break
        fast, slow = states[:, :count], states[:, count:]
        B, D = slow.T @ np.hstack([B @ weighed, A @ fast]), np.hstack([D @ weighed, C @ fast])
        A, C, basis = slow.T @ A @ slow, C @ slow, basis @ slow
    A, C, B = speed * A, size * C, B @ weighed / weights[:rank] * (speed / size)
    cancelled, rest = outputs[:, :rank].T, outputs[:, rank:].T
    A_terms = np.abs(basis.T) @ np.abs(plant.A) @ np.abs(basis)
    C_terms = np.abs(plant.C1) @ np.abs(basis)
    A_terms += np.abs(B) @ (np.abs(cancelled) @ C_terms)
    A, B1 = A - B @ (cancelled @ C), basis.T @ plant.B1 - B @ (cancelled @ plant.D11)
    return Regular(A, B1, B, rest @ C, rest @ plant.D11, basis, A_terms, np.abs(rest) @ C_terms)


def without_boundary_zeros(form: Regular) -> Regular | None:
    """Drop the modes that Cx never shows, unless they are clearly unstable. None if there are none.

    Such modes can be brought to rest at next to no cost, but on the boundary they leave the
    Riccati equation without a stabilising solution.
    """
    speed = norm_or_one(form.A_terms)
    hidden, test = np.eye(len(form.A)), form.C / norm_or_one(form.C_terms)
    while hidden.size:
        _, strengths, directions = np.linalg.svd(test)
        shown = int(np.sum(strengths > NO_EFFECT))
        if not shown:
            break
        seen, hidden = np.hsplit(hidden @ directions.T, [shown])
        test = seen.T @ form.A @ hidden / speed
    if not hidden.size:
        return None
    _, modes, count = la.schur(hidden.T @ form.A @ hidden, sort=lambda re, _: re < BOUNDARY * speed)
    if not count:
        return None
    V = la.qr(hidden @ modes[:, :count])[0][:, count:]
    terms = np.abs(V.T) @ form.A_terms @ np.abs(V), form.C_terms @ np.abs(V)
    A, B1, B2 = (V.T @ M for M in (form.A @ V, form.B1, form.B2))
    return Regular(A, B1, B2, form.C @ V, form.D, form.basis @ V, *terms)


@dataclass(frozen=True, eq=False)
class Storage:
    """A P for which xᵀPx falls no faster than |z|², whatever u does.

    So no input that brings x to rest costs less than xᵀPx. `slack` is what was taken off the
    Riccati solution to make that hold beyond rounding.
    """

    P: Array
    slack: Array


def time_to_solve(states: int, budget: Budget, solves: int = 1) -> bool:
    """Whether these Riccati solves, which cannot be interrupted, are likely to end in time."""
    return budget.allows(solves * _SECONDS_PER_CUBE * states**3)


def storage(plant: Plant) -> Storage | None:
    """Return a checked storage close to the largest, or None. It depends on A, B2, C1 and D12."""
    problem = control_problem(plant)
    if (found := _storage(problem)) is not None or plant.n > LARGE:
        return found
    d = state_units(problem)
    if (found := _storage(in_units(problem, d))) is None:
        return None
    return Storage(*(M / d / d[:, None] for M in (found.P, found.slack)))


def _storage(problem: Plant) -> Storage | None:
    found = None
    with suppress(np.linalg.LinAlgError):
        form = regular_form(in_continuous_time(problem))
        with suppress(np.linalg.LinAlgError):
            found = _certify(form)
        if found is None or np.trace(found.slack) > 1e-7 * np.trace(found.P):
            smaller = without_boundary_zeros(form)
            other = None if smaller is None else _certify(smaller)
            if found is None or (other is not None and np.trace(other.P) > np.trace(found.P)):
                found = other
    return found


def control_problem(plant: Plant) -> Plant:
    """Return the plant with state feedback and without disturbances."""
    n, m = plant.B2.shape
    plant = select(plant, w=slice(0))
    return derive(plant, C2=np.eye(n), D21=np.zeros((n, 0)), D22=np.zeros((n, m)))


def stable_subspace(A: Array, G: Array, Q: Array) -> tuple[Array, Array, Array, Array]:
    """Return X, Ξ and a stable Λ with [A, −G; −Q, −Aᵀ]·[X; Ξ] = [X; Ξ]·Λ, and the frequencies
    of the eigenvalues that lie on the imaginary axis, or too near it to tell."""
    n = len(A)
    # Even out G and Q, but keep G visible beside A: it alone decides the unstable modes' cost.
    a, g, q = norm_or_one(A), np.linalg.norm(G), np.linalg.norm(Q)
    ratio = max(np.sqrt(q / g), 1e-4 * a / g) if g else q / a or 1.0
    H = np.block([[A, -G * ratio], [-Q / ratio, -A.T]])
    if not np.isfinite(H).all():
        raise np.linalg.LinAlgError("the Hamiltonian matrix overflowed")
    d = balancing(H)
    H = H * d / d[:, None]
    noise = 10 * EPS * np.linalg.norm(H)
    T, U, count = la.schur(H, sort=lambda re, im: re < -noise - 1e-8 * abs(im))
    values = np.linalg.eigvals(T)
    near = np.abs(values.real) <= 100 * noise + 1e-6 * np.abs(values.imag)
    U = d[:, None] * U[:, :count]
    return U[:n], ratio * U[n:], T[:count, :count], np.unique(np.abs(values[near].imag))


def saddle_subspace(form: Regular, level: float) -> tuple[Array, Array, Array, Array, Array]:
    """Return the decaying saddle-point motions of the game |z|² − level²·|w|².

    They are their states, costates and w, then the Λ and the frequencies of `stable_subspace`.
    """
    worst = np.hstack([form.D.T @ form.C, form.B1.T]) / level**2
    worst = np.linalg.solve(np.eye(len(worst)) - form.D.T @ form.D / level**2, worst)
    on_state, on_costate = np.hsplit(worst, 2)
    X, costate, motion, frequencies = stable_subspace(
        form.A + form.B1 @ on_state,
        form.B2 @ form.B2.T - form.B1 @ on_costate,
        form.C.T @ (form.C + form.D @ on_state),
    )
    return X, costate, on_state @ X + on_costate @ costate, motion, frequencies


def stabilising_solution(form: Regular) -> tuple[Array, LyapunovSolver | None] | None:
    """Return the stabilising solution, polished by Newton steps, and its loop's Lyapunov solver."""
    if not len(form.A):
        return form.A, None
    X, costate, _, _ = stable_subspace(form.A, form.B2 @ form.B2.T, form.C.T @ form.C)
    if X.shape[1] != len(X):
        return None
    P = np.linalg.solve(X.T, costate.T)
    P = (P + P.T) / 2
    for _ in range(NEWTON_STEPS):
        if (loop := _stable_loop(form, P)) is None:
            return None
        step = loop.solve_adjoint(_residual(form, P))
        P = P + step
        if np.linalg.norm(step) <= 1e-8 * np.linalg.norm(P):
            break
    return P, loop


def _stable_loop(form: Regular, P: Array) -> LyapunovSolver | None:
    A = form.A - form.B2 @ (form.B2.T @ P)
    if not np.isfinite(A).all():
        return None
    loop = LyapunovSolver(A, discrete=False)
    return loop if loop.eigenvalues.real.max() < 0 else None


def _residual(form: Regular, P: Array) -> Array:
    drift, gain = P @ form.A, form.B2.T @ P
    return drift + drift.T + form.C.T @ form.C - gain.T @ gain


def _certify(form: Regular) -> Storage | None:
    """Lower the solution until its residual is positive definite by more than its own rounding."""
    if (solved := stabilising_solution(form)) is None:
        return None
    P, loop = solved
    if loop is None:
        return Storage(*np.zeros((2, len(form.basis), len(form.basis))))
    terms = np.abs(P) @ form.A_terms + form.C_terms.T @ (np.abs(form.C) + EPS * form.C_terms)
    terms += np.abs(P @ form.B2) @ (np.abs(form.B2.T) @ np.abs(P))
    rounding = _dominating(2 * EPS * (terms + terms.T))
    target = np.diag(2 * (rounding + _dominating(np.abs(_residual(form, P)))))
    lowered, root = P, np.sqrt(rounding)
    for _ in range(NEWTON_STEPS):
        lowered = lowered + loop.solve_adjoint(_residual(form, lowered) - target)
        margin = _residual(form, lowered) / root / root[:, None]
        if not np.isfinite(margin).all():
            break
        if np.linalg.eigvalsh(margin)[0] >= 1:
            return Storage(*(form.basis @ M @ form.basis.T for M in (lowered, P - lowered)))
        if (loop := _stable_loop(form, lowered)) is None:
            break
    return None


def _dominating(sizes: Array) -> Array:
    """Return a positive diagonal above every symmetric matrix with entries of these sizes."""
    sums = sizes.sum(axis=1)
    return sums + 1e-8 * sums.max() + 1e-150
