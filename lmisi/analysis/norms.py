"""The H2 and H∞ norms of a system: infinite unless every state of its realisation is stable."""

import math
from typing import Any

import numpy as np

from lmisi.analysis.h2 import stable_h2
from lmisi.analysis.peak import thorough_peak
from lmisi.analysis.stability import is_stable
from lmisi.arguments import as_choice
from lmisi.errors import InputError
from lmisi.numerics import guarded
from lmisi.systems.convert import as_system
from lmisi.systems.scaling import balanced
from lmisi.systems.system import System

NORMS = ("h2", "hinf")
MAX_STATES = 4000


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
    return stable_h2(system) if is_stable(system.A, system.discrete) else math.inf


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
