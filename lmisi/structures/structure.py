"""The interface that every kind of controller has, and the check of its pattern."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse, shape_text
from lmisi.errors import InputError
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.loops.scales import Scales
from lmisi.patterns.pattern import Pattern, as_pattern
from lmisi.structures.sparse import SparseGains, joined_links
from lmisi.systems.names import in_order, signal_labels
from lmisi.systems.plant import Plant

# A dynamic controller's forbidden entries may be this large, against its largest entry.
LEAKAGE = 1e-8
_FREQUENCIES = 16
MAX_STATES = 2000
MOST_LINKS = MAX_STATES**2  # of a full pattern: state feedback on the largest dense plant


class DirectGains(NamedTuple):
    """The values of K(∞) that keep every H2 norm finite.

    They are `base`, plus anything on the entries `free`, plus multiples of the matrices `tied`.
    """

    base: Array
    free: Array
    tied: Array

    @property
    def only_base(self) -> bool:
        return not self.free.any() and len(self.tied) == 0


class Parametrisation(ABC):
    """A smooth map from `size` numbers of order one to controllers of `scales.order` states.

    `bounds` are the least and the greatest x, if there are any.
    """

    size: int
    scales: Scales
    bounds: Any = None

    @abstractmethod
    def gain(self, x: Array) -> Array:
        """Return the stacked controller [D, C; B, A] at x, in the user's units."""

    @abstractmethod
    def nearest(self, K: System, random: np.random.Generator) -> Array:
        """Return an x whose controller is K, or resembles it."""

    def values(self, x: Array) -> tuple[float, ...]:
        """Return the named parameters at x, for a structure that has any."""
        return ()

    def random(self, spread: float, random: np.random.Generator) -> Array:
        """Return a random x that moves the poles by about `spread` times their size."""
        return spread * random.normal(size=self.size)

    def jacobian(self, x: Array) -> Array:
        """Return the derivative of the gain for each entry of x; by default numerically."""
        steps = 1e-6 * np.eye(self.size)
        return np.array([self.gain(x + step) - self.gain(x - step) for step in steps]) / 2e-6

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """Turn a gradient with respect to the gain into one with respect to x."""
        return np.tensordot(self.jacobian(x), gradient, 2)

    def preconditioner(self, x: Array, R: Array, Y: Array) -> Callable[[Array], Array]:
        """Return the map from gradients to steps in the metric ΔK ↦ R·ΔK·Y on the scaled gain."""
        J = self.jacobian(x) / self.scales.gain
        inverse = la.pinvh(np.tensordot(R @ J @ Y, J, ((1, 2), (1, 2))))
        return lambda gradient: inverse @ gradient


@dataclass(frozen=True, eq=False)
class Structure(ABC):
    """A set of controllers on the pattern S. It is a frozen dataclass, saved by its fields."""

    S: Any
    dynamic: ClassVar[bool] = True
    most_states: ClassVar[float] = MAX_STATES  # of a plant with dense matrices
    # What a user can do against an extreme gain, and against an extremely fast pole.
    remedies: ClassVar[tuple[str, str]] = (
        "add a weight on u in z, or a NormBound on such a row",
        'add a PoleRadius, or with dead time a LoopBound on "KS"',
    )

    def resolved(self, plants: Sequence[Plant]) -> Self:
        """Return the structure with its fields checked against the plants, or raise InputError."""
        shape = plants[0].m, plants[0].p
        if self.S is None and shape[0] * shape[1] > MOST_LINKS:
            raise InputError(
                f"S is None, which asks for a full {shape_text(shape)} gain; that is too large, "
                f"past the limit of {MOST_LINKS:,} entries, so give a sparse pattern S"
            )
        S = Pattern(np.ones(shape, bool)) if self.S is None else as_pattern("S", self.S, shape)
        u, y = (signal_labels(self.S, side) for side in ("output", "input"))
        if u or y:  # S is a pandas table.
            S = Pattern(in_order("S", System.gain(S.tocsr()), u, y, plants[0].names).D)
        return replace(self, S=S)

    @abstractmethod
    def parametrised(self, plant: Plant, scales: Scales, direct: DirectGains) -> Parametrisation:
        """Return the parameters that tuning may change."""

    def fixed_at(self, values: tuple[float, ...]) -> Self:
        """Return the structure with these values for its named parameters, as a result keeps it."""
        return self

    def with_delays(self, K: System) -> System:
        """Return K with the states marked that only approximate the delays of its links."""
        return K

    def sparse_form(self) -> "Structure":
        """Return the same request for a plant with sparse matrices."""
        return self

    def sparse_gains(self, direct: Sparse, dt: float) -> SparseGains:
        """Return the parameters on a sparse plant, with feedthrough only on the links `direct`."""
        return SparseGains(direct)

    def violation(self, K: System) -> str | None:
        """Say how a controller is not of this kind, or return None. The judge relies on this."""
        return self.forbidden_link(K)

    def forbidden_link(self, K: System) -> str | None:
        """Name an entry of K that the pattern does not allow, if there is one."""
        if K.D.shape != self.S.shape:
            return "the controller has the wrong size"
        exact = K.order == 0 or sp.issparse(K.A)
        used = joined_links(K) if exact else sp.csr_array(used_links(K, self.S))
        rows, columns = (used > self.S.tocsr().astype(bool)).nonzero()
        if rows.size:
            return f"the controller is not zero off S, at entry ({rows[0]}, {columns[0]})"
        return None

    def describe(self, K: System) -> str:
        """Say in a few words how large a controller is."""
        return counted(K.order, "state")

    def details(self, plant: Plant) -> Iterator[str]:
        """Yield the report's lines on the named parameters."""
        return iter(())

    def tuned(self, plant: Plant) -> Any:
        """Return the named parameters of a result, by link, or None if there are none."""
        return None


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def driven_states(A: Array, B: Array) -> Array:
    """Return which states each column of B reaches, through entries that are not exactly zero."""
    graph, reached = sp.csr_array(A != 0).astype(float), B != 0
    while not np.array_equal(grown := reached | (graph @ reached > 0), reached):
        reached = grown
    return np.asarray(reached)


def used_links(K: System, S: Pattern) -> Array:
    """Return the entries of K that are not zero: by its paths, or if those leave S, its gains."""
    paths = (K.D != 0) | (np.abs(K.C) @ driven_states(K.A, K.B) > 0)
    if not (paths & ~np.asarray(S, dtype=bool)).any():
        return np.asarray(paths)
    gains = sampled_gains(K)
    largest = gains.max(axis=(1, 2))
    # Where the whole response rolls off or vanishes, rounding is all that is left of it.
    allowed = LEAKAGE * np.maximum(largest, 1e-4 * np.median(largest))
    return np.asarray(np.any(gains > allowed[:, None, None], axis=0))


def sampled_gains(K: System) -> Array:
    """Return |K| across its time scales, just off the boundary, where its poles may lie."""
    if K.order == 0:
        return np.abs([K.D])
    K = balanced(K)
    poles = np.linalg.eigvals(K.A)
    speeds = np.abs(poles - 1) / 2 if K.discrete else np.abs(poles)
    fastest = max(float(speeds.max()), 1.0 if K.discrete else 0.0) or 1.0
    frequencies = np.geomspace(max(speeds.min(), 1e-7 * fastest) / 3, 3 * fastest, _FREQUENCIES)
    points = np.exp(2j * np.arctan(frequencies)) if K.discrete else 1j * frequencies
    points = points + 1e-3 * (np.abs(points - 1) * points if K.discrete else frequencies)
    return np.abs([K.D, *(K.at(point) for point in points)])
