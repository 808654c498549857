"""The H2 and H∞ norms of a system: infinite unless every state of its realisation is stable."""

import math

import numpy as np

from lmisi.linalg.h2 import stable_h2
from lmisi.linalg.peak import thorough_peak
from lmisi.linalg.scaling import balanced
from lmisi.linalg.stability import is_stable
from lmisi.linalg.system import System


def system_norm(system: System, kind: str) -> float:
    """Return the "h2" or "hinf" norm of any system."""
    if not is_stable(system.A, system.discrete):
        return math.inf
    return stable_h2(system) if kind == "h2" else stable_peak(system)[0]


def stable_peak(system: System) -> tuple[float, float]:
    """Return the H∞ norm of a system known to be stable, and its frequency as in `peak`."""
    if system.D.size == 0:
        return 0.0, 0.0
    if system.order == 0:
        return float(np.linalg.norm(system.D, 2)), 0.0
    return thorough_peak(balanced(system))
