"""A matrix above Y·X⁻¹·Yᵀ from many small inequalities, where X is block diagonal."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array
from lmisi.convex.lmi.affine import Affine, runs
from lmisi.convex.lmi.program import SDP
from lmisi.convex.static.task import square_positions

_LEAST_GROUP = 8  # Smaller groups of inputs would cost more cones than they save unknowns.


def effort(program: SDP, X: Affine, Y: Affine, inputs: Array, *, diagonal_only: bool) -> Affine:
    """Require X ≻ 0, and return a matrix above Y·X⁻¹·Yᵀ, or one with a diagonal above its.

    That product is a sum over the blocks of X, each with only the inputs that read the block.
    Where only the diagonal counts, those inputs are split further into groups, since the slack
    matrix of a group grows with the square of its size.
    """
    x, y, m = X.entries, Y.entries, Y.shape[0]
    links = sp.csr_array((np.ones(len(x.row)), (x.row, x.column)), shape=X.shape)
    block_of = connected_components(links, directed=False)[1].astype(np.intp)
    sizes = np.bincount(block_of)
    pairs, pair_of = np.unique(block_of[y.column] * m + y.row, return_inverse=True)
    block, input_of = np.divmod(pairs, m)

    most = np.maximum(2 * sizes, _LEAST_GROUP) if diagonal_only else np.full(len(sizes), m)
    groups = np.maximum(-(-np.bincount(block, minlength=len(sizes)) // most), 1)
    group_of = (np.cumsum(groups) - groups)[block] + _rank_within(block) // most[block]
    copies, starts = _copy_blocks(X, block_of, np.repeat(np.arange(len(sizes)), groups))

    column = starts[group_of[pair_of]] + _rank_within(block_of)[y.column]
    spread = Affine.of((len(pairs), copies.shape[0]), replace(y, row=pair_of, column=column), "Y")
    Z = program.symmetric("Z", inputs[input_of], *square_positions(np.bincount(group_of)))
    blocks = [(0, 0, Z), (0, 1, spread), (1, 1, copies)]
    program.require("control effort", blocks, separable=True)
    z = Z.entries
    return Affine.of((m, m), replace(z, row=input_of[z.row], column=input_of[z.column]))


def _copy_blocks(X: Affine, block_of: Array, wanted: Array) -> tuple[Affine, Array]:
    """Return the wanted blocks of X along one diagonal, and where each starts."""
    x = X.entries[np.argsort(block_of[X.entries.row], kind="stable")]
    counts = np.bincount(block_of[x.row], minlength=block_of.max() + 1)
    copy, position = runs((np.cumsum(counts) - counts)[wanted], counts[wanted])
    sizes, rank, x = np.bincount(block_of)[wanted], _rank_within(block_of), x[position]
    starts, order = np.cumsum(sizes) - sizes, int(sizes.sum())
    entries = replace(x, row=starts[copy] + rank[x.row], column=starts[copy] + rank[x.column])
    return Affine.of((order, order), entries, "X"), starts


def _rank_within(labels: Array) -> Array:
    """Number the elements of each label 0, 1, ..., in their order."""
    order = np.argsort(labels, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return rank
