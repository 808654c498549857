"""The relative gain array of a square plant, at steady state (Bristol, 1966)."""

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.scaling import balanced
from lmisi.linalg.stability import poles
from lmisi.systems.plant import Plant, channel

# A pole this share of the largest away from s = 0, or z = 1, is an integrator. Its limit is taken
# this share of the next pole away from there.
_INTEGRATOR, _NEAR = 1e-7, 1e-6
# Relative gains beyond this size are the rounding of a singular gain.
_SINGULAR = 1e10


def steady_gain(plant: Plant, nearness: float = 1.0) -> Array:
    """Return the gain from u to y at steady state, or with integrators at a very slow rate."""
    G, origin = balanced(channel(plant)), float(plant.discrete)
    rates = np.abs(poles(G.A) - origin)
    others = rates[rates > _INTEGRATOR * (rates.max() or 1)]
    offset = _NEAR * nearness * (others.min() if others.size else 1) * (len(others) < len(rates))
    return np.asarray(G.at(origin + offset).real)


def relative_gains(plant: Plant) -> Array | None:
    """Return G ∘ (G⁻¹)ᵀ, measurements by inputs, or None unless that has a steady-state value."""
    if plant.m != plant.p or plant.sparse:
        return None
    try:
        near, nearer = (G * np.linalg.inv(G).T for G in (steady_gain(plant, k) for k in (10, 1)))
    except np.linalg.LinAlgError:
        return None
    settled = np.allclose(near, nearer, rtol=1e-2, atol=1e-2) and np.abs(near).max() < _SINGULAR
    return (10 * nearer - near) / 9 + 0.0 if settled else None
