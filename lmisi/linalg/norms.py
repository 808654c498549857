"""The H2 and H∞ norms of a system: infinite unless every state of its realisation is stable."""

import math

import numpy as np

from lmisi.linalg.h2 import stable_h2
from lmisi.linalg.peak import thorough_peak
from lmisi.linalg.scaling import balanced
from lmisi.linalg.stability import is_stable
from lmisi.linalg.system import System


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
