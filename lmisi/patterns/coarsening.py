"""Choices of T < S that trade links for larger Lyapunov blocks.

Equal columns of T share a block, so two blocks merge when both give up the readers that they do
not have in common.
"""

from collections.abc import Iterator
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.patterns.graphs import common_readers, equal_rows, membership
from lmisi.patterns.pattern import Pattern, as_pattern, nonzeros

# Each candidate costs its caller a convex solve.
MAX_CANDIDATES = 16
# With no more blocks than this, a single merge is a large enough change to be worth a solve.
FEW_BLOCKS = 8
# A round looks at this many pairs for each block, so that its time is linear in the blocks.
PAIRS_TRIED = 20


def coarser_patterns(S: Any, weights: Any = None) -> Iterator[Pattern]:
    """Yield up to 16 distinct T < S with fewer blocks than S, the most promising first.

    `weights` gives the importance of each link. No input loses all of its links.
    """
    S = as_pattern("S", S)
    if not S.nnz:
        return
    weight = _link_weight(S, weights)
    owners = np.ravel(weight.argmax(axis=0))
    families = [_single_merges(S, weight), _merge_rounds(S, weight, None)]
    if weights is not None:
        nodes = common_readers(S, np.where(weight.sum(axis=0) > 0, owners, S.shape[0]))
        families.insert(1, chain([nodes], _merge_rounds(nodes, weight, owners)))
    seen, active, blocks = {S}, _active_inputs(S), equal_rows(S.T).max()
    for T in chain.from_iterable(zip_longest(*families)):
        if T is None or T in seen or _active_inputs(T) < active or equal_rows(T.T).max() >= blocks:
            continue
        seen.add(T)
        yield T
        if len(seen) > MAX_CANDIDATES:
            return


def _link_weight(S: Pattern, weights: Any) -> Sparse:
    """Return a weight for each link of S. None is quite zero, so that none drops out."""
    links = S.tocsr().astype(float)
    if weights is None:
        return links
    weight = sp.csr_array(links.multiply(abs(weights)))
    return weight / (weight.max() or 1.0) + 1e-9 * links


def _active_inputs(T: Pattern) -> int:
    return int(np.count_nonzero(np.diff(T.tocsr().indptr)))


def _ranked_pairs(T: Pattern, labels: Array, weight: Sparse, owners: Array | None) -> Array:
    """List the pairs of blocks with a common reader, by the weight that merging them loses.

    With `owners`, only the merges in which every column keeps its owner: these group the nodes of
    a communication graph into cliques.
    """
    member = membership(labels, labels.max() + 1).astype(float)
    readers = nonzeros(T.tocsr() @ member.T).tocsr().astype(float)
    held = weight.multiply(T.tocsr()) @ member.T
    kept = sp.csr_array(held.T @ readers)
    both = sp.triu(kept + kept.T, k=1).tocoo()
    a, b = both.row, both.col
    order = np.argsort(kept.diagonal()[a] + kept.diagonal()[b] - both.data, kind="stable")
    pairs = np.column_stack([a, b])[order]
    if owners is None or not len(pairs):
        return pairs
    needed = sp.csr_array(member @ membership(owners, T.shape[0]).T @ readers)
    sizes, (a, b) = np.bincount(labels), pairs.T
    return pairs[(np.ravel(needed[a, b]) == sizes[a]) & (np.ravel(needed[b, a]) == sizes[b])]


def _single_merges(S: Pattern, weight: Sparse) -> Iterator[Pattern]:
    labels = equal_rows(S.T)
    if labels.max() < FEW_BLOCKS:
        for a, b in islice(_ranked_pairs(S, labels, weight, None), FEW_BLOCKS):
            yield common_readers(S, np.where(labels == b, a, labels))


def _merge_rounds(T: Pattern, weight: Sparse, owners: Array | None) -> Iterator[Pattern]:
    """Merge the cheapest disjoint pairs among two thirds of the blocks, round after round."""
    for _ in range(MAX_CANDIDATES):
        labels = equal_rows(T.T)
        count = labels.max() + 1
        target, taken = np.arange(count), set[int]()
        for a, b in _ranked_pairs(T, labels, weight, owners)[: PAIRS_TRIED * count].tolist():
            if a not in taken and b not in taken and len(taken) < max(2, 2 * count // 3):
                target[b] = a
                taken |= {a, b}
        if not taken:
            return
        T = common_readers(T, target[labels])
        yield T
