"""Random loops with delays at the edge of stability, and an oracle that knows their formulas.

The oracle never sees a state-space model and counts nothing. It runs Newton's method on the
characteristic function itself, from every dip of that function along the axis and from a grid
over the plane, and it reads peaks from a sweep that follows every turn of the delays.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, minimize

KINDS = ("lag", "resonant", "unstable", "integrating", "feedthrough", "links")


@dataclass(frozen=True)
class Loop:
    """G[i, j] = tops/bottoms after `times`, under gain·(Kp + Ki/s) after `links`. 1×1 or 2×2.

    With `shared`, the entries of a column have one delay between them.
    """

    kind: str
    tops: list
    bottoms: list
    times: np.ndarray
    Kp: np.ndarray
    Ki: np.ndarray
    links: np.ndarray
    shared: bool = False
    gain: float = 1.0

    def open_loop(self, s: np.ndarray) -> np.ndarray:
        """Return GK as a 2×2 array of arrays, padded with zeros."""
        G, K = np.zeros((2, 2, 2, len(s)), complex)
        for i, j in np.ndindex(self.times.shape):
            fraction = np.polyval(self.tops[i][j], s) / np.polyval(self.bottoms[i][j], s)
            G[i, j] = fraction * np.exp(-s * self.times[i, j])
            if self.Kp[i, j]:
                K[i, j] = (self.Kp[i, j] + self.Ki[i, j] / s) * np.exp(-s * self.links[i, j])
        return self.gain * (G[:, :1] * K[0] + G[:, 1:] * K[1])

    def characteristic(self, s: np.ndarray) -> np.ndarray:
        """Return det(I + GK), with the open loop's poles multiplied out."""
        (a, b), (c, d) = self.open_loop(s)
        own = [np.polyval(bottom, s) for row in self.bottoms for bottom in row]
        return ((1 + a) * (1 + d) - b * c) * np.prod(own, 0) * s ** int(self.Ki.any(axis=1).sum())

    @cached_property
    def roots(self) -> np.ndarray:
        return np.concatenate([np.roots(bottom) for row in self.bottoms for bottom in row])

    @property
    def longest(self) -> float:
        return float(len(self.times) * (self.times.max() + self.links.max()))

    def grid(self, reach: float = 1) -> np.ndarray:
        """Return frequencies that follow the delays and the resonances."""
        fastest = max(np.abs(self.roots).max() * 3, 12 / self.longest) * reach
        sharp = self.roots[self.roots.imag > 0]
        around = sharp.imag[:, None] - sharp.real[:, None] * np.sinh(np.linspace(-5, 5, 100))
        steps = np.arange(1, fastest * self.longest * 1.5) / (1.5 * self.longest)
        sweep = np.geomspace(1e-4 * min(1, 1 / self.longest), fastest, 500)
        return np.unique(np.concatenate([sweep, steps, around[around > 0]]))

    def at_infinity(self, phases: np.ndarray, line: float = 0) -> np.ndarray:
        """Return GK at high frequency, for each array of phases of the delays."""
        pairs = [zip(*rows, strict=True) for rows in zip(self.tops, self.bottoms, strict=True)]
        D = np.array([[t[0] / b[0] * (len(t) == len(b)) for t, b in row] for row in pairs])
        phases = phases[..., :1, :] if self.shared else phases
        return self.gain * (D * np.exp(1j * phases - line * self.times)) @ self.Kp

    def chain_radius(self, line: float = 0) -> float:
        """Return the largest spectral radius of GK at high frequency, under any phases."""
        size = len(self.times)
        if not self.shared:
            return float(
                np.abs(np.linalg.eigvals(abs(self.at_infinity(0 * self.times, line)))).max()
            )
        phases = np.linspace(0, math.pi, 721)[:, None, None] * np.eye(size)[-1:].repeat(size, 0)
        return float(np.abs(np.linalg.eigvals(self.at_infinity(phases, line))).max())

    def critical_gains(self) -> np.ndarray:
        """Return the least factors on the gain that put a pole on the axis."""

        def eigenvalues(frequencies: np.ndarray) -> np.ndarray:
            (a, b), (c, d) = self.open_loop(1j * frequencies)
            root = np.sqrt((a - d) ** 2 + 4 * b * c)
            return a[None] if len(self.times) == 1 else np.array([a + d + root, a + d - root]) / 2

        grid = self.grid()
        values = eigenvalues(grid)
        signs, sizes = values.imag.prod(axis=0) > 0, np.abs(values).max(axis=0)
        at = np.flatnonzero(signs[1:] != signs[:-1])
        at = at[np.argsort(-sizes[at])[:400]]
        low, high = grid[at], grid[at + 1]
        for _ in range(24):
            same = (eigenvalues(middle := (low + high) / 2).imag.prod(axis=0) > 0) == signs[at]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        values = eigenvalues(np.append(low, 1e-12)).ravel()
        values = -values.real[np.abs(values.imag) < 1e-4 * np.abs(values.real)]
        values = np.append(values, self.chain_radius())
        return np.sort(1 / values[(values > 1e-9) & (values < 1e8)])[:3]

    def poles(self, reach: float = 1) -> np.ndarray:
        grid = self.grid(reach)
        (a, b), (c, d) = self.open_loop(1j * grid)
        sizes = np.abs((1 + a) * (1 + d) - b * c)
        dips = 1 + np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]))
        dips = dips[np.argsort(sizes[dips])[: int(1500 * reach)]]
        radii = np.geomspace(
            100 * grid[0], 10 * max(1 / self.longest, 0.2), 16 if reach == 1 else 99
        )
        plane = radii[:, None] * np.exp(1j * np.array([0.01, 0.7, 1.2, 1.6, 3.1]))
        s = np.concatenate([1j * grid[dips], plane.ravel(), self.roots * 1.001 + 1e-5j])
        found = []
        for _ in range(40):
            h = 1e-7 * np.minimum(np.abs(s), 10 / self.longest)
            here, beside = self.characteristic(np.append(s, s + h)).reshape(2, -1)
            step = here * h / (beside - here)
            s = s - step / np.maximum(1, np.abs(step) * self.longest)
            done = np.abs(step) < 1e-9 * np.minimum(np.abs(s), 100 / self.longest)
            found.append(s[done])
            if not (s := s[~done & np.isfinite(s)]).size:
                break
        return np.concatenate(found)

    def abscissa(self, poles: np.ndarray) -> float:
        """Return the real part of the rightmost pole, or of the chains of poles."""
        if not (radius := self.chain_radius()):
            return float(poles.real.max())
        ends = math.log(radius) / np.array([1.01 * self.times.max(), 0.99 * self.times.min()])
        if abs(radius - 1) > 1e-12 and ends.max() > poles.real.max(initial=-math.inf):
            ends = ends.clip(-20 / self.times.max(), 20 / self.times.min())
            if np.prod([self.chain_radius(end) - 1 for end in ends]) < 0:
                line = brentq(lambda x: self.chain_radius(x) - 1, *ends, xtol=1e-14)
                return float(poles.real.max(initial=line))
        return float(poles.real.max(initial=-math.inf))

    def sensitivity(self, frequencies: np.ndarray) -> np.ndarray:
        (a, b), (c, d) = self.open_loop(1j * frequencies.ravel())
        det = np.abs((1 + a) * (1 + d) - b * c)
        squares = np.sum(np.abs([1 + a, b, c, 1 + d]) ** 2, axis=0)
        largest = np.sqrt((squares + np.sqrt(np.abs(squares**2 - 4 * det**2))) / 2)
        return (1 / det if len(self.times) == 1 else largest / det).reshape(frequencies.shape)

    def peak(self, poles: np.ndarray, reach: float = 1) -> float:
        """Return the peak of the sensitivity, with any phases of the delays at high frequency."""
        nearest = poles[np.argsort(-poles.real)[: int(300 * reach)]]
        grid = self.grid(reach)
        best = np.argsort(-self.sensitivity(grid))[:20]
        centres = np.append(np.abs(nearest.imag), grid[best]) + 1e-14
        widths = np.append(np.abs(nearest.real), np.gradient(grid)[best])
        for _ in range(8):
            trials = np.abs(centres[:, None] + widths[:, None] * np.linspace(-1, 1, 7))
            values = np.nan_to_num(self.sensitivity(trials))
            centres, widths = trials[np.arange(len(trials)), values.argmax(axis=1)], widths / 3

        def far(phases: np.ndarray) -> np.ndarray:
            L = self.at_infinity(phases.reshape(*phases.shape[:-1], *self.times.shape))
            return np.linalg.svd(np.eye(len(self.times)) + L, compute_uv=False)[..., -1]

        if not self.chain_radius():
            return float(values.max())
        trials = np.random.default_rng(0).uniform(0, 2 * math.pi, (500, self.times.size))
        starts = trials[np.argsort(far(trials))[: 2 if reach == 1 else 10]]
        least = min(minimize(lambda x: np.log(far(x)), x).fun for x in starts)
        return float(max(values.max(), math.exp(-least)))


