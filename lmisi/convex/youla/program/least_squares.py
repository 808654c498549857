"""The least sum of squares of the sampled closed loop, over the feasible set."""

import numpy as np
import scipy.linalg as la
from scipy.linalg import lapack

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.youla.program.feasible import ColumnSpace, FeasibleSet, onto, slices
from lmisi.convex.youla.program.samples import LoopSamples, proceed
from lmisi.linalg.response import adjoint, real_rows

# Operation counts below which the orthogonal method is as quick, and still affordable.
_QUICK, _AFFORDABLE = 1e7, 6e9
# The normal equations lose too many digits beyond this condition number.
_NORMAL_CONDITION = 1e9
# A direction is rounding if it is this weak, or needs a step this long.
_NOISE, _LONGEST = 1e-13, 1e7
# The normal equations cannot back off, which matters only above this.
_SLIGHT = 1e-8


def least_squares(
    samples: LoopSamples, feasible: FeasibleSet, budget: Budget, back_off: float
) -> Array:
    """Return the best coefficients, or far smaller ones that add `back_off` to the squared cost."""
    start = feasible.coefficients(feasible.nearest(np.zeros(feasible.size)))
    freedom = feasible.size - len(feasible.normals)
    if freedom == 0:
        return start
    # The orthogonal method factors the Jacobian at each frequency, and then all its triangles.
    rows = min(samples.core_size, len(samples) * len(start))
    work = 16 * samples.core_size * len(start) * rows / len(samples) + 2 * rows * freedom**2
    if work > (_AFFORDABLE if back_off > _SLIGHT else _QUICK):
        found = _by_normal_equations(samples, feasible, budget, insist=work > _AFFORDABLE)
        if found is not None:
            return found
    return _by_svd(samples, start, feasible.directions(), back_off, budget)


def _by_svd(
    samples: LoopSamples, start: Array, directions: Array, back_off: float, budget: Budget
) -> Array:
    triangle = samples.triangle(directions, samples.closed_loop(start), budget)
    left, sizes, right = np.linalg.svd(triangle[:, :-1], full_matrices=False)
    slope = left.T @ triangle[:, -1]
    # A direction that needs an immense step gains only from the rounding in the equations.
    real = (sizes > _NOISE * sizes[0]) & (
        np.abs(slope) < _LONGEST * (1 + np.linalg.norm(start)) * sizes
    )
    sizes, right, slope = sizes[real], right[real], slope[real]
    if not real.any():
        return start
    best = start - directions @ (right.T @ (slope / sizes))
    allowed = back_off * np.sum(np.abs(samples.closed_loop(best)) ** 2)
    # The largest ridge that costs no more than allowed: singular problems then get moderate gains.
    ridges = (sizes[0] * np.logspace(0, -15, 46)[:, None]) ** 2
    losses = np.sum((slope * ridges / (sizes**2 + ridges)) ** 2, axis=1)
    ridge = ridges[losses <= allowed + 1e-24].max(initial=0)
    moderate = start - directions @ (right.T @ (slope * sizes / (sizes**2 + ridge)))
    return moderate if np.linalg.norm(moderate) < 0.7 * np.linalg.norm(best) else best


def _by_normal_equations(
    samples: LoopSamples, feasible: FeasibleSet, budget: Budget, insist: bool
) -> Array | None:
    """Solve by Cholesky's method, or return None where that fails or is ill-conditioned.

    With `insist`, ill-conditioning is left to iterative refinement.
    """
    hessian = _gram(samples, feasible.blocks, budget)
    scale = np.diag(hessian).copy()
    scale = 1 / np.sqrt(np.maximum(scale, 1e-20 * scale.max() or 1.0))
    hessian *= scale
    hessian *= scale[:, None]
    np.fill_diagonal(hessian, 1 + 1e-13 * len(hessian) * insist)
    factor, failed = lapack.dpotrf(hessian.T, lower=1, overwrite_a=1, clean=0)
    if failed or not (insist or lapack.dpocon(factor, 1.0, "L")[0] > 1 / _NORMAL_CONDITION):
        return None

    def forward(right: Array, transposed: int = 0) -> Array:
        return np.asarray(lapack.dtrtrs(factor, right, lower=1, trans=transposed)[0])

    proceed(budget, f"solving for {feasible.size} unknowns")
    normals = np.zeros((feasible.size, 0))
    if len(feasible.normals):
        normals = la.qr(forward((feasible.normals * scale).T), mode="economic")[0]
    combination = feasible.nearest(np.zeros(feasible.size))
    for _ in range(3):  # the later rounds refine the first
        loop = samples.closed_loop(feasible.coefficients(combination))
        slope = forward(scale * onto(feasible.blocks, samples.gradient(loop)[None])[0])
        step = scale * forward(slope - normals @ (normals.T @ slope), 1)
        combination = feasible.nearest(combination - step)
    return feasible.coefficients(combination)


def _gram(samples: LoopSamples, blocks: list[ColumnSpace], budget: Budget) -> Array:
    """Return the upper triangle of the Hessian. At each frequency it is a Kronecker product."""
    (rows, columns), functions = samples.entries, samples.functions
    left, right = adjoint(samples.left) @ samples.left, samples.right @ adjoint(samples.right)
    N = functions.shape[1]
    products = real_rows((functions[:, :, None] * functions[:, None].conj()).reshape(-1, N * N))
    places = slices(blocks)
    hessian = np.zeros((places[-1].stop,) * 2)
    for k, (block, place) in enumerate(zip(blocks, places, strict=True)):
        proceed(budget, f"normal equations, column {k + 1} of {len(blocks)}")
        mine, first = block.entries, block.entries.start
        pairs = (
            left[:, rows[mine]][:, :, rows[first:]]
            * right[:, None, columns[first:], columns[first]]
        )
        strip = real_rows(pairs).reshape(len(products), -1).T @ products
        strip = np.tensordot(
            block.directions, strip.reshape(*pairs.shape[1:], N, N), ((0, 1), (0, 2))
        )
        for other, where in zip(blocks[k:], places[k:], strict=True):
            part = strip[:, other.entries.start - first : other.entries.stop - first]
            hessian[place, where] = np.tensordot(part, other.directions, 2)
    return hessian
