"""The least H∞ norm of a large loop, by L-BFGS on a soft maximum of its singular values.

It needs no Hessian, so on a network of 50 nodes a step takes a twentieth of the barrier's time.
"""

import numpy as np
from scipy.optimize import minimize

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.youla.program.barrier import HinfLevels
from lmisi.convex.youla.program.samples import proceed

# The powers of the squared singular values. The last ends within about 0.5% of the norm.
_POWERS = (4, 16, 64, 256)
# The true peaks join the samples after this many steps at each power.
_STEPS = 20


def soft_minimum(levels: HinfLevels, size: int, budget: Budget) -> Array:
    """Return a step whose highest level is nearly the least."""
    step = np.zeros(size)
    best = levels.survey(step, 0)[0], step

    def function(step: Array, power: float) -> tuple[float, Array]:
        proceed(budget, f"soft maximum with the power {power}")
        return levels.soft_maximum(step, power)

    for power in _POWERS:
        options = {"maxfun": _STEPS, "maxcor": _STEPS}
        step = minimize(function, step, (power,), "L-BFGS-B", jac=True, options=options).x
        top = levels.survey(step, levels.levels(step).max() * (1 - 1 / power))[0]
        best = min(best, (top, step), key=lambda each: each[0])
    return best[1]
