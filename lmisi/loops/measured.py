"""The loop around a measured plant, for the judge and for tuning.

Peaks are taken over the samples. Loop margins and plots interpolate between them.

Stability is by Nyquist's criterion.
The return difference F = det(I − L) is multiplied by one factor for each pole that lies near the
axis or beyond it, and whose place is known. That leaves a function χ that tends to a constant at
both ends, whose zeros on the right are the unstable poles of the closed loop, and whose poles there
are the measured parts' own. So its phase falls by π for each of the first, less the second.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.frequency.axis import CONSTANT, boundary, s_plane
from lmisi.linalg.mu import EXACT, BlockStructure
from lmisi.linalg.response import adjoint, response
from lmisi.linalg.stability import poles
from lmisi.loops.channel import Channel
from lmisi.loops.delays.controller import LinkDelay, exact_controller
from lmisi.loops.delays.model import Undecided
from lmisi.loops.differentiable import Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.mu import Scalings
from lmisi.loops.responses import Closed, ResponseLoop
from lmisi.loops.samples import grid_peaks
from lmisi.systems.limit import Band, Limit
from lmisi.systems.measured import MeasuredModel

# An H2 norm is refused if what lies beyond the data may add this fraction to its square.
_TAIL = 0.02
# A pole with less damping than this turns the phase too quickly for usual samples.
_SHARP = 0.3
# From one sample to the next, χ may turn by 60°. Further, and the chord between them comes as
# near to the origin as it is long. Its size may double, beyond a slope of three in each loop.
_TURN, _GROWTH, _SLOPE = math.pi / 3, math.log(2), 3
# A resonance is unresolved if a sample stands this factor above the mean of those two places
# away, and the phase turns by 120° around it. It counts from this loop gain on, which a top that
# lies fifty times higher would bring to 1. A lower limit would catch the noise floor of data.
_SPIKE, _FELT = 1.5, 0.02


class TooFewData(Undecided, InputError):
    """The data are too coarse or too narrow to decide."""


def _is_stable(model: MeasuredModel, K: Array, poles: Array) -> bool:
    """Whether a loop is stable. K is a controller's response on `model.grid`, with these poles."""
    grid, dt, (m, p) = model.grid, float(model.system.dt), K.shape[1:]
    plant, inner, inner_gain = model.on_grid
    loop = plant[:, -p:, -m:] @ K
    s, poles = 1j * grid, np.append(poles, model.known_poles)
    if dt:  # Tustin's rule takes the unit circle to the axis.
        s, poles = (
            2j / dt * np.tan(grid.clip(max=math.pi / dt) * dt / 2),
            2 / dt * (poles - 1) / (poles + 1 + 1e-15),
        )
    poles = poles[poles.real >= -_SHARP * np.abs(poles) - grid[0]]
    mirrors = -np.abs(poles) - math.sqrt(model.frequencies[0] * grid[-1])
    factors = (s[:, None] - poles) / (s[:, None] - mirrors)
    chi = inner * np.linalg.det(np.eye(p) - loop) * factors.prod(axis=1)
    steps, widths = np.log(chi[1:] / chi[:-1]), np.diff(np.log(grid))
    octave = max(1, int(np.searchsorted(grid[:-1], 2 * grid[0])))
    slope = steps[:octave].real.sum() / widths[:octave].sum()
    if not np.isfinite(steps).all() or (slope > 0.5 and grid[0] < model.frequencies[0]):
        return False  # χ vanishes at a sample or at the origin, so a pole lies on the axis.
    gains = np.linalg.eigvals(loop[-1])
    whole = dt and grid[-1] * dt >= math.pi * (1 - 1e-9)
    if not whole and (gain := np.abs(np.append(gains, inner_gain)).max()) >= 1:
        raise TooFewData(
            "the data are too narrow to decide stability: at their highest frequency, "
            f"{grid[-1]:g}, the loop gain is still {gain:.3g}. Measure higher, or lower the gain"
        )
    rough = (np.abs(steps.imag) > _TURN) | (np.abs(steps.real) > _GROWTH + _SLOPE * p * widths)
    rough[0] |= abs(slope) > 0.5 or abs(chi[0].imag) > abs(chi[0]) / 2
    spikes = _spikes(plant[:, -p:, -m:])
    bounds = np.linalg.eigvals(np.abs(plant[spikes, -p:, -m:]) @ np.abs(K[spikes]))
    if (felt := spikes[np.abs(bounds).max(axis=1) > _FELT]).size and not rough.any():
        raise TooFewData(
            "the data are too coarse to decide stability: they miss the top of a resonance near "
            f"the frequency {grid[felt[0]]:g}. Measure more finely there"
        )
    if rough.any():
        low, high = grid[np.argmax(rough) :][:2]
        if low <= model.frequencies[0]:
            raise TooFewData(
                "the data are too narrow to decide stability: the loop depends on what lies below "
                f"the frequency {model.frequencies[0]:g}. Measure lower, and check `integrators`"
            )
        raise TooFewData(
            f"the data are too coarse to decide stability: from the frequency {low:g} to {high:g}, "
            "the Nyquist curve moves too far for its distance from −1. Measure more finely there"
        )
    turn = steps.imag.sum() + math.atan(chi[0].imag / chi[0].real)
    if not whole:  # Beyond the data the loop gain is taken to stay below 1.
        sides = np.where(poles.real > 0, -1, 1)
        turn -= np.angle(1 - np.append(gains, inner_gain)).sum()
        turn += np.sum(sides * math.pi / 2 - np.angle(sides * (s[-1] - poles)))
        turn -= np.sum(math.pi / 2 - np.angle(s[-1] - mirrors))
    unstable = sum(each.unstable_poles for each in model.parts) - round(turn / math.pi)
    if unstable < 0:
        raise InputError(
            "the Nyquist curve shows that the measured plant has more unstable poles than were "
            f"given, by {-unstable} at least; say so with Measured(frd, unstable_poles=)"
        )
    return bool(unstable == 0)


