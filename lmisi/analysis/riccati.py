"""Riccati equations: the centralised gain, and checked lower bounds on the cost to go."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lmisi.analysis.channels import Channels, column_norms, norm_or_one
from lmisi.analysis.lyapunov import LyapunovSolver
from lmisi.analysis.regular import Regular, regular_form
from lmisi.analysis.stability import is_stable
from lmisi.arguments import Array
from lmisi.patterns.graphs import reached
from lmisi.systems.plant import Plant
from lmisi.systems.scaling import balancing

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


def storage(plant: Channels) -> Storage | None:
    """Return a checked storage close to the largest, or None. It depends on A, B2, C1 and D12."""
    seen = reached(plant.A.T, plant.C1.any(axis=0))
    # Modes that z never sees must be stabilised too, but on the boundary they spoil the equation.
    for states in [np.ones(plant.n, bool)] + ([] if seen.all() else [seen]):
        try:
            form = regular_form(_control_problem(plant, states).in_continuous_time())
            found = _certify(form)
        except np.linalg.LinAlgError:
            continue
        if found is not None:
            lift = np.eye(plant.n)[:, states] @ form.basis
            return Storage(lift @ found.P @ lift.T, lift @ found.slack @ lift.T)
    return None


def centralised_gain(plant: Plant) -> Array | None:
    """Return a stabilising LQR gain u = +Kx on the whole state, or None. It proves nothing.

    A singular problem is regularised, by as little as gives a stable loop.
    """
    whole = Channels.of(plant)
    d = whole.units()
    for problem in _regularised(_control_problem(whole.in_units(d), np.ones(plant.n, bool))):
        try:
            K = _optimal_gain(problem)
        except np.linalg.LinAlgError:
            continue
        if K is not None and is_stable(problem.A + problem.B2 @ K, problem.discrete):
            return K / d
    return None


def _control_problem(plant: Channels, states: Array) -> Channels:
    """Return state feedback on some states, without disturbances."""
    n, nz = int(states.sum()), len(plant.C1)
    return Channels(
        plant.A[states][:, states], np.zeros((n, 0)), plant.B2[states], plant.C1[:, states],
        np.eye(n), np.zeros((nz, 0)), plant.D12, np.zeros((n, 0)), plant.discrete, True,
    )  # fmt: skip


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
    ratio = np.sqrt(norm_or_one(Q) / norm_or_one(G)) if G.any() and Q.any() else 1.0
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
        if not np.isfinite(P).all():
            return None
        loop = LyapunovSolver(form.A - form.B2 @ (form.B2.T @ P), discrete=False)
        if not loop.eigenvalues.real.max() < 0:
            return None
        step = loop.solve_adjoint(_residual(form, P))
        P = P + step
        if np.linalg.norm(step) <= 1e-8 * np.linalg.norm(P):
            break
    return P, loop


def _residual(form: Regular, P: Array) -> Array:
    drift, gain = P @ form.A, form.B2.T @ P
    return drift + drift.T + form.C.T @ form.C - gain.T @ gain


def _certify(form: Regular) -> Storage | None:
    """Lower the solution until its residual is positive definite by more than its own rounding."""
    if (solved := _solve(form)) is None:
        return None
    P, loop = solved
    if loop is None:
        return Storage(P, P)
    terms = np.abs(P) @ form.A_terms + form.C_terms.T @ (np.abs(form.C) + EPS * form.C_terms)
    terms += np.abs(P @ form.B2) @ (np.abs(form.B2.T) @ np.abs(P))
    rounding = _dominating(2 * EPS * (terms + terms.T))
    unit = loop.solve_adjoint(np.diag(rounding + _dominating(np.abs(_residual(form, P)))))
    for factor in (2, 30, 1000):
        lowered = P - factor * unit
        margin = _residual(form, lowered) / np.sqrt(rounding) / np.sqrt(rounding)[:, None]
        if np.isfinite(margin).all() and np.linalg.eigvalsh(margin)[0] >= 1:
            return Storage(lowered, factor * unit)
    return None


def _dominating(sizes: Array) -> Array:
    """Return a positive diagonal above every symmetric matrix with entries of these sizes."""
    sums = sizes.sum(axis=1)
    return sums + 1e-8 * sums.max() + 1e-150
