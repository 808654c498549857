"""Improper controllers in continuous time, such as an ideal PID."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.system import System
from lmisi.linalg.transfer import Polynomials, from_polynomials, trimmed
from lmisi.systems.plant import Plant


@dataclass(frozen=True, eq=False)
class Improper(System):
    """K = terms[0] + terms[1]·s + ..., where the first term is a system and the others are gains.

    The judge uses the terms. The matrices hold a filter at the frequency `cutoff` on each
    derivative, and serve where a state-space model is the point: in plots, and as a start.
    """

    terms: tuple[System, ...] = ()
    cutoff: float = 0

    @classmethod
    def of(cls, terms: list[System], cutoff: float) -> "Improper":
        K, one = terms[-1], np.eye(terms[0].D.shape[1])
        derivative = System(-cutoff * one, cutoff * one, -cutoff * one, cutoff * one)
        for term in reversed(terms[:-1]):
            K = term + K @ derivative
        return cls(K.A, K.B, K.C, K.D, 0, tuple(terms), cutoff)

    @property
    def degrees(self) -> Array:
        """The highest power of s in each row."""
        powers = [k * term.D.any(axis=1) for k, term in enumerate(self.terms)]
        return np.asarray(np.max(powers, axis=0))

    def select(self, outputs: Array | slice, inputs: Array | slice) -> "Improper":
        return self.of([term.select(outputs, inputs) for term in self.terms], self.cutoff)

    def __neg__(self) -> "Improper":
        return self.of([-term for term in self.terms], self.cutoff)


def as_improper(
    name: str, tops: Polynomials, bottoms: Polynomials, plant: Plant
) -> Improper | None:
    """Split a transfer matrix into its terms, or return None if it is proper."""
    rests: list[list[Any]] = [[None] * len(tops[0]) for _ in tops]
    quotients, rates = {}, [float(abs(plant.A).max())]
    for i, j in np.ndindex(len(tops), len(tops[0])):
        top, bottom = trimmed(f"{name}[{i}, {j}]", tops[i][j], bottoms[i][j])
        rests[i][j] = tops[i][j]
        if len(top) > len(bottom):
            quotients[i, j] = np.append(np.polydiv(top, bottom)[0][:-1], 0)
            rests[i][j] = (top - np.polymul(quotients[i, j], bottom))[-len(bottom) :]
            rates += np.abs(np.roots(top)).tolist()
    if not quotients:
        return None
    gains = np.zeros((max(map(len, quotients.values())), len(tops), len(tops[0])))
    for (i, j), quotient in quotients.items():
        gains[: len(quotient), i, j] = quotient[::-1]
    proper = from_polynomials(name, rests, bottoms, 0)[0]
    # The filter lies far beyond the plant and the zeros, so that it does not show in a plot.
    return Improper.of([proper, *map(System.gain, gains[1:])], 1e3 * (max(rates) or 1))