def _spikes(values: Array) -> Array:
    """Return the samples beside which some entry of a response has an unresolved resonance."""
    gains, turns = np.abs(values), np.abs(np.angle(values[1:] * values[:-1].conj()))
    stands = gains[2:-2] > _SPIKE * np.sqrt(gains[:-4] * gains[4:])
    return 2 + np.flatnonzero((stands & (turns[1:-2] + turns[2:-1] > 2 * _TURN)).any(axis=(1, 2)))


def _frequencies(points: Array, dt: float) -> Array:
    return np.asarray(np.abs(np.angle(points)) / dt if dt else points.imag)


def _quadrature(model: MeasuredModel) -> tuple[Array, float]:
    """Return the trapezoidal rule for a squared H2 norm, and what it adds to its last weight.

    That stands for the rest of the axis, along which the gain is taken to fall as 1/ω.
    """
    grid, dt = model.grid, float(model.system.dt)
    rest = np.clip(math.pi / dt - grid[-1], 0, grid[-1]) if dt else grid[-1]
    edges = np.concatenate([[0], (grid[1:] + grid[:-1]) / 2, grid[-1:] + rest])
    return np.diff(edges) * (dt or 1) / math.pi, float(rest * (dt or 1) / math.pi)


@dataclass(frozen=True, eq=False)
class MeasuredLoop(VerifiedLoop):
    """A loop that is stable if `is_stable` says so. Above the data its response is NaN."""

    model: MeasuredModel

    @property
    def is_stable(self) -> bool:
        return _is_stable(self.model, self._controller(self.model.grid), poles(self.K.A))

    def _controller(self, frequencies: Array) -> Array:
        if self.K.discrete:
            return response(self.K, boundary(frequencies, self.K.dt))
        return exact_controller(self.K).at(1j * frequencies)

    def at(self, channel: Channel, points: Array) -> Array:
        wanted, grid = _frequencies(points, float(self.plant.dt)), self.model.grid
        known = wanted.clip(grid[0], grid[-1])
        values = Closed.of(self.model.at(known)[0], self._controller(known)).map(channel)
        return np.where((wanted > grid[-1] * (1 + 1e-9))[:, None, None], np.nan, values)

    def grid(self, channel: Channel) -> Array:
        return self.model.frequencies

    def direct(self, channel: Channel) -> Array:
        return np.zeros(self.response(channel, self.model.grid[-1:]).shape[1:])

    def peak(self, channel: Channel, limit: Limit = CONSTANT, band: Band | None = None) -> float:
        def ratios(frequencies: Array) -> Array:
            return np.asarray(self.gains(channel, frequencies) / limit(frequencies))

        return float(ratios(grid_peaks(ratios, self.model.within(band))).max())

    def mu(self, channel: Channel, blocks: BlockStructure) -> float:
        curve, scalings = partial(self.response, channel), Scalings(blocks)

        def bounds(frequencies: Array) -> Array:
            return scalings.solve(curve, frequencies, (32, EXACT), share=0.99)[:, 0]

        return float(bounds(grid_peaks(bounds, self.model.frequencies)).max())

    def h2(self, channel: Channel) -> float:
        grid, (weights, rest) = self.model.grid, _quadrature(self.model)
        squares = np.linalg.norm(self.response(channel, grid), axis=(1, 2)) ** 2
        if squares[-1] * rest > _TAIL * (total := squares @ weights):
            raise TooFewData(
                f"the data are too narrow for an H2 norm: at their highest frequency, "
                f"{grid[-1]:g}, the closed loop has not rolled off. Measure higher, or limit a peak"
            )
        return math.sqrt(total)


