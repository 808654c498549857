"""Square-root factors of the weights and covariances of LQR and LQG problems."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array, Sparse, as_matrix, check_dense_size, shape_text
from lmisi.errors import InputError
from lmisi.patterns.graphs import groups

# A weight may miss symmetry or definiteness by this much, as one read from a file does.
_TOLERANCE = 1e-8


def square_root(name: str, value: Any, size: int) -> Sparse:
    """Return a sparse F with FᵀF = value, which keeps the diagonal blocks of `value`.

    A scalar stands for that multiple of the identity, and a vector for a diagonal.
    """
    weight = as_matrix(name, value, sparse=True)
    if weight.shape == (1, 1) or (weight.shape == (1, size) and np.ndim(value) == 1):
        weight = sp.diags_array(np.ones(size) * weight.toarray()[0]).tocsr()
    if weight.shape != (size, size):
        raise InputError(f"{name} must be {size}×{size}, not {shape_text(weight.shape)}")
    labels = connected_components(weight, directed=False)[1]
    diagonal = np.where(np.bincount(labels)[labels] == 1, weight.diagonal(), 0)
    if diagonal.min(initial=0) < -1e-14 * abs(weight).max():
        raise InputError(f"{name} must be positive semidefinite, but has a negative diagonal entry")
    rows, columns, entries = [np.arange(size)], [np.arange(size)], [np.sqrt(diagonal.clip(0))]
    for block in (block for block in groups(labels) if block.size > 1):
        check_dense_size(f"a coupled block of {name}", (block.size, block.size))
        rows.append(np.repeat(block, block.size))
        columns.append(np.tile(block, block.size))
        entries.append(_dense_root(name, weight[block][:, block].toarray()).ravel())
    positions = np.concatenate(rows), np.concatenate(columns)
    return sp.csr_array((np.concatenate(entries), positions), shape=(size, size))


def _dense_root(name: str, weight: Array) -> Array:
    # The symmetric root would lose the small entries of a weight that spans many decades, so
    # such a weight is brought to a unit diagonal first.
    diagonal, scales = np.diag(weight), [np.ones(len(weight))]
    if diagonal.min() > 0 and diagonal.max() > 1e6 * diagonal.min():
        scales.insert(0, np.sqrt(diagonal))
    for scale in scales:
        unit = weight / np.outer(scale, scale)
        values, vectors = np.linalg.eigh((unit + unit.T) / 2)
        tolerance = _TOLERANCE * np.abs(values).max()
        symmetric = np.abs(unit - unit.T).max() <= tolerance
        if symmetric and values[0] >= -tolerance:
            values[values < 1e-15 * values[-1]] = 0
            return np.asarray((vectors * np.sqrt(values)) @ vectors.T * scale)
    fault = f"positive semidefinite, but has the eigenvalue {values[0]:.3g}"
    raise InputError(f"{name} must be {fault if symmetric else 'symmetric'}")
