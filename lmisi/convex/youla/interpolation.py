"""The closed loop next to an undamped mode of the plant, where P11 + P12·Y·P21 cancels badly."""

import numpy as np

from lmisi.arguments import Array
from lmisi.convex.youla.basis import Basis
from lmisi.convex.youla.samples import Samples
from lmisi.linalg.response import adjoint, real_rows

_ROUNDING = 1e-14
_LARGEST_INTERPOLATED = 700


def is_noisy(grid: Samples, start: Array, unit: float) -> Array:
    """Mark where the closed loop is a small difference of large terms: near undamped modes."""
    noise = _ROUNDING * grid.leverage * max(np.abs(start).max(), 1.0)
    return np.asarray(noise > max(1e-6 * unit, np.median(noise)))


def can_interpolate(nodes: Samples) -> bool:
    return nodes.open_loop[0].size <= _LARGEST_INTERPOLATED


def interpolated(
    nodes: Samples,
    at_nodes: Array,
    poles: Array,
    frequencies: Array,
    start: Array,
    directions: Array,
) -> tuple[Samples, Array, Array]:
    """Expand the closed loop itself over its poles, from its values at the quadrature's nodes.

    Returns its samples at `frequencies`, its coefficients, and their directions.
    """
    basis = Basis(tuple(poles[poles.imag >= 0].tolist()), discrete=False)
    fit = np.linalg.pinv(real_rows(basis.values(at_nodes)), rcond=1e-13)
    (U, V), (count, nz, nw) = nodes.frames, nodes.open_loop.shape
    cores = nodes.jacobian(directions).reshape(count, U.shape[2], V.shape[2], -1)
    changes = U[:, None] @ cores.transpose(0, 3, 1, 2) @ adjoint(V)[:, None]
    changes = real_rows(changes.reshape(count, -1, nz * nw))
    coefficients = fit @ real_rows(nodes.closed_loop(start).reshape(count, -1))
    size = len(frequencies)
    left, right = (np.broadcast_to(np.eye(k, dtype=complex), (size, k, k)) for k in (nz, nw))
    samples = Samples(
        np.zeros((size, nz, nw)), left, right, np.zeros((size, 0, 0)), basis.values(frequencies),
        np.divmod(np.arange(nz * nw), nw),
    )  # fmt: skip
    return samples, coefficients.T, np.tensordot(fit, changes, 1).transpose(2, 0, 1)
