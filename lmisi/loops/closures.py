"""The one place that picks the kind of loop on which a plant is tuned."""

from collections.abc import Callable
from typing import Any

from lmisi.arguments import Array
from lmisi.loops.differentiable import DifferentiableLoop
from lmisi.loops.exact_delays import ExactDelayLoop, ported
from lmisi.loops.measured import MeasuredTuningLoop
from lmisi.loops.scales import Scales
from lmisi.systems.plant import Plant, measurement

# Closes one plant's loop around a stacked controller, given the memory of earlier iterates.
Closure = Callable[[Array, dict[Any, Any]], DifferentiableLoop]


def closure(given: Plant, plant: Plant, scales: Scales) -> Closure:
    """Return the closure for a given plant. `plant` has its matrices, balanced and `augmented`."""
    if data := measurement(given):
        return lambda gain, memory: MeasuredTuningLoop(plant, gain, scales, memory, data)
    if exact := ported(given, scales.order):
        return lambda gain, memory: ExactDelayLoop(plant, gain, scales, memory, exact)
    return lambda gain, memory: DifferentiableLoop(plant, gain, scales, memory)