@dataclass
class MeasuredResponse:
    """The response of a measured plant, which tuning asks for mostly at the points of its grid."""

    model: MeasuredModel
    links: tuple[LinkDelay, ...]
    low: float = 0.0

    def at(self, points: Array) -> Array:
        grid, frequencies = self.model.grid, _frequencies(points, float(self.model.system.dt))
        if frequencies.shape == grid.shape and np.allclose(frequencies, grid, rtol=1e-12, atol=0):
            return self.model.on_grid[0]
        return self.model.at(frequencies)[0]


class MeasuredTuningLoop(ResponseLoop):
    """The same loop for tuning."""

    exact: MeasuredResponse
    only_on_grid = True

    @property
    def _points(self) -> Array:
        return boundary(self.exact.model.grid, float(self.plant.dt))

    @cached_property
    def margin(self) -> float:
        """The data give only its sign. A loop on which they cannot decide counts as unstable."""
        K, own = self._close(self._points).K, np.linalg.eigvals(self._K.A)
        with suppress(InputError):
            if _is_stable(self.exact.model, K, own):
                return float(self.margins().values.min())
        return -self.scales.rate

    def margins(self) -> Pieces:
        """Of the fit's poles only stable ones below the data count, as of a weak integrator."""
        values, gradient = super().margins()[:2]
        slow = (
            np.abs(s_plane(self.poles, float(self.plant.dt))[0]) < self.exact.model.frequencies[0]
        )
        kept = slow & (values > 0)
        return Pieces(np.where(kept, values, self.scales.rate), lambda w: gradient(w * kept))

    def grid(self, limit: Limit, band: Band | None) -> Array:
        return self.exact.model.within(band)

    def response(self, frequencies: Array) -> Array:
        rows = np.searchsorted((grid := self.exact.model.grid)[:-1], frequencies)
        values = self._close(self._points).map(self.channel)[rows]
        if (between := grid[rows] != frequencies).any():
            values[between] = super().response(frequencies[between])
        return np.asarray(values)

    def h2(self) -> Pieces:
        if self._low == math.inf:
            return super().h2()
        M, left, right = self.at(self._points[:, None, None])
        weighted = adjoint(M) * _quadrature(self.exact.model)[0][:, None, None]
        value = math.sqrt(max(np.einsum("kij,kji->", weighted, M).real, 1e-300))
        slope = self.chain((right @ weighted @ left).real.sum(axis=0).T / value)
        return Pieces(np.array([value]), lambda weights: weights[0] * slope, self)
