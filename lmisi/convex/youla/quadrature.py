"""Frequencies that suit a set of poles: equally spaced in the phase of their all-pass function.

A stable system with M given poles is fixed by its values at the M points where that phase is an
odd multiple of π, and its squared H2 norm is exactly their weighted sum (Clark's quadrature).
So a few frequencies replace Gramians, and the plant's unstable poles need no special care.
"""

import numpy as np

from lmisi.arguments import Array

_BISECTIONS = 56
# Spare poles change no result. They move the nodes away from the plant's undamped modes.
_SPARE_POLES = (0.83, 0.31, 2.3, 0.11, 6.1)


def exact_rule(poles: Array, discrete: bool, avoid: Array) -> tuple[Array, Array]:
    """Return the frequencies and weights for which ‖T‖² = Σ weight·‖T(jω)‖², if T has `poles`."""
    # The pole at z = 0 makes room for a feedthrough.
    poles = np.append(poles, -1.0)
    centre = np.exp(np.log(np.abs(poles)).mean())
    choices = [np.append(poles, [-centre * a] * (2 - len(poles) % 2)) for a in _SPARE_POLES]
    poles = max(choices, key=lambda each: np.abs(np.cos(_phase(each, avoid) / 2)).min(initial=1))
    frequencies = _where_phase(poles, np.pi * np.arange(1, len(poles), 2), _BISECTIONS)
    slope = (-2 * poles.real / np.abs(1j * frequencies[:, None] - poles) ** 2).sum(axis=1)
    return frequencies, (4 / (1 + frequencies**2) if discrete else 2) / slope


def fine_grid(poles: Array, density: int) -> Array:
    """Return `density` frequencies for each half turn of the phase, and some toward 0 and ∞."""
    steps = np.arange(1, density * len(poles))
    ends = 4.0 ** -np.arange(4, 0, -1)
    steps = np.concatenate([ends, steps, density * len(poles) - ends[::-1]])
    return _where_phase(poles, np.pi * steps / density, _BISECTIONS // 2)


def _phase(poles: Array, frequencies: Array) -> Array:
    return 2 * np.arctan((poles.imag - frequencies[:, None]) / poles.real).sum(axis=1)


def _where_phase(poles: Array, phases: Array, bisections: int) -> Array:
    sizes = np.log(np.abs(poles))
    low, width = np.full(len(phases), sizes.min() - 14), np.ptp(sizes) + 28
    for _ in range(bisections):
        width /= 2
        low += width * (_phase(poles, np.exp(low + width)) < phases)
    return np.exp(low + width / 2)
