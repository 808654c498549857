"""Sparse gains as functions of their parameters, and sums of products on their links."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.linalg.adi import factorise

# An input's links are preconditioned in groups of at most so many, since a group's block is dense.
_LARGEST_GROUP = 128
# The signals of so many numbers are gathered at once, which fits the processor's cache.
_GATHERED = 500_000
# This share of its diagonal is added to a block, well above the rounding of single precision.
_DAMPING = 1e-5


@dataclass(frozen=True, eq=False)
class SparseGains:
    """The gains whose entries on `pattern` are offset + basis·x, for lower ≤ x ≤ upper."""

    pattern: Sparse
    basis: Sparse
    offset: Array
    lower: Array
    upper: Array

    @classmethod
    def free(cls, S: Sparse) -> "SparseGains":
        """Return all the gains on S."""
        pattern = sp.csr_array(sp.csr_array(S) != 0).sorted_indices()
        wide = np.full(pattern.nnz, np.inf)
        return cls(pattern, sp.eye_array(wide.size, format="csr"), np.zeros(wide.size), -wide, wide)

    def without(self, inputs: Array, measurements: Array) -> "SparseGains":
        """Return the gains that are zero from the marked measurements to the marked inputs."""
        banned = inputs[self._rows] & measurements[self.pattern.indices]
        held = abs(self.basis).T @ banned > 0
        lower, upper = (
            np.where(held, self.clip(0 * held), end) for end in (self.lower, self.upper)
        )
        return replace(self, lower=lower, upper=upper)

    def gain(self, x: Array) -> Sparse:
        entries = self.offset + self.basis @ x, self.pattern.indices, self.pattern.indptr
        return sp.csr_array(entries, shape=self.pattern.shape)

    def nearest(self, K: Sparse) -> Array:
        """Return the parameters of the gain that is nearest to K, for a basis of disjoint links."""
        entries = np.ravel(
            sp.csr_array(K)[self._rows, self.pattern.indices] if self.offset.size else []
        )
        lengths = self.basis.power(2).sum(axis=0)
        return self.clip(self.basis.T @ (entries - self.offset) / np.where(lengths, lengths, 1))

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def products(self, v: Array, y: Array) -> tuple[Array, Array]:
        """Return v·yᵀ on the links, and the blocks of y·yᵀ for the links of each input."""
        on_links, blocks = np.zeros(self.pattern.nnz), [np.zeros(0)]
        for group in self._groups:
            for links in np.array_split(group, 1 + group.size * y.shape[1] // _GATHERED):
                read = y[self.pattern.indices[links]].astype(float)
                on_links[links] = (read @ v[self._rows[links[:, 0]], :, None].astype(float))[..., 0]
                blocks.append((read @ read.transpose(0, 2, 1)).ravel())
        return on_links, np.concatenate(blocks)

    def by_input(self, weights: Array) -> Array:
        """Return each input's weight at every entry of its blocks."""
        return weights[self._rows[self._pairs[0]]]

    def preconditioner(self, blocks: Array, moving: Array) -> Callable[[Array], Array]:
        """Return the inverse of the curvature with these blocks, on the parameters that move.

        This is the step of Anderson and Moore, "Linear optimal control" (1971), for each input.
        """
        # The parameters that many links share come last, which keeps the factors sparse.
        index = np.flatnonzero(moving)
        index = index[np.argsort(np.diff(self.basis.tocsc().indptr)[index] > 1, kind="stable")]
        basis = self.basis[:, index]
        curvature = sp.csr_array((blocks, self._pairs), shape=(self.pattern.nnz,) * 2)
        curvature = basis.T @ curvature @ basis
        diagonal = curvature.diagonal()
        floor = np.where(diagonal > 0, _DAMPING * diagonal, 1)
        factors = factorise(curvature + sp.diags_array(floor))

        def solve(gradient: Array) -> Array:
            step = np.zeros_like(gradient)
            step[index] = factors.solve(gradient[index])
            return step

        return solve

    @cached_property
    def _rows(self) -> Array:
        return self.pattern.tocoo().row

    @cached_property
    def _groups(self) -> list[Array]:
        """For each size of group, an array in which each row lists the links of one group."""
        place = np.arange(self.pattern.nnz, dtype=np.int32) - self.pattern.indptr[self._rows]
        firsts = np.flatnonzero(place % _LARGEST_GROUP == 0).astype(np.int32)
        sizes = np.diff(firsts, append=self.pattern.nnz)
        return [firsts[sizes == k, None] + np.arange(k, dtype=np.int32) for k in np.unique(sizes)]

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """The two links that each entry of the blocks belongs to."""
        groups = self._groups or [np.zeros((0, 1), int)]
        first = [np.repeat(group, group.shape[1], axis=1).ravel() for group in groups]
        second = [np.tile(group, group.shape[1]).ravel() for group in groups]
        return np.concatenate(first), np.concatenate(second)
