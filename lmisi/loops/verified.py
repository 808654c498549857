"""The judge's verdict on stability, and the kind of loop that it measures from then on."""

import math
from contextlib import suppress

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.stability import decay_rates, is_stable, poles
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.closing import IllPosedLoop, closed_loop, stable_loop
from lmisi.loops.delays.judged import DelayedLoop, has_delays
from lmisi.loops.delays.model import Undecided
from lmisi.loops.improper import ImproperDelayedLoop, ImproperRationalLoop, ProperForm
from lmisi.loops.loop import RationalLoop, VerifiedLoop
from lmisi.loops.measured import MeasuredLoop
from lmisi.systems.improper import Improper
from lmisi.systems.plant import Plant, measurement, require_model


def verified_loop(plant: Plant, K: System) -> VerifiedLoop | None:
    """Return the loop, or None unless it is well posed and internally stable.

    Where that cannot be decided, SolverFailure is raised.
    """
    if data := measurement(plant):
        if isinstance(K, Improper):
            require_model("an improper controller", plant, advice="; give it a filter Tf > 0")
        return measured if (measured := MeasuredLoop(plant, K, data)).is_stable else None
    with suppress(IllPosedLoop):
        if delayed := delayed_loop(plant, K):
            return delayed if delayed.spectrum.is_stable else None
        if isinstance(K, Improper):
            loop = _improper_loop(plant, K)
            return loop if is_stable(loop.system.A, False) else None
        if (system := stable_loop(plant, K)) is not None:
            return RationalLoop(plant, K, system)
    return None


def delayed_loop(plant: Plant, K: System) -> DelayedLoop | None:
    """Return the loop, stable or not, if the plant or the links have delays."""
    kind = ImproperDelayedLoop if isinstance(K, Improper) else DelayedLoop
    return kind(plant, K) if has_delays(plant, K) and not measurement(plant) else None


def known_poles(plant: Plant, K: System) -> Array:
    """Return the poles of any loop. With delays they are those in a band, and the rightmost."""
    if measurement(plant):
        return np.zeros(0, complex)
    with suppress(IllPosedLoop):
        if delayed := delayed_loop(plant, K):
            with suppress(Undecided):  # The proofs may find more poles.
                _ = delayed.spectrum.is_stable and delayed.poles
            return delayed.spectrum.listed
        if isinstance(K, Improper):
            return _improper_loop(plant, K).poles
        return poles(closed_loop(plant, K).A)
    return np.zeros(0, complex)


def growth_rate(plant: Plant, K: System) -> float:
    """Return how fast the worst mode grows, for a search. With delays its sign is proven."""
    if measurement(plant):  # Data give nothing but that sign.
        return -1.0 if verified_loop(plant, K) else math.inf
    if delayed := delayed_loop(plant, K):
        spectrum = delayed.spectrum
        return spectrum.estimate if spectrum.is_stable or spectrum.estimate > 0 else math.inf
    values = known_poles(plant, K)
    return float(-decay_rates(values, plant.discrete).min()) if values.size else math.inf


def _improper_loop(plant: Plant, K: System) -> RationalLoop:
    return ImproperRationalLoop(plant, K, ProperForm.of(plant, K).closed(Channel())[0].system)
