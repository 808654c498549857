"""Measured frequency responses, and the model of a plant that holds some."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_count, as_matrix
from lmisi.errors import InputError
from lmisi.linalg.fitting import fitted
from lmisi.linalg.response import response
from lmisi.linalg.stability import poles
from lmisi.linalg.system import System
from lmisi.systems.convert import shared_timebase, timebase_of
from lmisi.systems.dead_time import MAX_ORDER, DeadTime
from lmisi.systems.limit import Band
from lmisi.systems.sampling import tustin

# Fewer samples cannot show both an asymptote and a crossover.
_FEWEST = 10
# Below the data, stability is followed for eight decades, which closed-loop poles must lie within.
_BELOW = np.geomspace(1e-8, 1, 48, endpoint=False)


@dataclass(frozen=True, eq=False)
class Measured:
    """A frequency response that is known only by its samples, as a control.FrequencyResponseData.

    Nyquist's criterion needs the number of its `unstable_poles`, and of its `integrators`.
    """

    frd: Any
    unstable_poles: int = 0
    integrators: int = 0

    def __post_init__(self) -> None:
        if not hasattr(self.frd, "frdata"):
            raise InputError(f"Measured takes a control.frd, not a {type(self.frd).__name__}")
        for key in ("unstable_poles", "integrators"):
            object.__setattr__(self, key, as_count(f"Measured's {key}", getattr(self, key)))


def as_measured(value: Any) -> Measured | None:
    """Return a Measured or a bare control.frd as a Measured, and None for anything else."""
    if isinstance(value, Measured):
        return value
    return Measured(value) if hasattr(value, "frdata") else None


@dataclass(frozen=True, eq=False)
class Samples:
    """A checked response. `real` and `imag` have a row of entries for each rising frequency."""

    frequencies: Array
    real: Array
    imag: Array
    unstable_poles: int
    integrators: int
    fit: System

    @classmethod
    def of(cls, name: str, given: Measured, dt: float, delays: Any = 0) -> "Samples":
        """Check a user's data, and multiply each entry by its dead time."""
        shared_timebase(name, timebase_of(name, given.frd), dt)
        frequencies, values = _checked(name, given.frd, dt)
        values = values * np.exp(-1j * frequencies[:, None, None] * delays * (dt or 1))
        _asymptote(name, frequencies, values, given.integrators)
        inner = frequencies * dt < 3  # Tustin's rule takes the Nyquist frequency to infinity.
        axis = np.tan(frequencies * dt / 2) * 2 / dt if dt else frequencies
        fit = fitted(axis[inner], values[inner], given.unstable_poles)
        rows, counts = values.reshape(len(values), -1), (given.unstable_poles, given.integrators)
        return cls(frequencies, rows.real, rows.imag, *counts, tustin(fit, dt) if dt else fit)

    @cached_property
    def _values(self) -> Array:
        return (self.real + 1j * self.imag).reshape(-1, *self.fit.D.shape)

    @cached_property
    def _logs(self) -> Array:
        entries = self.real + 1j * self.imag
        return np.asarray(np.log(abs(entries) + 1e-300) + 1j * np.unwrap(np.angle(entries), axis=0))

    @property
    def has_asymptote(self) -> bool:
        """Whether two terms give the determinant at low frequency, as they do unless a part with
        several inputs and outputs has a double integrator."""
        order = _asymptote("", self.frequencies, self._values, self.integrators)[0]
        return order < 2 or min(self.fit.D.shape) == 1

    def at(self, frequencies: Array) -> Array:
        """Interpolate gain and phase as in a Bode plot. Below the data, follow their asymptote."""
        wanted, known = np.log(frequencies), np.log(self.frequencies)
        values = np.exp([np.interp(wanted, known, each) for each in self._logs.T])
        values = values.T.reshape(-1, *self.fit.D.shape)
        if (below := frequencies < self.frequencies[0]).any():
            order, first, second = _asymptote("", self.frequencies, self._values, self.integrators)
            s = 1j * frequencies[below, None, None] / self.frequencies[0]
            values[below] = (first + second * s) / s**order
        return np.asarray(values)


def _checked(name: str, frd: Any, dt: float) -> tuple[Array, Array]:
    """Return the positive frequencies in rising order, and the response at each."""
    frequencies = as_matrix(f"{name}'s frequencies", frd.omega)[0]
    if not np.isfinite(values := np.moveaxis(np.array(frd.frdata, complex), -1, 0)).all():
        bad = frequencies[~np.isfinite(values).all(axis=(1, 2))][0]
        raise InputError(f"{name} is NaN or infinite at the frequency {bad:g}; leave that one out")
    rising, first, counts = np.unique(frequencies, return_index=True, return_counts=True)
    if len(rising[rising > 0]) < _FEWEST or rising[0] < 0 or not values[first][rising > 0][0].any():
        raise InputError(
            f"{name} needs a non-zero response at {_FEWEST} or more positive frequencies"
        )
    if counts.max() > 1:
        twice = rising[counts.argmax()]
        raise InputError(f"{name} has the frequency {twice:g} twice; take the mean")
    if rising[-1] * dt > math.pi * (1 + 1e-9):
        raise InputError(
            f"{name} has data at {rising[-1]:g}, above the Nyquist frequency {math.pi / dt:g}"
        )
    return rising[rising > 0], values[first][rising > 0]


