"""Riccati equations: the centralised gain, and checked lower bounds on the cost to go."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.channels import LARGE, Channels, column_norms, norm_or_one
from lmisi.centralised.regular import Regular, regular_form, without_boundary_zeros
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.scaling import balancing
from lmisi.linalg.stability import is_stable
from lmisi.systems.plant import Plant

EPS = np.finfo(float).eps
NEWTON_STEPS = 8


@dataclass(frozen=True, eq=False)
class Storage:
    """A P for which xᵀPx falls no faster than |z|², whatever u does.

    So no input that brings x to rest costs less than xᵀPx. `slack` is what was taken off the
    Riccati solution to make that hold beyond rounding.
    """

    P: Array
    slack: Array


def time_to_solve(states: int, budget: Budget) -> bool:
    """Whether a Riccati solve, which cannot be interrupted, is likely to end within the budget."""
    return budget.remaining > 1.2e-8 * states**3


def storage(plant: Channels) -> Storage | None:
    """Return a checked storage close to the largest, or None. It depends on A, B2, C1 and D12."""
    problem = _control_problem(plant)
    if (found := _storage(problem)) is not None or plant.n > LARGE:
        return found
    d = problem.units()
    if (found := _storage(problem.in_units(d))) is None:
        return None
    return Storage(*(M / d / d[:, None] for M in (found.P, found.slack)))


def _storage(problem: Channels) -> Storage | None:
    found = None
    with suppress(np.linalg.LinAlgError):
        form = regular_form(problem.in_continuous_time())
        with suppress(np.linalg.LinAlgError):
            found = _certify(form)
        if found is None or np.trace(found.slack) > 1e-7 * np.trace(found.P):
            smaller = without_boundary_zeros(form)
            other = None if smaller is None else _certify(smaller)
            if found is None or (other is not None and np.trace(other.P) > np.trace(found.P)):
                found = other
    return found


def centralised_gain(plant: Plant) -> Array | None:
    """Return a stabilising LQR gain u = +Kx on the whole state, or None. It proves nothing.

    A singular problem is regularised, by as little as gives a stable loop.
    """
    whole = Channels.of(plant)
    # Units that suit the disturbances can hide a state that u moves only weakly.
    for d in (each.units() for each in (whole, _control_problem(whole))):
        for problem in _regularised(_control_problem(whole.in_units(d))):
            try:
                K = _optimal_gain(problem)
            except np.linalg.LinAlgError:
                continue
            if K is not None and is_stable(problem.A + problem.B2 @ K, problem.discrete):
                return K / d
    return None


def _control_problem(plant: Channels) -> Channels:
    """Return the plant with state feedback and without disturbances."""
    n = plant.n
    return replace(plant.select(w=slice(0)), C2=np.eye(n), D21=np.zeros((n, 0)), full_state=True)


def _regularised(plant: Channels) -> Iterator[Channels]:
    yield plant
    size, speed = norm_or_one(plant.C1) / np.sqrt(plant.n), norm_or_one(plant.A)
    effort = np.append(np.ones(plant.n), column_norms(plant.B2) / speed)
    for weight in (1e-3, 1e-1, 1e1):
        extra = np.diag(weight * size * effort)
        C1 = np.vstack([plant.C1, extra[:, : plant.n]])
        D12 = np.vstack([plant.D12, extra[:, plant.n :]])
        yield replace(plant, C1=C1, D12=D12, D11=np.zeros((len(C1), 0)))


def _optimal_gain(plant: Channels) -> Array | None:
    form = regular_form(plant.in_continuous_time())
    singular = len(form.A) < plant.n and not plant.discrete
    if singular or (solved := _solve(form)) is None:
        return None
    P = form.basis @ solved[0] @ form.basis.T
    weight, cross = plant.D12.T @ plant.D12, plant.D12.T @ plant.C1
    if plant.discrete:
        weight, cross = weight + plant.B2.T @ P @ plant.B2, cross + plant.B2.T @ P @ plant.A
    else:
        cross = cross + plant.B2.T @ P
    d = np.sqrt(np.where(np.diag(weight) > 0, np.diag(weight), 1))[:, None]
    return -np.linalg.lstsq(weight / d / d.T, cross / d, rcond=1e-12)[0] / d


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


def _solve(form: Regular) -> tuple[Array, LyapunovSolver | None] | None:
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
    if (solved := _solve(form)) is None:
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
