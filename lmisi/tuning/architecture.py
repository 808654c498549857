"""Dynamic controllers of fixed order, restated as a static gain on a larger plant."""

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.patterns import Pattern
from lmisi.problems.problem import Problem
from lmisi.systems.plant import Plant, whole


class Architecture:
    """One local controller of `order` states per input, behind the delays, beside `base`.

    `flat` is the static problem whose gains [D, C; B, A] are these controllers.
    """

    def __init__(self, problem: Problem, order: int, base: System | None = None) -> None:
        self._base, self._dt = base, problem.plant.dt
        self._lines, reads = _delay_lines(problem)
        self._inputs, self._signals = reads.shape
        # An input that reads nothing has no use for states.
        self.owners = np.repeat(np.flatnonzero(reads.any(axis=1)), order)
        own = self.owners == np.arange(self._inputs)[:, None]
        mask = np.block([[reads, own], [reads[self.owners], own[self.owners]]])
        plants = tuple(self._extend(plant) for plant in problem.plants)
        self.flat = Problem(plants, Pattern(mask), problem.objective, problem.requirements)

    def _extend(self, plant: Plant) -> Plant:
        if self._base is not None:
            plant = _around(plant, self._base)
        lines, k = self._lines, len(self.owners)
        A = np.block([[plant.A, np.zeros((plant.n, lines.order))], [lines.B @ plant.C2, lines.A]])
        B1, B2 = (
            np.vstack([plant.B1, lines.B @ plant.D21]),
            np.vstack([plant.B2, lines.B @ plant.D22]),
        )
        C2 = np.hstack([lines.D @ plant.C2, lines.C])
        return Plant(
            A=np.pad(A, (0, k)),
            B1=np.pad(B1, ((0, k), (0, 0))),
            B2=la.block_diag(B2, np.eye(k)),
            C1=np.pad(plant.C1, ((0, 0), (0, lines.order + k))),
            C2=la.block_diag(C2, np.eye(k)),
            D11=plant.D11,
            D12=np.pad(plant.D12, ((0, 0), (0, k))),
            D21=np.pad(lines.D @ plant.D21, ((0, k), (0, 0))),
            D22=np.pad(lines.D @ plant.D22, (0, k)),
            dt=plant.dt,
        )

    def controller(self, gain: Array) -> System:
        """Return the controller, from y to u, that a gain of the flat problem stands for."""
        m, p = self._inputs, self._signals
        K = System(gain[m:, p:], gain[m:, :p], gain[:m, p:], gain[:m, :p], self._dt) @ self._lines
        return K if self._base is None else self._base + K

    def gain(self, K: System) -> Array:
        """Return the flat gain of a controller whose states are those of `owners`.

        A link that is delayed takes the coefficient that K has for it without the delay.
        """
        sources = np.argmax(_sources(self._lines), axis=1)
        gain = np.block([[K.D[:, sources], K.C], [K.B[:, sources], K.A]])
        return np.asarray(gain * np.asarray(self.flat.S, dtype=bool))

    def with_poles(self, gain: Array, poles: Array) -> Array:
        """Return the gain with its controllers' A replaced by a diagonal of poles."""
        gain = gain.copy()
        gain[self._inputs :, self._signals :] = np.diag(poles)
        return gain

    def grown(self, smaller: "Architecture", gain: Array, rest: Array) -> Array:
        """Carry a gain over from fewer states. The entries of the new ones come from `rest`."""
        m, p = self._inputs, self._signals
        rank = np.arange(len(self.owners)) - np.searchsorted(self.owners, self.owners)
        kept = np.flatnonzero(rank < np.bincount(smaller.owners, minlength=m)[self.owners])
        grown = rest.copy()
        grown[np.ix_(np.r_[:m, m + kept], np.r_[:p, p + kept])] = gain
        return grown


def _delay_lines(problem: Problem) -> tuple[System, Array]:
    """Return the system from y to its delayed copies, and which input reads which copy."""
    S, p, dt = np.asarray(problem.S, dtype=bool), problem.plant.p, problem.plant.dt
    if problem.delays is None:
        return System.gain(np.eye(p), dt), S
    delays = problem.delays
    copies = [(j, d) for j in range(p) for d in np.union1d(0, delays[S[:, j], j])]
    lengths = np.where(S, delays, 0).max(axis=0)
    first = np.cumsum(lengths) - lengths
    A = la.block_diag(*(np.eye(length, k=-1) for length in lengths))
    B, C, D = np.zeros((len(A), p)), np.zeros((len(copies), len(A))), np.zeros((len(copies), p))
    B[first[lengths > 0], np.flatnonzero(lengths)] = 1
    for row, (j, d) in enumerate(copies):
        if d:
            C[row, first[j] + d - 1] = 1
        else:
            D[row, j] = 1
    reads = np.column_stack([S[:, j] & (delays[:, j] == d) for j, d in copies])
    return System(A, B, C, D, dt), reads


def _sources(lines: System) -> Array:
    """The static gain of the delay lines: a one for each copy, at its measurement."""
    return lines.at(1).real


def _around(plant: Plant, K: System) -> Plant:
    """Return the plant as a second controller sees it, whose output is added to that of K."""
    G, nz, nw = whole(plant), plant.nz, plant.nw
    exposed = plant.replace(B1=G.B, C1=G.C, D11=G.D, D12=G.D[:, nw:], D21=G.D[nz:])
    return Plant.from_system(closed_loop(exposed, K), plant.p, plant.m)
