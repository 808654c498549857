"""How far a closed loop is inside each requirement."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmisi.arguments import Array, dense
from lmisi.goals import (
    Damping,
    DecayRate,
    GainBound,
    NormBound,
    PoleRadius,
    Requirement,
)
from lmisi.linalg.stability import poles
from lmisi.linalg.system import System
from lmisi.loops.closing import loop_cost

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Margin:
    """A requirement, and the value that the controller reaches on the worst plant."""

    requirement: Requirement
    value: float

    @property
    def slack(self) -> float:
        """The room that is left, as a fraction of the limit; negative where it is broken."""
        match self.requirement:
            case DecayRate(alpha=least) | Damping(zeta=least):
                return self.value / least - 1 if least else math.inf
            case PoleRadius(r=most) | NormBound(limit=most) | GainBound(limit=most):
                return 1 - self.value / most

    @property
    def met(self) -> bool:
        return self.slack >= -TOLERANCE

    def __str__(self) -> str:
        room = f", margin {max(self.slack, 0):.2%}" if self.met and self.slack < math.inf else ""
        return f"{self.requirement}: reached {self.value:.6g}{room}"


def measure(requirement: Requirement, loops: list[System], K: Any) -> Margin:
    """Measure a requirement on stable closed loops."""
    margins = (Margin(requirement, _value(requirement, loop, K)) for loop in loops)
    return min(margins, key=lambda margin: (margin.slack, margin.value))


def _value(requirement: Requirement, loop: System, K: Any) -> float:
    match requirement:
        case GainBound():
            return float(np.linalg.norm(dense(K), 2))
        case NormBound():
            return loop_cost(loop.select(requirement.rows, requirement.columns), requirement.norm)
        case PoleRadius():
            return float(np.abs(poles(loop.A)).max())
        case DecayRate():
            return float(-_equivalent_poles(loop).real.max(initial=-math.inf))
        case Damping():
            s = _equivalent_poles(loop)
            return float((-s.real / np.abs(s)).min(initial=1))


def _equivalent_poles(loop: System) -> Array:
    """The poles in the s-plane. One at z = 0 meets every such requirement, and is left out."""
    values = poles(loop.A)
    return np.log(values[values != 0]) / float(loop.dt) if loop.discrete else values
