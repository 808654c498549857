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
from lmisi.optimisers.effort import Effort
from lmisi.optimisers.quasi_newton import InverseHessian, descend
from lmisi.optimisers.soft_maximum import softened
from lmisi.structures.structure import Parametrisation
from lmisi.systems.plant import Plant, derive
from lmisi.tuning.merit import Merit

# The homotopy ends after so many shifts in all, or so many in a row that gain under 2%.
_MOST_SHIFTS, _PATIENCE = 60, 6


class Homotopy(NamedTuple):
    """One way to stability, guided by an H2 cost.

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
        steps = 2 if self.short else 12 + min(parameters.size, 20)
        shift = max(excess, 0) + max(0.3 * excess, 0.03 * scales.rate)
        best, stalled, stable = math.inf, 0, x if excess < 0 else None
        for _ in range(_MOST_SHIFTS):
            closures = [_shifted(plant, shift, scales) for plant in plants]
            merit = Merit(parameters, closures, NAMED["h2"], (), x)
            if effort.over or (moved := _descended(merit, x, effort, steps)) is None:
                break
            x = moved
            excess = _excess(parameters, plants, x)
            effort.budget.report(f"stabilising: worst pole {excess:+.3g} past the boundary")
            if excess < -1e-2 * shift:
                return x
            stable = x if excess < min(best, -1e-6 * scales.rate) else stable
            stalled = 0 if excess < min(0.98 * best, 1.02 * best) else stalled + 1
            if stalled >= _PATIENCE:
                break
            best = min(best, excess)
            shift = max(excess + (0.5 if self.short else 0.25) * (shift - excess), 0)
        return stable


def _descended(merit: Merit, x: Array, effort: Effort, steps: int) -> Array | None:
    function = partial(softened, merit)
    if (point := function(x)) is None:
        return None
    run = descend(function, point, InverseHessian(x.size, steps), effort, 1e-2, merit.bounds)
    values = [point.value]
    for point in islice(run, steps):
        values.append(point.value)
        if len(values) > 5 and values[-6] - point.value < 1e-2:
            break
    return point.x


def _regular(plant: Plant) -> Plant:
    """Return the plant with a little noise and weight on every state, so that all modes count."""
    n = plant.n
    noise, weight = (0.03 * (la.norm(M) or 1) / math.sqrt(n) for M in (plant.B1, plant.C1))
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
