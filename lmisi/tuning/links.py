"""What each link is worth, by a quadratic model of the cost around a locally optimal controller.

The model is the preconditioner's, row by row: changing row i of the stacked gain by δ costs
δᵀ·(R_ii·Y)·δ / 2. It knows that a measurement's work can pass to others that are correlated with
it. The estimates only rank the links: every result is then refined and verified.
"""

import heapq
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.linalg.system import System
from lmisi.loops.closing import dense_system
from lmisi.loops.sparse import posed_for, stacked_gain
from lmisi.patterns.graphs import groups
from lmisi.patterns.pattern import Pattern
from lmisi.problems.links import Network
from lmisi.problems.problem import Candidate, Problem
from lmisi.structures.blocks.coordinates import Coordinates
from lmisi.structures.sparse import DAMPING, SparseGains, state_owners
from lmisi.tuning.descent import Descent
from lmisi.tuning.sparse.merit import CostTerm, Merit

# The probes of a sparse plant's model, and the share of the energy that their sweeps leave out.
_PROBES, _CUT = 32, 1e-5


class Move(NamedTuple):
    """A link, its worth for its price, and the entries `at` its receiver once it is dropped."""

    worth: float
    link: int
    at: Array
    entries: Array


class Quadratic(NamedTuple):
    """The entries of the stacked gain, their gradient, and the curvature among any of them."""

    gains: SparseGains
    entries: Array
    gradient: Array
    curvature: Callable[[Array], Array]


class LinkModel:
    """The model over the entries that `allowed` gives each input and its controller's states."""

    def __init__(
        self, problem: Problem, found: Candidate, allowed: Pattern, network: Network
    ) -> None:
        self._network, self._chosen, self._dt = network, network.links(problem.S), problem.plant.dt
        model = _by_probes if problem.plant.sparse else _by_gramians
        self._model, owners = model(problem, found, allowed)
        gains, (m, p) = self._model.gains, allowed.shape
        inputs = np.append(np.arange(m), owners)[gains.rows]
        read = gains.columns < p  # The other entries join a controller's own states.
        self._links = np.where(read, network.of(inputs, gains.columns * read), -1)
        self._missing = read & (problem.S.tocsr()[inputs, gains.columns * read] == 0)
        self._receivers = groups(network.rows[inputs])

    def removals(self, kept: Array) -> Iterator[Move]:
        """Yield the links by rising worth, each given the loss of those before it."""
        entries, idle = self._model.entries, np.zeros(0, int)
        spare = np.setdiff1d(self._chosen, np.append(kept, self._links[entries != 0]))
        yield from (Move(0, link, idle, idle) for link in spare)

        def moves(at: Array) -> Iterator[Move]:
            inverse, links = np.linalg.inv(self._curvature(at)), self._links[at]
            yield from self._greedy(
                at, entries[at], inverse, (links >= 0) & ~np.isin(links, kept), 1
            )

        yield from _merged(
            moves(at[entries[at] != 0]) for at in self._receivers if entries[at].any()
        )

    def additions(self, alone: bool = False) -> Iterator[Move]:
        """Yield the missing links by falling worth: each `alone`, or given those before it."""

        def moves(at: Array) -> Iterator[Move]:
            H, new, old = self._curvature(at), self._missing[at], self._model.entries[at] != 0
            explained = np.linalg.solve(H[np.ix_(old, old)], H[np.ix_(old, new)])
            rest = H[np.ix_(new, new)] - H[np.ix_(new, old)] @ explained
            at, slopes = at[new], self._model.gradient[at[new]]
            if alone:
                live, worths = self._worths(self._links[at], slopes, rest)
                yield from (Move(-worths[k], live[k], at, slopes) for k in np.argsort(-worths))
            else:
                yield from self._greedy(at, slopes, rest, np.ones(len(at), bool), -1)

        return _merged(moves(at) for at in self._receivers if self._missing[at].any())

    def controller(self, removed: list[Move]) -> System:
        """Return the controller in which the entries that remain make up for the lost ones."""
        entries = self._model.entries.copy()
        for move in removed:
            entries[move.at] = move.entries
        return self._model.gains.controller(entries, self._dt)

    def _curvature(self, at: Array) -> Array:
        H = self._model.curvature(at)
        return np.asarray(H + np.diag(np.where(np.diag(H) > 0, DAMPING * np.diag(H), 1)))

    def _worths(self, links: Array, v: Array, M: Array) -> tuple[Array, Array]:
        """Return each of the links g, and v_gᵀ·(M_gg)⁻¹·v_g over its price.

        For the gains and the inverse curvature that is the loss when the link goes (Hassibi and
        Stork, 1993). For the gradient and the curvature it is the gain when it comes.
        """
        live, number = np.unique(links, return_inverse=True)
        if len(live) == len(links):
            shares = v**2 / np.diag(M)
        else:
            shares = v * np.linalg.solve(M * (number == number[:, None]), v)
        return live, np.bincount(number, shares) / self._network.prices(live)

    def _greedy(self, at: Array, v: Array, M: Array, free: Array, sign: int) -> Iterator[Move]:
        """Eliminate the `free` links one after another: first the least worth times `sign`."""
        links = self._links[at]
        while free.any():
            live, worths = self._worths(links[free], v[free], M[np.ix_(free, free)])
            gone = links == live[best := np.argmin(sign * worths)]
            passed_on = np.linalg.solve(M[np.ix_(gone, gone)], M[gone]).T
            v, M, free = v - passed_on @ v[gone], M - passed_on @ M[gone], free & ~gone
            v[gone], M[gone] = 0, 0
            yield Move(sign * worths[best], live[best], at, v)