def _asymptote(
    name: str, frequencies: Array, values: Array, integrators: int
) -> tuple[int, Array, Array]:
    """Return k, R and Q for which the response tends to (R + Q·s)/sᵏ. The data begin at s = j."""
    octave = max(2, int(np.searchsorted(frequencies, 2 * frequencies[0])))
    gains = np.linalg.norm(values[:octave], axis=(1, 2))
    slope = np.polyfit(np.log(frequencies[:octave]), np.log(gains + 1e-300), 1)[0]
    order = round(-slope)
    scaled = values[0] * 1j**order
    U, sizes, Vh = np.linalg.svd(scaled.real, full_matrices=False)
    rank = integrators // order if order > 0 else len(sizes)
    first = (U * sizes)[:, :rank] @ Vh[:rank]
    # Half of the response is a phase of 30°.
    if (order > 0) != (integrators > 0) or np.linalg.norm(scaled - first) > gains[0] / 2:
        raise InputError(
            f"{name} is too narrow: at its lowest frequency, {frequencies[0]:g}, its gain has a "
            f"slope of {slope:.1f}, and it has not reached the asymptote of a plant with "
            f"{integrators} integrators. Measure lower, or say Measured(frd, integrators=)"
        )
    return order, first, scaled.imag


@dataclass(frozen=True, eq=False)
class MeasuredModel(DeadTime):
    """The model of a plant with measured `parts`, whose ports come before those of any delays.

    The plant's own matrices hold the parts' fits.
    """

    parts: tuple[Samples, ...] = ()

    def __post_init__(self) -> None:
        if len(self.frequencies) < _FEWEST:
            raise InputError(
                f"the measured parts must share a range of {_FEWEST} or more frequencies"
            )

    @cached_property
    def frequencies(self) -> Array:
        """The frequencies of the samples, over the range that all parts cover."""
        ends = np.array([each.frequencies[[0, -1]] for each in self.parts])
        every = np.unique(np.concatenate([each.frequencies for each in self.parts]))
        return every[(every >= ends[:, 0].max()) & (every <= ends[:, 1].min())]

    def within(self, band: Band | None) -> Array:
        """Return the frequencies of the samples in a band, and its ends if there are any."""
        (low, high), every = band or (0, math.inf), self.frequencies
        inside = every[(every >= low * (1 - 1e-9)) & (every <= high * (1 + 1e-9))]
        ends = np.clip([low, high], every[0], every[-1])
        apart = ~np.isclose(ends[:, None], inside, rtol=1e-8, atol=0).any(axis=1)
        return np.union1d(inside, ends[apart]) if inside.size else inside

    @cached_property
    def grid(self) -> Array:
        """The frequencies of the samples, after some below them that follow the asymptotes."""
        known = all(each.has_asymptote for each in self.parts)
        return np.append(self.frequencies[0] * _BELOW if known else [], self.frequencies)

    @cached_property
    def known_poles(self) -> Array:
        """The poles of the rational core, and the integrators of the measured parts."""
        integrators = sum(each.integrators for each in self.parts)
        return np.append(poles(self.system.A), [float(self.system.discrete)] * integrators)

    @cached_property
    def on_grid(self) -> tuple[Array, Array, Array]:
        """The response, and for loops within the plant det(I − L) and the last eigenvalues of L."""
        values, inner = self.at(self.grid)
        return values, np.linalg.det(np.eye(inner.shape[1]) - inner), np.linalg.eigvals(inner[-1])

    def at(self, frequencies: Array) -> tuple[Array, Array]:
        """Return the response from [w; u] to [z; y], and the loop gain L around the ports."""
        dt, blocks = self.system.dt, [each.at(frequencies) for each in self.parts]
        blocks += [np.exp(-1j * time * frequencies)[:, None, None] for time in self.times]
        v, q = np.cumsum([(0, 0), *(each.shape[1:] for each in blocks)], axis=0).T
        ports = np.zeros((len(frequencies), v[-1], q[-1]), complex)
        for k, block in enumerate(blocks):
            ports[:, v[k] : v[k + 1], q[k] : q[k + 1]] = block
        core = response(self.system, np.exp(1j * frequencies * dt) if dt else 1j * frequencies)
        own, into = core[:, :, : -v[-1]], core[:, :, -v[-1] :] @ ports
        inner = into[:, -q[-1] :]
        closed = own + into @ np.linalg.solve(np.eye(q[-1]) - inner, own[:, -q[-1] :])
        return closed[:, : -q[-1]], inner

    def fits(self, outputs: int, inputs: int) -> bool:
        as_count("the Padé order", self.order, least=1, most=MAX_ORDER)
        return bool(self.parts) and self.at(self.grid)[0].shape[1:] == (outputs, inputs)

    def port_models(self) -> list[System]:
        return [each.fit for each in self.parts] + super().port_models()
