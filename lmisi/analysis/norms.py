"""The H2 and H∞ norms of a system: infinite unless every state of its realisation is stable."""

import math
from typing import Any

import numpy as np

from lmisi.analysis.lyapunov import LyapunovSolver
from lmisi.analysis.peak import thorough_peak
from lmisi.analysis.stability import is_stable
from lmisi.arguments import Array, as_choice
from lmisi.errors import InputError
from lmisi.numerics import guarded
from lmisi.systems.convert import as_system
from lmisi.systems.scaling import balanced
from lmisi.systems.system import System

NORMS = ("h2", "hinf")
MAX_STATES = 4000
# Residuals in extended precision have no BLAS, and are too slow beyond this size.
_EXTENDED_STATES = 300


def norm(sys: Any, kind: str = "h2") -> float:
    """Return the "h2" or "hinf" norm of a python-control or SciPy system; inf if it is unstable."""
    as_choice("kind", kind, NORMS)
    if isinstance(sys, tuple):
        raise InputError("sys must be a system, not a tuple; write control.ss(A, B, C, D, dt)")
    system = as_system("sys", sys)
    check_order("sys", system.order)
    with guarded(system.order):
        return h2_norm(system) if kind == "h2" else hinf_norm(system)


def check_order(name: str, order: int) -> None:
    """Refuse a system that is too large for dense analysis."""
    if order > MAX_STATES:
        raise InputError(f"{name} has {order} states, past the limit of {MAX_STATES} for a norm")


def h2_norm(system: System) -> float:
    return stable_h2(system)[0] if is_stable(system.A, system.discrete) else math.inf


def hinf_norm(system: System) -> float:
    return peak_gain(system)[0]


def peak_gain(system: System) -> tuple[float, float]:
    """Return the H∞ norm and where it is reached, in radians per unit of time or per sample."""
    if not is_stable(system.A, system.discrete):
        return math.inf, math.nan
    peak, frequency = stable_peak(system)
    return peak, 2 * math.atan(frequency) if system.discrete else frequency


def stable_peak(system: System) -> tuple[float, float]:
    """Return the H∞ norm of a system known to be stable, and its frequency as in `peak`."""
    if system.D.size == 0:
        return 0.0, 0.0
    if system.order == 0:
        return float(np.linalg.norm(system.D, 2)), 0.0
    return thorough_peak(balanced(system))


def stable_h2(system: System) -> tuple[float, float]:
    """Return the H2 norm of a system known to be stable, and an estimate of its error.

    The residual of one Gramian, weighted by the other, is the first-order error of the squared
    norm. It is added as a correction, and its size says how far the result can be trusted.
    """
    if not system.discrete and system.D.any():
        return math.inf, 0.0
    direct = float(np.sum(system.D**2))
    if system.order == 0:
        return math.sqrt(direct), 0.0
    system = balanced(system)
    solver = LyapunovSolver(system.A, system.discrete)
    gramian = solver.solve(system.B @ system.B.T)
    adjoint = solver.solve_adjoint(system.C.T @ system.C)
    square, correction = _corrected_square(system, gramian, adjoint, float)
    doubtful = max(abs(correction), _rounding(system, gramian, adjoint)) > 1e-9 * (square + direct)
    if doubtful and system.order <= _EXTENDED_STATES:
        square, correction = _corrected_square(system, gramian, adjoint, np.longdouble)
    square = max(square + direct, 0.0)
    return math.sqrt(square), math.sqrt(square + abs(correction)) - math.sqrt(square)


def _corrected_square(
    system: System, gramian: Array, adjoint: Array, precision: type
) -> tuple[float, float]:
    A, B, C, P = (M.astype(precision) for M in (system.A, system.B, system.C, gramian))
    AP = A @ P
    residual = B @ B.T + (AP @ A.T - P if system.discrete else AP + AP.T)
    correction = np.sum(adjoint * residual)
    return float(np.sum((C @ P) * C) + correction), float(correction)


def _rounding(system: System, gramian: Array, adjoint: Array) -> float:
    """The size of the error that double precision makes in `_corrected_square`."""
    A, C, P = np.abs(system.A), np.abs(system.C), np.abs(gramian)
    terms = A @ P @ A.T if system.discrete else A @ P
    return float(np.finfo(float).eps * (np.vdot(np.abs(adjoint), terms) + np.vdot(C @ P, C)))
