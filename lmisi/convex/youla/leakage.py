"""How much a controller reads of what it may not, by a stricter measure than the judge's."""

import numpy as np

from lmisi.arguments import Array
from lmisi.convex.youla.basis import native, s_plane
from lmisi.linalg.response import response
from lmisi.linalg.system import System

# A tenth of the promise, since users will look at other frequencies.
TIGHT = 1e-9
_POINTS = 13


def sample_points(system: System) -> Array:
    """Return points across the system's time scales, just off the stability boundary."""
    poles = np.linalg.eigvals(system.A) if system.order else np.zeros(0)
    speeds = np.abs(s_plane(poles, system.discrete))
    speeds = np.append(speeds, 1.0) if system.discrete or not speeds.any() else speeds
    fastest = min(speeds.max(), 1e3) if system.discrete else speeds.max()
    frequencies = np.geomspace(max(speeds.min(), 1e-7 * fastest) / 5, 5 * fastest, _POINTS)
    return native(frequencies * (1e-3 + 1j), system.discrete)


def is_tight(K: System, delays: Array) -> bool:
    """Whether K is zero where `delays` is inf, and before each delay elsewhere."""
    if not delays.any():
        return True
    gains = np.abs(response(K, sample_points(K)))
    largest = gains.max(axis=(1, 2))
    if np.any(gains[:, np.isinf(delays)] > TIGHT * largest[:, None]):
        return False
    tap, state = K.D, K.B
    for step in range(max(int(delays[np.isfinite(delays)].max(initial=0)), 1)):
        if np.any(np.abs(tap[delays > step]) > TIGHT * largest.min()):
            return False
        tap, state = K.C @ state, K.A @ state
    return True
