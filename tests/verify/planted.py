"""Random plants whose fixed modes are known, and an exact count of them."""

from fractions import Fraction

import numpy as np
import scipy.linalg as la

import lmisi


def plant_of(A, B, C=None, D=None, dt=0):
    n = len(A)
    return lmisi.Plant(A, np.eye(n), B, np.eye(n), C2=C, D22=D, dt=dt)


def disguised(plant, rng, rotate, decades):
    """The same plant after a dense change of state, and with states in very different units."""
    n = plant.n
    T = la.qr(rng.normal(size=(n, n)))[0] if rotate else np.eye(n)
    d = 10 ** rng.uniform(-decades / 2, decades / 2, n)
    T, back = d[:, None] * T, T.T / d
    return plant.replace(
        A=T @ plant.A @ back,
        B1=T @ plant.B1,
        B2=T @ plant.B2,
        C1=plant.C1 @ back,
        C2=plant.C2 @ back,
    )


def mode_block(rng, dt, place):
    """A simple, repeated or defective mode, real or complex, `place` beyond the boundary."""
    if rng.random() < 0.5:
        value = (1 + place) * rng.choice([-1, 1]) if dt else place
        block = np.array([[value]], float)
    else:
        angle = rng.uniform(0.3, 2.8)
        value = (1 + place) * np.exp(1j * angle) if dt else place + 1j * angle
        block = np.array([[value.real, value.imag], [-value.imag, value.real]])
    copies = rng.choice([1, 1, 2, 3])
    chain = np.kron(np.eye(copies, k=1), np.eye(len(block))) * rng.integers(2)
    return np.kron(np.eye(copies), block) + chain


def with_fixed_mode(rng, dt, place):
    """A block triangular plant whose middle block no link of S closes a loop around."""
    middle = mode_block(rng, dt, place)
    k = len(middle)
    n1, n3 = rng.integers(0, 4, 2)
    m1, m2, p1, p2 = rng.integers(0, 3, 4)
    m1, p2 = m1 + (m1 + m2 == 0), p2 + (p1 + p2 == 0)
    n = n1 + k + n3
    A = rng.normal(size=(n, n))
    A[:n1, n1:] = A[n1 : n1 + k, n1 + k :] = 0
    A[n1 : n1 + k, n1 : n1 + k] = middle
    B, C = rng.normal(size=(n, m1 + m2)), rng.normal(size=(p1 + p2, n))
    D = rng.normal(size=(p1 + p2, m1 + m2)) * rng.integers(2)
    B[: n1 + k, m1:] = 0
    C[:p1, n1:] = 0
    D[:p1, m1:] = 0
    # Each outer block has a channel of its own, so that it adds no fixed mode.
    own = np.eye(n)[:, np.r_[:n1, n1 + k : n]]
    S = la.block_diag(np.ones((m1, p1)), np.ones((m2, p2)))
    S[m1:, :p1] = rng.random((m2, p1)) < 0.5
    S = la.block_diag(S, np.ones((n1, n1)), np.ones((n3, n3)))
    B, C, D = np.hstack([B, own]), np.vstack([C, own.T]), np.pad(D, (0, n1 + n3))
    return plant_of(A, B, C, D, dt), S


def integer_plant(rng, dt):
    n, m, p = rng.integers(1, 7), rng.integers(1, 4), rng.integers(1, 4)
    A, B, C = (
        rng.integers(-2, 3, shape) * (rng.random(shape) < 0.55)
        for shape in ((n, n), (n, m), (p, n))
    )
    return plant_of(A, B, C, dt=dt), rng.random((m, p)) < 0.55


def fixed_polynomial(plant, S, rng):
    """The common factor of the characteristic polynomials of three loops, in exact arithmetic."""
    A, B, C = (M.astype(int).astype(object) for M in (plant.A, plant.B2, plant.C2))
    common = []
    for _ in range(3):
        K = (rng.integers(1, 10**6, np.shape(S)) * S).astype(int).astype(object)
        other = _characteristic(A + B @ K @ C)
        while other:
            common, other = other, _remainder(common, other)
    return np.array([float(c / common[0]) for c in common])


def _characteristic(A):
    identity = np.eye(len(A), dtype=int).astype(object)
    coefficients, M = [Fraction(1)], identity
    for k in range(1, len(A) + 1):
        M = A @ M
        coefficients.append(-Fraction(np.trace(M)) / k)
        M = M + coefficients[-1] * identity
    return coefficients


def _remainder(a, b):
    while a and (len(a) >= len(b) or a[0] == 0):
        factor = a[0] / b[0]
        a = [x - factor * y for x, y in zip(a, b + [0] * len(a), strict=False)][1:]
    return a
