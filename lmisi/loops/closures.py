"""The one place that picks the kind of loop on which a plant is tuned."""

from collections.abc import Callable
from typing import Any

from lmisi.arguments import Array
from lmisi.loops.delays.controller import LinkDelay
from lmisi.loops.delays.tuned import DelayLoop, ExactPlant
from lmisi.loops.differentiable import DifferentiableLoop
from lmisi.loops.measured import MeasuredResponse, MeasuredTuningLoop
from lmisi.loops.nearby import STATES_PER_SIGNAL, nearby_loop
from lmisi.loops.scales import Scales
from lmisi.systems.plant import Plant, measurement

# Closes one plant's loop around a stacked controller, given the memory of earlier iterates.
Closure = Callable[[Array, dict[Any, Any]], DifferentiableLoop]


def closure(given: Plant, plant: Plant, scales: Scales, links: tuple[LinkDelay, ...]) -> Closure:
    """Return the closure for a given plant. `plant` has its matrices, balanced and `augmented`."""
    if data := measurement(given):
        samples = MeasuredResponse(data, links)
        return lambda gain, memory: MeasuredTuningLoop(plant, gain, scales, memory, exact=samples)
    if given.dead_time or links:
        exact = ExactPlant(given, links)
        return lambda gain, memory: DelayLoop(plant, gain, scales, memory, exact=exact)
    many_states = plant.n >= STATES_PER_SIGNAL * (plant.m + plant.p)
    kind = nearby_loop if many_states else DifferentiableLoop
    return lambda gain, memory: kind(plant, gain, scales, memory)
