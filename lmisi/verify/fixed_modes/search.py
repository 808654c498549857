"""The search for fixed modes: random gains name the suspects, and a rank test confirms them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.channels import norm_or_one
from lmisi.linalg.system import System
from lmisi.patterns.graphs import groups
from lmisi.patterns.pattern import Pattern
from lmisi.systems.plant import Plant
from lmisi.verify.fixed_modes.parts import Part, parts
from lmisi.verify.fixed_modes.rank import PLAUSIBLE, deficient_near

EPS = np.finfo(float).eps
SCREENING_SECONDS = 4e-9  # times n³; an eigenvalue solve cannot be interrupted
Wanted = Callable[[Array, float], Array]


@dataclass(frozen=True)
class FixedMode:
    """`count` copies of a pole, known to within `radius`. A conjugate pair is listed once.

    `unstable` includes the boundary.
    """

    value: complex
    count: int
    radius: float
    unstable: bool

    def __str__(self) -> str:
        real = f"{self.value.real + 0.0:.6g}"
        return f"{real} ± {self.value.imag:.6g}j" if self.value.imag else real


@dataclass(frozen=True, eq=False)
class Suspect:
    """Poles of a random loop that are too close to tell apart, and that another loop shares."""

    poles: Array
    radius: float
    left: Array
    right: Array


def instability(values: Array, discrete: bool) -> Array:
    """Return how far each pole lies beyond the boundary of stability; negative inside."""
    return np.abs(values) - 1 if discrete else np.real(values)


def near_unstable(values: Array, margin: float, discrete: bool) -> Array:
    return instability(values, discrete) >= -margin


class Search:
    """Finds the fixed modes among the `wanted` poles, the least stable of each part first.

    `work` limits the rank tests, at n³ each. `complete` turns false if a suspect went untested.
    """

    def __init__(self, wanted: Wanted, work: float, budget: Budget) -> None:
        self._wanted, self._work, self._budget = wanted, work, budget
        self.complete = True

    def modes(self, plant: Plant, S: Pattern) -> Iterator[FixedMode]:
        for part in parts(plant, S):
            if self._stopped(seconds=SCREENING_SECONDS * part.G.order**3):
                return
            margin = 1e-7 * norm_or_one(part.G.A)
            if not self._wanted(np.linalg.eigvals(part.G.A), margin).any():
                continue
            loop = part.random_loop(seed=1)
            for suspect in self._suspects(part, loop):
                mean = np.array([suspect.poles.mean()])
                if self._wanted(mean, max(margin, suspect.radius)).any():
                    yield from self._confirmed(part, loop, suspect)

    def _stopped(self, seconds: float = 0) -> bool:
        if self._budget.remaining <= seconds or self._work < 0:
            self.complete = False
        return not self.complete

    def _suspects(self, part: Part, loop: System) -> list[Suspect]:
        poles, left, right = la.eig(loop.A, left=True, check_finite=False)
        if self._stopped():
            return []
        size = norm_or_one(loop.A)
        alignment = np.abs(np.sum(left.conj() * right, axis=0))
        errors = size * np.minimum(100 * EPS / np.maximum(alignment, EPS), 0.01)
        others = np.linalg.eigvals(part.random_loop(seed=2).A) if part.S.size else poles
        at = np.flatnonzero(np.abs(poles[:, None] - others).min(axis=1) <= 10 * errors)
        if not len(at):
            return []
        distances = np.abs(poles[at, None] - poles[at])
        # The first-order error of a repeated pole is far too large: its own spread says more.
        spread = np.where(np.eye(len(at), dtype=bool), np.inf, distances).min(axis=1)
        radii = np.minimum(errors[at], 4 * spread) + 100 * EPS * size
        labels = connected_components(distances <= radii[:, None] + radii, directed=False)[1]
        found = [
            Suspect(poles[at[k]], float(radii[k].max()), left[:, at[k]], right[:, at[k]])
            for k in groups(labels)
            if poles[at[k]].imag.max() >= 0
        ]
        return sorted(found, key=lambda each: -instability(each.poles.mean(), loop.discrete))

    def _confirmed(self, part: Part, loop: System, suspect: Suspect) -> Iterator[FixedMode]:
        poles = suspect.poles
        mean = complex(poles.real.mean() if poles.imag.min() <= 0 else poles.mean())
        if mode := self._test(part, loop, suspect, mean, len(poles)):
            yield mode
        elif len(poles) > 1:
            values, counts = np.unique(poles[poles.imag >= 0], return_counts=True)
            for value, count in zip(values, counts, strict=True):
                if mode := self._test(part, loop, suspect, complex(value), int(count)):
                    yield mode

    def _test(
        self, part: Part, loop: System, suspect: Suspect, point: complex, count: int
    ) -> FixedMode | None:
        """Confirm the mode on the boundary if it may lie there, and otherwise where it is."""
        discrete, reach = loop.discrete, 10 * suspect.radius
        excess = instability(np.array(point), discrete)
        if not part.S.size and excess < -reach and count == len(suspect.poles):
            return FixedMode(point, count, suspect.radius, unstable=False)
        if self._stopped():
            return None
        # The mean of a cluster is far better known than its members.
        error = reach if count == 1 else min(reach, 1e-11 * norm_or_one(loop.A))
        on_boundary = partial(_on_boundary, discrete=discrete)
        for G in _cuts(part, loop, suspect, point):
            self._work -= loop.order**3
            found = deficient_near(G, point, reach, on_boundary) if abs(excess) <= error else None
            if found is not None:
                return FixedMode(found, count, suspect.radius, unstable=True)
            # Only an exact zero can pass where the zeros of the plant alone fix the mode.
            if abs(point) <= error and deficient_near(G, 0j, 0.0) is not None:
                return FixedMode(0j, count, suspect.radius, unstable=not discrete)
            if (found := deficient_near(G, point, reach)) is not None:
                unstable = min(excess, instability(np.array(found), discrete)) > 0
                return FixedMode(found, count, suspect.radius, bool(unstable))
        return None


def _on_boundary(point: complex, discrete: bool) -> complex:
    return point / (abs(point) or 1) + (point == 0) if discrete else 1j * point.imag


def _cuts(part: Part, loop: System, suspect: Suspect, point: complex) -> Iterator[System]:
    """Yield the likeliest systems (A, B_I, C_J, D_JI) for the rank test.

    I should hold the inputs that do not move the mode, and J only measurements that do not see it.
    """
    if not part.S.size:
        yield part.G
        return
    left, right = suspect.left, suspect.right
    if len(suspect.poles) > 1:
        U, values, V = np.linalg.svd(loop.A - point * np.eye(loop.order))
        null = values <= max(10 * values[-1], 1e-12 * norm_or_one(loop.A))
        left, right = U[:, null], V[null].conj().T
    moves, sees = _shares(left.conj().T, loop.B), _shares(right.T, loop.C.T)
    order = np.argsort(-moves)
    read = np.vstack([np.zeros(len(sees), bool), np.logical_or.accumulate(part.S[order])])
    doubt = np.maximum(np.append(moves[order], 0), (read * sees).max(axis=1))
    doubt[:-1][np.all(read[1:] == read[:-1], axis=1)] = np.inf  # the next cut asks for less
    for k in np.argsort(doubt)[:3]:
        if doubt[k] <= PLAUSIBLE:
            yield part.G.select(read[k], order[k:])


def _shares(vectors: Array, B: Array) -> Array:
    """Return how much of each column of B the orthonormal rows `vectors` pick up."""
    return np.linalg.norm(vectors @ B, axis=0) / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
