"""A test of stability by random probes, whose chance of passing an unstable pencil is bounded.

Let v be a unit left eigenvector whose eigenvalue is not stable. Whatever the shift, an ADI step
multiplies vᴴW by a number of modulus 1 or more, so ‖W‖ ≥ ‖vᴴZ‖ for a sweep that starts from Z.
With r Gaussian columns ‖vᴴZ‖² is at least half a χ² variable with r degrees of freedom, so it is
below ε² with a chance of at most εʳ/Γ(r/2 + 1). That holds however slow the mode is.

Rounding leaves a defect R in the equation of a step of k blocks. That takes at most
√(2k/Re p)·‖R‖ from ‖vᴴW‖, and the test adds these amounts to ‖W‖. So a mode on the boundary
is not passed because rounding has moved it.
"""

import math

import numpy as np

from lmisi.arguments import Array, Sparse
from lmisi.linalg.adi import AdiStep, Pencil
from lmisi.linalg.shifts import Diverged, TooLong

# This is ε, to which the residual must fall.
_THRESHOLD = 0.02
# The blocks for which the residual of a non-normal loop may stand still before it has to fall.
_TRANSIENT = 600
_ROUNDING = 4 * np.finfo(float).eps


def chance_of_error(probes: int) -> float:
    """Return a bound on the chance that `dies_out` passes a pencil that is not stable."""
    return _THRESHOLD**probes / math.gamma(probes / 2 + 1)


def dies_out(pencil: Pencil, Z: Array, most: int, terms: Sparse | None = None) -> bool | None:
    """Whether the response from the Gaussian columns Z vanishes, or else grows.

    None says that it does neither within `most` blocks, or not fast enough to vanish by then.
    `terms` holds the sizes of the terms that were summed into each entry of the pencil's A and E.
    Without it rounding is not counted, which is quicker.
    """
    before, drift, blocks, start = Z, 0.0, 0, float(np.linalg.norm(Z))
    try:
        for step, V, W in pencil.sweep(Z, most):
            if terms is not None:
                drift += _drift(pencil, terms, step, before, V)
            before, blocks, left = W, blocks + len(V), np.linalg.norm(W)
            if left + drift < _THRESHOLD:
                return True
            # The residual of many lightly damped modes falls at a steady rate.
            lagging = left > start * (_THRESHOLD / start) ** ((blocks - _TRANSIENT) / most)
            if not drift < _THRESHOLD or (blocks > _TRANSIENT and lagging):
                break
    except Diverged as error:
        return None if isinstance(error, TooLong) else False
    return None


def _drift(pencil: Pencil, terms: Sparse, step: AdiStep, W: Array, V: Array) -> float:
    """Bound what the defect of one step, and the rounding in measuring it, take from ‖vᴴW‖."""
    masses = np.array([pencil.weigh(block) for block in V])
    defect = np.tensordot(step.H, masses, 1) - step.b[:, None, None] * W
    defect -= np.array([pencil.A @ block for block in V])
    sizes = np.linalg.norm(V, axis=(0, 2))
    summed = np.linalg.norm(terms @ sizes)
    weighed = summed if pencil.discrete else np.linalg.norm(abs(pencil.E) @ sizes)
    unseen = summed + 2 * abs(step.shift) * weighed
    gain = math.sqrt(2 * len(V) / step.shift.real)
    return float(gain * (np.linalg.norm(defect) + _ROUNDING * unseen))
