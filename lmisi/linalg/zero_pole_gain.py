"""A scalar transfer function by its zeros, poles and gain.

Fast sampling crowds slow roots around z = 1, where coefficients cannot tell them apart. So roots
are found from a state-space model directly, and about z = 1 in discrete time.
"""

from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.polynomials import ROUNDING, shared_roots
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System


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
        D = C[0, 0] if abs(C[0, 0]) > 10 * ROUNDING * np.linalg.norm(C) else 0.0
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


def polynomial_roots(coefficients: Array, discrete: bool) -> Array:
    """Return all roots. Multiple ones and integrators are exact, as far as rounding allows."""
    roots = shared_roots([coefficients / coefficients[0]], discrete)[0]
    return np.array([*roots, *(root.conjugate() for root in roots if root.imag)], complex)


def blur(coefficients: Array) -> float:
    """Return the relative error that rounding leaves in a polynomial in z at its slowest root."""
    distances = np.abs(polynomial_roots(coefficients, True) - 1)
    slowest = distances[distances > 0].min(initial=1)
    value = abs(coefficients[0]) * np.prod(np.maximum(distances, slowest))
    return float(np.finfo(float).eps * np.abs(coefficients).sum() / value)
