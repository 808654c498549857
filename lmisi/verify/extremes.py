"""How far a controller's gain and its loop's poles lie from the plant's own scales.

A cost that hardly weighs u, or a sensor without noise, has its optimum at an infinite gain. Such a
design passes verification and still cannot be built.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmisi.linalg.stability import decay_rates, poles
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.loops.scales import balanced_states, scales_of
from lmisi.systems.plant import Plant

# A gain or a speed is extreme at this multiple of the plant's own.
EXTREME = 300
# A closed-loop mode is extremely slow at this fraction of the plant's slowest.
_SLOW = 1e-4
# A pole this much slower than the fastest is an integrator but for rounding.
_INTEGRATOR = 1e-13


class Extremes(NamedTuple):
    """The largest gain of K, the speed of the loop's fastest pole and the decay of its slowest.

    Each `relative` figure is in units of the plant's own. Rates are per sample in discrete time.
    """

    gain: float
    relative_gain: float
    fastest: float
    relative_fastest: float
    slowest: float
    relative_slowest: float

    @property
    def size(self) -> float:
        """The larger of the relative gain and the relative bandwidth."""
        return max(self.relative_gain, self.relative_fastest)


def extremes(plant: Plant, K: System) -> Extremes:
    """Measure a stabilising controller of a dense plant."""
    scales, discrete = scales_of([balanced_states(plant)]), plant.discrete
    own, closed = poles(plant.A), poles(closed_loop(plant, K).A)
    speeds = np.abs(own - discrete)
    top = max(speeds.max(), scales.rate)
    # Integral action is no high gain, so K is sampled from the plant's typical frequency up.
    frequencies = np.geomspace(
        scales.rate, np.pi if discrete else max(np.abs(closed).max(), top), 8
    )
    points = np.exp(1j * frequencies) if discrete else 1j * frequencies
    # The points lie a little off the boundary, on which a controller may have poles.
    gains = np.abs([K.at(point + 0.1 * (point if discrete else abs(point))) for point in points])
    fastest = 0.0 if discrete else float(np.abs(closed).max())
    slowest = float(decay_rates(closed, discrete).min())
    rates = decay_rates(own, discrete)
    least = np.append(speeds, rates)
    least = least[least > _INTEGRATOR * top].min(initial=scales.rate)
    relative_gain = (gains / scales.gain).max() * scales.rate / top
    return Extremes(gains.max(), relative_gain, fastest, fastest / top, slowest, slowest / least)


def warnings(plant: Plant, K: System, remedies: tuple[str, str]) -> Iterator[str]:
    """Yield a sentence for each extreme, with what would limit it."""
    found = extremes(plant, K)
    if found.relative_gain > EXTREME:
        yield (
            f"The controller's gain reaches {found.gain:.2g}, which is extreme for this plant. "
            f"To limit it, {remedies[0]}."
        )
    if found.relative_fastest > EXTREME:
        yield (
            f"The loop's fastest pole, at {found.fastest:.2g}, is {found.relative_fastest:.2g} "
            f"times as fast as the plant. To limit it, {remedies[1]}."
        )
    if found.relative_slowest < _SLOW:
        yield (
            f"The loop's slowest mode decays at a rate of {found.slowest / (plant.dt or 1):.2g}, "
            "which is extreme for this plant. To speed it up, add a DecayRate."
        )
