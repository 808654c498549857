"""Requirements on the poles, as disks and pairs of half-planes."""

import math

import numpy as np

from lmisi.convex.static.inequalities import Loop
from lmisi.goals import Damping, DecayRate, PoleRadius

# Where the corners lie along the spiral of constant damping, from z = 1 to its leftmost point.
_CORNERS = np.array([0, 0.06, 0.25, 0.55, 1])
_LEAST_RADIUS = 1e-30


def confine(loop: Loop, region: DecayRate | Damping | PoleRadius, dt: float, rate: float) -> None:
    """Keep the poles in the region, where the loop's time runs `rate` times as fast."""
    match region:
        case PoleRadius(r=radius):
            loop.disk(radius if dt else radius / rate)
        case DecayRate(alpha=alpha) if dt:
            loop.disk(max(math.exp(-alpha * dt), _LEAST_RADIUS))
        case DecayRate(alpha=alpha):
            loop.half_planes(0, -alpha / rate)
        case Damping(zeta=zeta) if zeta > 0:
            for angle, distance in damping_polygon(zeta) if dt else [(math.asin(zeta), 0.0)]:
                loop.half_planes(angle, distance)


def damping_polygon(zeta: float) -> list[tuple[float, float]]:
    """Return the (normal's angle, distance) of each side of a polygon of well-damped z.

    The true region, inside the spiral exp(θ·(i − slope)), has a notch on the negative real axis.
    Cut off at that notch it is convex, so chords of the spiral stay inside it.
    """
    slope = zeta / math.sqrt(max(1 - zeta**2, 1e-300))
    leftmost = math.acos(zeta) + math.pi / 2
    corners = np.exp(leftmost * _CORNERS * (1j - slope))
    sides = [(math.pi, math.exp(-slope * math.pi))]
    for corner, chord in zip(corners, np.diff(corners), strict=False):
        if chord:
            angle = float(np.angle(-1j * chord))
            sides.append((angle, float((corner * np.exp(-1j * angle)).real)))
    return sides
