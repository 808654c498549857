"""Descent to stability: shift the plant until the loop is stable, descend, and shift it back."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.goals.objectives import NAMED
from lmisi.loops.closures import Closure
from lmisi.loops.differentiable import DifferentiableLoop
from lmisi.loops.scales import Scales
from lmisi.optimisers.minimax import Effort
from lmisi.optimisers.quasi_newton import InverseHessian, descend
from lmisi.optimisers.soft_maximum import softened
from lmisi.structures.structure import Parametrisation
from lmisi.systems.plant import Plant, derive
from lmisi.tuning.merit import Merit

# The homotopy ends after the first number of shifts, or after the second in a row that move the
# worst pole by less than this fraction.
_MOST_SHIFTS, _PATIENCE, _GAIN = 60, 6, 0.02
# The most steps for each shift. The optimum of a shifted plant is not needed exactly.
_STEPS = 24
# What counts as small: a shift beside the plant's typical frequency, a margin beside the shift, an
# added weight beside the plant's own, and a fall of the cost's logarithm.
_SMALL = 0.03
# A margin below this fraction of the plant's typical frequency does not count as stability.
_MARGINAL = 1e-6


class Homotopy(NamedTuple):
    """One way to stability, led by an H2 cost.

    input_weight:  the weight on u beside a unit weight on every state, or None for the plant's
                   own cost.
    short:         whether to take only two steps for each shift. That stays near the start,
                   whereas full descents lead most starts to the same point.
    """

    input_weight: float | None = None
    short: bool = False

    def run(
        self, parameters: Parametrisation, plants: Sequence[Plant], x: Array, effort: Effort
    ) -> Array | None:
        """Return a point that stabilises all the plants, or None."""
        scales, weight = parameters.scales, self.input_weight
        plants = [scales.state_weighted(P, weight) if weight else _regular(P) for P in plants]
        excess = _excess(parameters, plants, x)
        if not math.isfinite(excess):
            return None
        if x.size == 0 or (self.short and excess < 0):
            return x if excess < 0 else None
        steps = 2 if self.short else _STEPS
        shift = max(excess, 0) + max(excess / 3, _SMALL * scales.rate)
        best, stalled, stable = math.inf, 0, x if excess < 0 else None
        for _ in range(_MOST_SHIFTS):
            closures = [_shifted(plant, shift, scales) for plant in plants]
            merit = Merit(parameters, closures, NAMED["h2"], (), x)
            if effort.over or (point := softened(merit, x)) is None:
                break
            model, function = InverseHessian(x.size, steps), partial(softened, merit)
            run = descend(function, point, model, effort, _SMALL, merit.bounds)
            x = [point, *islice(run, steps)][-1].x
            excess = _excess(parameters, plants, x)
            effort.budget.report(f"stabilising: worst pole {excess:+.3g} past the boundary")
            if excess < -_SMALL * shift / 3:
                return x
            stable = x if excess < min(best, -_MARGINAL * scales.rate) else stable
            stalled = stalled + 1 if best - excess <= _GAIN * abs(excess) else 0
            if stalled >= _PATIENCE:
                break
            best = min(best, excess)
            shift = max(excess + (shift - excess) / (2 if self.short else 4), 0)
        return stable


def _regular(plant: Plant) -> Plant:
    """Return the plant with a little noise and weight on every state, so that all modes count."""
    n = plant.n
    noise, weight = (_SMALL * (la.norm(M) or 1) / math.sqrt(n) for M in (plant.B1, plant.C1))
    return derive(
        plant,
        B1=np.hstack([plant.B1, noise * np.eye(n)]),
        C1=np.vstack([plant.C1, weight * np.eye(n)]),
        D11=np.pad(plant.D11, (0, n)),
        D12=np.pad(plant.D12, ((0, n), (0, 0))),
        D21=np.pad(plant.D21, ((0, 0), (0, n))),
    )


def _excess(parameters: Parametrisation, plants: Sequence[Plant], x: Array) -> float:
    """Return how far the worst pole lies outside the stable region."""
    gain, scales = parameters.gain(x), parameters.scales
    try:
        return max(-DifferentiableLoop(plant, gain, scales).margin for plant in plants)
    except np.linalg.LinAlgError:
        return math.inf


def _shifted(plant: Plant, shift: float, scales: Scales) -> Closure:
    """Close loops whose poles are moved left by the shift, or in discrete time inwards."""
    if plant.discrete:
        plant = derive(plant, A=plant.A / (1 + shift), B2=plant.B2 / (1 + shift))
    else:
        plant = derive(plant, A=plant.A - shift * np.eye(plant.n))
    return lambda gain, memory: DifferentiableLoop(plant, gain, scales, memory)
