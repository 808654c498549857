"""Lower bounds on the H∞ norm under a centralised controller, each from an explicit witness.

Take signals with −ξ̇ = Aᵀξ + C1ᵀη and B2ᵀξ + D12ᵀη = 0, and let v = B1ᵀξ + D11ᵀη. Then
∫ηᵀz = ξ(0)ᵀx(0) + ∫vᵀw whatever u does, so no loop has a gain below ‖v‖/‖η‖. Dually, a past w
that leaves y at zero meets no control at all. The Hamiltonian matrices of H∞ theory serve only to
suggest such signals: their energies are then measured, and a failed solve proves nothing.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.riccati import (
    LARGE,
    NO_WEIGHT,
    Regular,
    regular_form,
    saddle_subspace,
    time_to_solve,
    without_boundary_zeros,
)
from lmisi.centralised.transforms import dual, in_continuous_time
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.scaling import norm_or_one
from lmisi.numerics import EPS
from lmisi.systems.plant import Plant
from lmisi.verify.bounds.h2 import discounted

# Each level lies this far above the bound so far, so the bound ends this near the optimum.
TOLERANCE = 2e-5
# This share is taken off the bound, for the rounding of the last singular value.
BACK_OFF = 1e-9
# Signals that decay this much slower than the fastest are worth another try with a discount.
SLOW = 1e-6


@dataclass(frozen=True, eq=False)
class Witnesses:
    """Decaying signals, one for each column, whose η are orthonormal.

    `start` holds their ξ(0), and `gain` is a square root of the Gram matrix of their v.
    `frequencies` are where sinusoids may do better. `slow` signals lose much to the allowances.
    """

    start: Array
    gain: Array
    frequencies: Array
    slow: bool = False


def centralised(plant: Plant, budget: Budget) -> float:
    """Bound the norm under every causal controller that reads all of y."""
    best = 0.0
    for damped in discounted(plant, budget):
        try:
            found, settled = _best_witness(in_continuous_time(damped), budget)
        except np.linalg.LinAlgError:
            continue
        if found < best * (1 - 10 * TOLERANCE):
            break
        best = max(best, found)
        if settled:
            break
    return best


def _best_witness(plant: Plant, budget: Budget) -> tuple[float, bool]:
    """Iterate on the level, and again without any zeros on the boundary that were in the way."""
    forms = [regular_form(plant), regular_form(dual(plant))]
    bound, settled = _level_iteration(plant, forms, budget)
    if not settled and any(smaller := [without_boundary_zeros(form) for form in forms]):
        forms = [new or old for new, old in zip(smaller, forms, strict=True)]
        bound = max(bound, _level_iteration(plant, forms, budget)[0])
    return bound, settled


def _level_iteration(plant: Plant, forms: list[Regular], budget: Budget) -> tuple[float, bool]:
    """Ask for witnesses against a level just above the bound so far, until there is none.

    Also return whether the last level was free of zeros at the boundary, which hide witnesses.
    """
    noise = BACK_OFF * np.linalg.norm(plant.D11)
    noise += 1e-12 * np.linalg.norm(plant.B1) * np.linalg.norm(plant.C1) / norm_or_one(plant.A)
    bound = max(_at_infinity(plant), _at_infinity(dual(plant)))
    bound = max(bound, *(_at_frequency(form, 0.0) for form in forms))
    level, settled = math.inf, False
    for _ in range(40 if plant.n <= LARGE else 8):
        if not time_to_solve(plant.n, budget, solves=3):
            break
        future, past = (_witnesses(form, level) for form in forms)
        bound = max(bound, _joint_gain(future, past))
        for form, found in zip(forms, (future, past), strict=True):
            for frequency in _midpoints(found.frequencies, 12 if plant.n <= LARGE else 2):
                if time_to_solve(plant.n, budget):
                    bound = max(bound, _at_frequency(form, frequency))
        settled = not any(len(found.frequencies) or found.slow for found in (future, past))
        if bound <= noise or bound < level < math.inf:
            break
        level = bound * (1 + TOLERANCE)
    return max(bound * (1 - BACK_OFF) - float(noise), 0.0), settled


def _spectral_norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def _at_infinity(plant: Plant) -> float:
    """Return the part of D11 that lies outside the range of D12."""
    lengths = np.linalg.norm(plant.D12, axis=0)
    outputs, weights, _ = np.linalg.svd(plant.D12[:, lengths > 0] / lengths[lengths > 0])
    return _spectral_norm(outputs[:, np.sum(weights > 1e-4 * NO_WEIGHT) :].T @ plant.D11)


def _midpoints(frequencies: Array, most: int) -> Array:
    """Return the middles of the widest intervals between the crossings."""
    low, high = frequencies[:-1], frequencies[1:]
    middles = np.where(low > 0, np.sqrt(low * high), high / 2)
    return middles[np.argsort(low / high)[:most]]


def _at_frequency(form: Regular, frequency: float) -> float:
    """Return the largest ‖v‖/‖η‖ among the sinusoids of one frequency."""
    n = len(form.A)
    if not n:
        return _spectral_norm(form.D)
    shifted = form.A - 1j * frequency * np.eye(n) if frequency else form.A
    scale = norm_or_one(shifted) / norm_or_one(form.C_terms)
    Q, R, _ = la.qr(np.vstack([shifted, scale * form.C]), pivoting=True)
    null = Q[:, np.sum(np.abs(np.diag(R)) > 16 * EPS * abs(R[0, 0])) :]
    if not null.size:
        return 0.0
    costate, output = null[:n], scale * null[n:]
    floor = 1e-12 * (scale + np.linalg.norm(form.B2)) * np.eye(null.shape[1])
    energy = np.linalg.qr(np.vstack([output, form.B2.T @ costate, floor]), mode="r")
    v = form.B1.T @ costate + form.D.T @ output
    return _spectral_norm(la.solve_triangular(energy, v.T, trans="T"))


def _witnesses(form: Regular, level: float) -> Witnesses:
    """Take the signals from the saddle-point trajectories of the game |z|² − level²·|w|²."""
    none = np.zeros((len(form.basis), 0)), np.zeros((0, 0))
    if not len(form.A):
        return Witnesses(*none, np.zeros(0))
    try:
        X, costate, worst, motion, frequencies = saddle_subspace(form, level)
    except np.linalg.LinAlgError:
        return Witnesses(*none, np.zeros(1))
    if not len(motion):
        return Witnesses(*none, frequencies)
    output = form.C @ X + form.D @ worst
    slow = -np.diag(motion).max() < SLOW * np.abs(motion).max()
    try:
        return Witnesses(*_measure(form, X, costate, output, motion), frequencies, slow)
    except np.linalg.LinAlgError:
        return Witnesses(*none, np.append(0, frequencies[frequencies > 0]))


def _measure(
    form: Regular, X: Array, costate: Array, output: Array, motion: Array
) -> tuple[Array, Array]:
    """Measure the signals ξ = costate·exp(motion·t), charging their errors to the energy of η."""
    eta = np.vstack([output, form.B2.T @ costate])
    v = form.B1.T @ costate + form.D.T @ output
    # A defect e in the equation of ξ changes the identity by ∫eᵀx, with x close to X.
    defect = np.linalg.norm(form.A.T @ costate + form.C.T @ output + costate @ motion, axis=1)
    terms = form.A_terms.T @ np.abs(costate) + form.C_terms.T @ np.abs(output)
    error = (defect + EPS * np.linalg.norm(terms, axis=1)) @ np.linalg.norm(X, axis=1)
    solver = LyapunovSolver(motion, discrete=False, balance=False)
    (energy, energy_error), (effect, effect_error) = (_gram(solver, motion, M) for M in (eta, v))
    lasting = solver.solve_adjoint(np.eye(len(motion)))
    rounding = 4 * EPS * len(motion) * np.eye(len(motion))  # of the whitening below
    energy = energy * (1 + rounding) + (4 * error + energy_error + 1e-300) * lasting
    effect = effect * (1 - rounding) - effect_error * lasting
    if not (np.isfinite(energy).all() and np.isfinite(effect).all()):
        raise np.linalg.LinAlgError("the energies overflowed")
    whiten = la.solve_triangular(np.linalg.cholesky(energy), np.eye(len(motion)), lower=True).T
    # The allowance covers the rounding of the whole product, but not that of one triangle alone.
    ratios = whiten.T @ effect @ whiten
    squares, directions = np.linalg.eigh((ratios + ratios.T) / 2)
    gain = np.sqrt(np.maximum(squares, 0))[:, None] * directions.T
    return form.basis @ costate @ whiten, gain


def _gram(solver: LyapunovSolver, motion: Array, M: Array) -> tuple[Array, float]:
    """Return the Gram matrix of the signals M·exp(motion·t), and the residual of its equation."""
    gram = solver.solve_adjoint(M.T @ M)
    drift = gram @ motion
    return gram, float(np.linalg.norm(drift + drift.T + M.T @ M) + 4 * EPS * np.sum(M**2))


def _joint_gain(future: Witnesses, past: Witnesses) -> float:
    """Return the gain from the hidden past w and the future w to the z that u cannot move."""
    causal = np.zeros((len(past.gain), len(future.gain)))
    return _spectral_norm(
        np.block([[past.gain, causal], [future.start.T @ past.start, future.gain.T]])
    )