def edge_loop(seed: int) -> Loop:
    """Return a loop whose gain is 0.01% to 1% above or below one at which it loses stability."""
    random = np.random.default_rng(seed)
    while True:
        loop = _drawn(KINDS[seed % len(KINDS)], 1 + seed // len(KINDS) % 2, random)
        offset = random.choice([-1, 1]) * 10 ** random.uniform(-4, -2)
        gains = loop.critical_gains()
        # An unstable plant has an edge on either side of its stable gains.
        edges = gains[: 2 if loop.kind == "unstable" else 1]
        if len(edges):
            k = random.integers(len(edges))
            inward = 1 if loop.kind == "unstable" and k == 0 else -1
            inside = replace(loop, gain=edges[k] * (1 + inward * abs(offset)))
            if inside.abscissa(inside.poles()) < 0:
                return replace(loop, gain=edges[k] * (1 + offset))


def _drawn(kind: str, size: int, random: np.random.Generator) -> Loop:
    """Draw entries with lags of about 1. An unstable plant cannot stand a longer delay."""
    delay = 10 ** random.uniform(-3, -0.3 if kind == "unstable" else 3)
    shape, coupled = (size, size), random.random() < 0.5
    tops, bottoms = [[[] for _ in range(size)] for _ in range(size)], np.zeros(shape).tolist()
    for i, j in np.ndindex(shape):
        gain = random.uniform(0.5, 2) if i == j else random.uniform(-0.7, 0.7)
        top, bottom = np.array([gain]), np.array([10 ** random.uniform(-0.3, 0.3), 1])
        if kind == "unstable" and i == j == 0:
            bottom[1] = -1
        elif kind == "integrating" and i == j:
            bottom = np.append(bottom, 0)
        elif kind == "feedthrough":
            top = gain * np.array([bottom[0] * 10 ** random.uniform(-1, 0.5), 1])
        elif kind in ("resonant", "links") and random.random() < 1.2 / size:
            frequency = 10 ** random.uniform(-0.5, 2 if delay < 10 else 0.5)
            damping = 10 ** random.uniform(-3, -1)
            mode = np.array([1, 2 * damping * frequency, frequency**2])
            share = damping * frequency**2 * 10 ** random.uniform(-1, 1) * random.choice([-1, 1])
            top, bottom = np.polyadd(gain * mode, share * bottom), np.polymul(bottom, mode)
        tops[i][j], bottoms[i][j] = top, bottom
    times, links = delay * 10 ** random.uniform(-0.5, 0, (2, *shape))
    Kp = np.diag(random.uniform(0.5, 1, size)) + coupled * random.uniform(-0.3, 0.3, shape)
    if shared := kind == "feedthrough" and coupled:
        times = np.tile(times[0], (size, 1))
    integral = kind not in ("unstable", "integrating") and random.random() < 0.5
    Ki = np.diag(np.diag(Kp)) * integral * random.uniform(0.05, 0.5) / max(delay, 1)
    times = times * (kind != "links" or random.random() < 0.5)
    return Loop(kind, tops, bottoms, times, Kp, Ki, links * (kind == "links"), shared)
