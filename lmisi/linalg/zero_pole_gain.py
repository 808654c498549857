"""A scalar transfer function by its zeros, poles and gain.

Fast sampling crowds slow roots around z = 1, where coefficients cannot tell them apart. So roots
are found from a state-space model directly, and about z = 1 in discrete time.
"""

from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.polynomials import ROUNDING
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System

# A leading term this small beside the others would ruin the accuracy of every root. It stands for
# a root that is practically at infinity, and is dropped.
_NEGLIGIBLE = 1e-11


class ZeroPoleGain(NamedTuple):
    """gain·Π(x − zero)/Π(x − pole), with both members of each complex pair."""

    zeros: Array
    poles: Array
    gain: float


def of_system(system: System) -> ZeroPoleGain:
    """Return the roots of a SISO system. Integrators and zeros at DC come out exact."""
    system, origin = balanced(system), float(system.discrete)
    A, B, C, D = system.A - origin * np.eye(system.order), system.B, system.C, system.D.item()
    size, error = float(np.linalg.norm(A)), 10 * ROUNDING * float(np.linalg.norm(system.A))
    poles, gain = _eigenvalues(A, size, error), 1.0
    while not D and B.any():  # Remove a zero at infinity: the state that B drives is the new input.
        Q, R = np.linalg.qr(B, "complete")
        A, C, gain = Q.T @ A @ Q, C @ Q, gain * R[0, 0]
        D = C[0, 0] if abs(C[0, 0]) > _NEGLIGIBLE * np.linalg.norm(C) else 0.0
        A, B, C = A[1:, 1:], A[1:, :1], C[:, 1:]
    if not D:
        return ZeroPoleGain(np.zeros(0, complex), origin + poles, 0.0)
    # Sections in series give a triangular matrix, if what cancels in it is made exactly zero.
    inverse = A - B @ C / D
    inverse[np.abs(inverse) <= ROUNDING * np.abs(A)] = 0
    return ZeroPoleGain(origin + _eigenvalues(inverse, size, error), origin + poles, gain * D)


def _eigenvalues(M: Array, size: float, error: float) -> Array:
    """Return the eigenvalues. A cluster into which `error` can split a multiple 0 is made 0."""
    values = np.linalg.eigvals(M).astype(complex)
    values = values[np.argsort(np.abs(values))]
    for count in range(len(values) if size else 0, 0, -1):
        if np.abs(np.poly(values[:count] / size)[1:]).max() <= error / size:
            values[:count] = 0
            break
    return values


def factored_in_z(coefficients: Array) -> tuple[Array, float]:
    """Return the roots and the leading coefficient. Roots at z = 1 but for rounding are exact."""
    size, integrators = np.abs(coefficients).sum(), 0
    rest = coefficients[np.argmax(np.abs(coefficients) > _NEGLIGIBLE * size) :]
    while len(rest) > 1 and abs(rest.sum()) <= ROUNDING * size:
        rest, integrators = np.cumsum(rest)[:-1], integrators + 1  # This divides by z − 1.
    return np.append(np.roots(rest), np.ones(integrators, complex)), float(rest[0])


def blur(coefficients: Array) -> float:
    """Return the relative error that rounding leaves in a polynomial in z at its slowest root."""
    roots, lead = factored_in_z(coefficients)
    distances = np.abs(roots - 1)
    slowest = distances[distances > 0].min(initial=1)
    value = abs(lead) * np.prod(np.maximum(distances, slowest))
    return float(np.finfo(float).eps * np.abs(coefficients).sum() / value)