def _merged(sequences: Any) -> Iterator[Move]:
    """The model is separate for each receiver, so their own orders merge into the greedy one."""
    return iter(heapq.merge(*sequences, key=lambda move: move.worth))


def _gains(K: System, allowed: Pattern) -> tuple[SparseGains, Array]:
    """Return the entries that the links may fill, and the input of each state of K."""
    owners, S = state_owners(K)[0], allowed.tocsr()
    used = np.flatnonzero(owners >= 0)
    owned = sp.csr_array((np.ones(len(used)), (owners[used], used)), (S.shape[0], K.order))
    pattern = sp.block_array([[S, owned], [owned.T @ S, owned.T @ owned]], format="csr")
    return SparseGains(pattern + abs(stacked_gain(K)), K.order), owners


def _by_gramians(problem: Problem, found: Candidate, allowed: Pattern) -> tuple[Quadratic, Array]:
    descent = Descent(problem, 0)
    parameters = descent.parameters
    x = (
        cast(Coordinates, parameters).point(found.values)
        if found.values
        else descent.nearest(found.K)
    )
    gradient, loop = descent.merit(x).sensitivity(x)
    (R, Y), K = loop.curvature(damping=0), dense_system(descent.controller(x))
    gains, owners = _gains(K, allowed)
    units = gains.on_pattern(parameters.scales.gain)

    def curvature(at: Array) -> Array:
        rows, columns = gains.rows[at], gains.columns[at]
        H = np.where(rows == rows[:, None], R[rows, rows] * Y[np.ix_(columns, columns)], 0)
        return np.asarray(H / np.outer(units[at], units[at]))

    entries, slopes = gains.on_pattern(stacked_gain(K)), gains.on_pattern(np.nan_to_num(gradient))
    return Quadratic(gains, entries, slopes, curvature), owners


def _by_probes(problem: Problem, found: Candidate, allowed: Pattern) -> tuple[Quadratic, Array]:
    (gains, owners), gain = _gains(found.K, allowed), stacked_gain(found.K)
    term, entries = CostTerm([posed_for(P, gain) for P in problem.plants]), gains.on_pattern(gain)
    sample = Merit([term], gains, Budget()).redrawn(
        entries, _PROBES, np.random.default_rng(0), _CUT
    )
    H = gains.curvature(sample.blocks)
    return Quadratic(gains, entries, sample.gradient, lambda at: H[at][:, at].toarray()), owners
