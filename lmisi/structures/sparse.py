"""Sparse controllers as functions of their parameters, and sums of products on their links."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array, Sparse
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.loops.closing import unstacked
from lmisi.loops.sparse import stacked_gain
from lmisi.patterns.graphs import membership

# An input's links are preconditioned in groups of at most 128, since a group's block is dense.
_LARGEST_GROUP = 128
# The numbers that are gathered from a signal at once, which fit the processor's cache.
_GATHERED = 500_000
# This share of its diagonal is added to a block, well above the rounding of single precision.
DAMPING = 1e-5

Preconditioner = Callable[[Array], Array]


class SparseGains:
    """The stacked controllers [D, C; B, A] with `order` states, free on a pattern.

    The curvature of a cost in their entries is held as `blocks`: one flat array of a small
    matrix for each of the `groups`.
    """

    bounds: Any = -np.inf, np.inf

    def __init__(self, pattern: Sparse, order: int = 0) -> None:
        self.pattern, self.order = sp.csr_array(sp.csr_array(pattern) != 0).sorted_indices(), order
        self.rows, self.columns = self.pattern.tocoo().row, self.pattern.indices

    def entries(self, x: Array) -> Array:
        """Return the entries on the pattern, row by row."""
        return x

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """Turn a gradient by the entries into one by the parameters."""
        return gradient

    def values(self, x: Array) -> tuple[float, ...]:
        """Return the named parameters at x, for a structure that has any."""
        return ()

    @property
    def full_rows(self) -> Array:
        """The inputs whose gains on all the measurements are free."""
        return np.flatnonzero(np.diff(self.pattern.indptr) == self.pattern.shape[1])

    def gain(self, x: Array) -> Sparse:
        return sp.csr_array(
            (self.entries(x), self.columns, self.pattern.indptr), self.pattern.shape
        )

    def controller(self, x: Array, dt: float) -> System:
        gain = self.gain(x).copy()
        gain.eliminate_zeros()
        return unstacked(gain, self.order, dt) if self.order else System.gain(gain, dt)

    def on_pattern(self, gain: Any) -> Array:
        """Return the entries of a dense or sparse matrix that lie on the pattern."""
        return np.ravel(gain[self.rows, self.columns]) if self.rows.size else np.zeros(0)

    def nearest(self, K: System, rate: float) -> Array:
        """Return parameters that give K, or resemble it. `rate` is the plant's typical one."""
        return self.on_pattern(sp.csr_array(K.D))

    def products(self, v: Array, y: Array) -> tuple[Array, Array]:
        """Return v·yᵀ on the links, and the blocks of y·yᵀ."""
        on_links, blocks = np.zeros(self.pattern.nnz), [np.zeros(0, y.dtype)]
        for group in self.groups:
            for links in np.array_split(group, 1 + group.size * y.shape[1] // _GATHERED):
                read = y[self.columns[links]].astype(float)
                on_links[links] = (read @ v[self.rows[links[:, 0]], :, None])[..., 0]
                blocks.append((read @ read.transpose(0, 2, 1)).ravel())
        return on_links, np.concatenate(blocks)

    def blocks_of(self, Y: Array) -> Array:
        """Return the blocks of a dense matrix over the measurements."""
        reads = (self.columns[group] for group in self.groups)
        return np.concatenate([[], *(Y[at[:, :, None], at[:, None]].ravel() for at in reads)])

    def by_input(self, weights: Array) -> Array:
        """Return each input's weight at every entry of its blocks."""
        parts = (np.repeat(weights[self.rows[g[:, 0]]], g.shape[1] ** 2) for g in self.groups)
        return np.concatenate([[], *parts])

    def curvature(self, blocks: Array) -> Sparse:
        """Return the blocks as one matrix over the entries."""
        first = [np.repeat(group, group.shape[1], axis=1).ravel() for group in self.groups]
        second = [np.tile(group, group.shape[1]).ravel() for group in self.groups]
        at = tuple(np.concatenate([np.zeros(0, int), *side]) for side in (first, second))
        return sp.csr_array((blocks, at), shape=(self.pattern.nnz,) * 2)

    def preconditioner(self, x: Array, blocks: Array, moving: Array) -> Preconditioner:
        """Return the inverse of the curvature with these blocks, on the parameters that move.

        This is the step of Anderson and Moore, "Linear optimal control" (1971), for each input.
        """
        ends = np.cumsum([group.size * group.shape[1] for group in self.groups], dtype=int)
        inverses = []
        for group, part in zip(self.groups, np.split(blocks, ends), strict=False):
            stack, at = part.reshape(*group.shape, -1).copy(), np.arange(group.shape[1])
            stack[:, at, at] = np.where(stack[:, at, at] > 0, (1 + DAMPING) * stack[:, at, at], 1)
            inverses.append(np.linalg.inv(stack))

        def solve(gradient: Array) -> Array:
            step = np.zeros_like(gradient)
            for group, inverse in zip(self.groups, inverses, strict=True):
                step[group] = (inverse @ gradient[group, None])[..., 0]
            return step

        return solve

    @cached_property
    def groups(self) -> list[Array]:
        """For each size of group, an array in which each row lists the links of one group."""
        place = np.arange(self.pattern.nnz, dtype=np.int32) - self.pattern.indptr[self.rows]
        firsts = np.flatnonzero(place % _LARGEST_GROUP == 0).astype(np.int32)
        sizes = np.diff(firsts, append=self.pattern.nnz)
        return [firsts[sizes == k, None] + np.arange(k, dtype=np.int32) for k in np.unique(sizes)]


class LocalGains(SparseGains):
    """A controller with `order` states for each input that reads anything.

    `direct` holds the links of S on which the feedthrough may differ from zero.
    """

    def __init__(self, S: Sparse, direct: Sparse, order: int) -> None:
        self._each, self._inputs = order, np.flatnonzero(np.diff(S.indptr))
        owned = membership(np.repeat(self._inputs, order), S.shape[0])
        pattern = sp.block_array([[direct, owned], [owned.T @ S, owned.T @ owned]], format="csr")
        super().__init__(pattern, owned.shape[1])

    def nearest(self, K: System, rate: float) -> Array:
        """Keep the states of K. Any other state drives its input, but reads nothing.

        That leaves the loop as it is, and is no saddle point: the numerators are linear in what
        the states read, so the first step fits them to the poles that they start with.
        """
        (m, p), each, states = K.D.shape, self._each, np.arange(self.order)
        owners, ranks = state_owners(K)
        if ranks.max(initial=0) >= each:
            raise InputError(f"start must give each input its own controller of order {each}")
        known = np.isin(owners, self._inputs)
        places = (np.searchsorted(self._inputs, owners) * each + ranks)[known]
        moved = sp.csr_array(
            (np.ones(len(places)), (places, np.flatnonzero(known))), (self.order, K.order)
        )
        rows, columns = (sp.block_diag([sp.eye_array(size), moved], "csr") for size in (m, p))
        new = np.setdiff1d(states, places)
        speeds = rate * 2.0 ** (new % each - (each - 1) / 2)
        poles = (1 - speeds) / (1 + speeds) if K.discrete else -speeds
        at = np.append(m + new, self._inputs[new // each]), np.tile(p + new, 2)
        idle = sp.csr_array((np.append(poles, np.ones(len(new))), at), self.pattern.shape)
        return self.on_pattern(sp.csr_array(rows @ stacked_gain(K) @ columns.T + idle))


def subsystems(K: System) -> Sparse:
    """Return which states of a sparse controller are joined: a row for each set of them."""
    return membership(*connected_components(sp.csr_array(K.A), directed=False)[::-1])


def joined_links(K: System) -> Sparse:
    """Return the links that have a feedthrough, or pass through a set of joined states."""
    links = sp.csr_array(K.D != 0)
    if K.order:
        joined = subsystems(K)
        links += ((K.C != 0) @ joined.T) @ (joined @ (K.B != 0))
    return links


def state_owners(K: System) -> tuple[Array, Array]:
    """Return the input that each state drives, or −1, and the state's rank among its states.

    A state that is joined to states of several inputs has a rank past any order.
    """
    if not K.order:
        return np.zeros(0, int), np.zeros(0, int)
    joined = subsystems(K)
    drives = sp.csr_array(joined.T @ (joined @ (sp.csr_array(K.C) != 0).T))
    counts = np.diff(drives.indptr)
    owners = np.where(counts > 0, np.append(drives.indices, -1)[drives.indptr[:-1]], -1)
    order, ranks = np.argsort(owners, kind="stable"), np.zeros(K.order, int)
    ranks[order] = np.arange(K.order) - np.searchsorted(owners[order], owners[order])
    return owners, np.where(counts > 1, np.iinfo(int).max, ranks * (counts > 0))
