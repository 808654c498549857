"""A state-space realisation of blocks on links, which is linear in their coefficients.

The links of one input share the states of the poles that they have in common. That matters most
for integrators: a spare one would be a pole at 0 that no loop can move.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from lmisi.arguments import Array, Sparse
from lmisi.structures.blocks.fractions import Polynomial
from lmisi.structures.blocks.link import Expansion, Link
from lmisi.systems.dead_time import FIRST_ORDER, delay

# The place of the constant 1 among the coefficients.
_ONE = 0


class Realisation:
    """The map from tuned values to the stacked controller [D, C; B, A].

    Each input has a tree of sections, in observer form, whose root gives u. A link feeds every
    section on one path from the root. Where there are more inputs than measurements to integrate,
    the tree belongs to the measurement instead, and is transposed.

    `typical` are values at which no two poles meet by chance. `delays` holds the time of each
    late link, for which a Padé approximation of the order `pade` stands, or its number of steps.
    """

    def __init__(
        self,
        links: Sequence[Link],
        shape: tuple[int, int],
        typical: Sequence[float],
        dt: float,
        delays: dict[tuple[int, int], float],
        pade: int = FIRST_ORDER,
    ) -> None:
        self._shape, self._dt, self._pade, self.order = shape, dt, pade, 0
        self._entries: list[tuple[int, int, int, float]] = []
        self._starts: dict[Any, int] = {}  # The first state of each section and of each delay.
        self._places: dict[tuple[Expansion, tuple[int, ...]], tuple[int, list[int]]] = {}
        self._count = 1
        known: dict[Any, Expansion] = {}
        for link in links:
            if link.block not in known:
                name = f"controller: the block on link ({link.i}, {link.j})"
                known[link.block] = Expansion(name, link, typical, dt)
        live = [(link, known[link.block]) for link in links if not known[link.block].is_zero]
        unstable = {(e.i, e.j) for e, each in live if not all(map(self._is_stable, each.sections))}
        by_measurement = _by_measurement(unstable, shape)
        trees = [(1, e.j) if (e.i, e.j) in by_measurement else (0, e.i) for e, _ in live]
        uses: Counter[Any] = Counter()
        common: dict[Any, set[Polynomial]] = {}  # What all unstable links of a tree have.
        for tree, (link, each) in zip(trees, live, strict=True):
            keys = set(map(_key, each.sections))
            uses.update((tree, key) for key in keys)
            if (link.i, link.j) in unstable:
                common[tree] = common.get(tree, keys) & keys
        for tree, (link, each) in zip(trees, live, strict=True):
            # Only the sections nearest the root are shared, and unstable ones must be.
            ranks = [
                (key not in common.get(tree, ()) and self._is_stable(key), -uses[tree, key], key)
                for key in map(_key, each.sections)
            ]
            order = tuple(sorted(range(len(ranks)), key=ranks.__getitem__))
            self._add(link, each, order, bool(tree[0]), delays.get((link.i, link.j), 0))
        self.shape = shape[0] + self.order, shape[1] + self.order
        rows, columns, places, weights = np.array(self._entries).reshape(-1, 4).T
        # The places in the flattened gain that any value can fill, in their order.
        self.positions, at = np.unique((rows * self.shape[1] + columns).astype(int), False, True)
        where = at, places.astype(int)
        self._matrix = sp.csr_array((weights, where), (len(self.positions), self._count))
        self._transpose = self._matrix.T.tocsr()

    def _is_stable(self, section: Polynomial) -> bool:
        roots = np.roots(section)
        margins = 1 - np.abs(1 + roots) if self._dt else -roots.real
        return bool(np.all(margins > 1e-9 * np.abs(roots)))

    def _put(self, flip: bool, to: int, source: int, place: int, weight: float = 1.0) -> None:
        """Add a path between two nodes: a state k, or the input or measurement k as ~k."""
        to, source = (source, to) if flip else (to, source)
        row, column = (
            k + n if k >= 0 else ~k for k, n in zip((to, source), self._shape, strict=True)
        )
        self._entries.append((row, column, place, weight))

    def _add(
        self, link: Link, block: Expansion, order: tuple[int, ...], flip: bool, late: float
    ) -> None:
        degree = sum(len(section) - 1 for section in block.sections)
        if (block, order) not in self._places:
            self._places[block, order] = self._count, link.unknowns
            self._count += 1 + 2 * degree
        first = self._places[block, order][0]
        root, port = (link.j, link.i) if flip else (link.i, link.j)
        nodes, path = [~root], (flip, root)
        for section in (block.sections[k] for k in order):
            path, size = (*path, _key(section)), len(section) - 1  # type: ignore[assignment]
            start = self._starts.setdefault(path, self.order)
            for state in range(start, start + size):
                if state == self.order:
                    self.order += 1
                    self._put(flip, nodes[-1], state, _ONE)
                    self._put(flip, state, start, first + degree + len(nodes), -1.0)
                    self._put(flip, state, state, _ONE, float(bool(self._dt)))
                nodes.append(state)
        for source, weight in self._sources(flip, port, late):
            for place, node in enumerate(nodes, first):
                self._put(flip, node, source, place, weight)

    def _sources(self, flip: bool, port: int, late: float) -> list[tuple[int, float]]:
        """Return the nodes and weights whose sum is a signal after its delay."""
        if not late:
            return [(~port, 1.0)]
        line = delay(late, self._pade, self._dt)
        start = self._starts.setdefault(("delay", late, flip, port), self.order)
        nodes = [~port, *range(start, start + line.order)]
        if start == self.order:
            self.order += line.order
            for (k, source), weight in np.ndenumerate(np.hstack([line.B, line.A])):
                self._put(flip, start + k, nodes[source], _ONE, weight)
        return list(zip(nodes, np.append(line.D, line.C).tolist(), strict=True))

    def entries(self, values: Sequence[float]) -> Array:
        """Return the entries of the gain at its `positions`."""
        coefficients = [1.0]
        for block, order in self._places:
            coefficients += block.coefficients(values, order)
        return np.asarray(self._matrix @ np.array(coefficients))

    def gain(self, values: Sequence[float]) -> Array:
        gain = np.zeros(self.shape)
        gain.flat[self.positions] = self.entries(values)
        return gain

    def pull_back(self, gradient: Array) -> Array:
        """Turn a gradient with respect to the gain into one with respect to the coefficients."""
        return np.asarray(self._transpose @ gradient.ravel()[self.positions])

    def changes(self, values: Sequence[float], steps: Array) -> Array:
        """Return the change of the coefficients for a small step of each value.

        It is found by a complex step (Squire and Trapp, 1998), which loses nothing to rounding.
        """
        changes = np.zeros((self._count, len(values)))
        for first, k, change in self._changes(values, steps):
            changes[first : first + len(change), k] = change
        return changes

    def sparse_changes(self, values: Sequence[float], steps: Array) -> Sparse:
        """Return the change of the `entries` for those steps."""
        found = self._changes(values, steps)
        listed = [(row, k, x) for first, k, change in found for row, x in enumerate(change, first)]
        rows, columns, changes = np.reshape(listed, (-1, 3)).T
        at = rows.astype(int), columns.astype(int)
        return self._matrix @ sp.csr_array((changes, at), (self._count, len(values)))

    def _changes(self, values: Sequence[float], steps: Array) -> Iterator[tuple[int, int, Array]]:
        moved = list[Any](values)
        for (block, order), (first, unknowns) in self._places.items():
            for k in unknowns:
                moved[k] = complex(values[k], steps[k])
                yield first, k, np.imag(block.coefficients(moved, order))
                moved[k] = values[k]


def _key(section: Polynomial) -> tuple[float, ...]:
    return tuple(float(f"{coefficient:.11e}") for coefficient in section)


def _by_measurement(links: set[tuple[int, int]], shape: tuple[int, int]) -> set[tuple[int, int]]:
    """Return the links whose tree belongs to their measurement, so that the trees are fewest.

    The trees are a least vertex cover, which is as large as the generic rank (König's theorem).
    """
    at = np.array(list(links), np.int32).reshape(-1, 2).T
    graph = sp.csr_array((np.ones(len(links)), tuple(at)), shape)
    partners = maximum_bipartite_matching(graph, perm_type="column")
    spare = partners < 0
    while (grown := ~spare & (spare @ graph > 0)[partners]).any():
        spare |= grown
    return {(i, j) for i, j in links if spare[i]}
