"""Textbook closed loops, norms and optima. Nothing here comes from the package."""

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize_scalar


def close(plant, K):
    """Return A, B, C, D of the loop u = K y, for a gain or anything with A, B, C, D."""
    P = plant
    if hasattr(K, "D"):
        Ak, Bk, Ck, Dk = (np.asarray(getattr(K, part)) for part in "ABCD")
    else:
        Dk = np.asarray(K)
        Ak, Bk, Ck = np.zeros((0, 0)), np.zeros((0, Dk.shape[1])), np.zeros((len(Dk), 0))
    n, k = len(P.A), len(Ak)
    # u and y in terms of (x, controller state, w)
    u = la.solve(np.eye(len(Dk)) - Dk @ P.D22, np.hstack([Dk @ P.C2, Ck, Dk @ P.D21]))
    y = np.hstack([P.C2, np.zeros((len(P.C2), k)), P.D21]) + P.D22 @ u
    x = np.hstack([P.A, np.zeros((n, k)), P.B1]) + P.B2 @ u
    own = np.hstack([np.zeros((k, n)), Ak, np.zeros((k, P.B1.shape[1]))]) + Bk @ y
    z = np.hstack([P.C1, np.zeros((len(P.C1), k)), P.D11]) + P.D12 @ u
    states = np.vstack([x, own])
    return states[:, : n + k], states[:, n + k :], z[:, : n + k], z[:, n + k :]


def extent(A, dt):
    values = la.eigvals(A)
    return np.abs(values).max() if dt else values.real.max()


def h2(A, B, C, D, dt):
    if extent(A, dt) >= (1 if dt else 0) or (not dt and np.abs(D).max() > 1e-9):
        return np.inf
    if dt:
        gramian = la.solve_discrete_lyapunov(A, B @ B.T)
    else:
        gramian = la.solve_continuous_lyapunov(A, -B @ B.T)
    return np.sqrt(max(np.trace(C @ gramian @ C.T) + np.sum(D**2), 0))


def hinf(A, B, C, D, dt, points=400):
    if extent(A, dt) >= (1 if dt else 0):
        return np.inf

    def gain(w):
        point = np.exp(1j * w) if dt else 1j * w
        return np.linalg.norm(C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D, 2)

    values = la.eigvals(A)
    if dt:
        grid = [np.linspace(0, np.pi, points), np.geomspace(1e-6, 1, 60), np.abs(np.angle(values))]
    else:
        speeds = np.abs(values)
        grid = [[0], np.geomspace(speeds.min() / 100, speeds.max() * 100, points), abs(values.imag)]
    return max(peak(gain, np.unique(np.concatenate(grid))), 0 if dt else np.linalg.norm(D, 2))


def peak(gain, grid):
    """A frequency sweep, refined around its highest local peaks."""
    gains = np.array([gain(w) for w in grid])
    padded = np.pad(gains, 1)
    tops = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    best = gains.max()
    for i in tops[np.argsort(-gains[tops])[:8]]:
        low, high = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
        options = {"xatol": 1e-9 * (high - low)}
        best = max(
            best, -minimize_scalar(lambda w: -gain(w), bounds=(low, high), options=options).fun
        )
    return best


def cost(plant, K, objective):
    loop = close(plant, K)
    if objective == "stabilize":
        return extent(loop[0], plant.dt)
    return {"h2": h2, "hinf": hinf}[objective](*loop, plant.dt)


def damping(plant, K):
    s = la.eigvals(close(plant, K)[0])
    if plant.dt:
        s = np.log(s[s != 0])
    return (-s.real / np.abs(s)).min(initial=1)


def _riccati(A, B, C, D, dt):
    solve = la.solve_discrete_are if dt else la.solve_continuous_are
    X = solve(A, B, C.T @ C, D.T @ D, s=C.T @ D)
    weight = D.T @ D + (B.T @ X @ B if dt else 0)
    return X, -la.solve(weight, D.T @ C + B.T @ X @ (A if dt else np.eye(len(A)))), weight


def lqr_cost(plant):
    """The centralised H2 optimum under state feedback."""
    X, _, _ = _riccati(plant.A, plant.B2, plant.C1, plant.D12, plant.dt)
    return np.sqrt(np.trace(plant.B1.T @ X @ plant.B1) + np.sum(plant.D11**2))


def lqg_cost(plant):
    """The centralised H2 optimum of a from_lqg plant; in discrete time, the current estimator's."""
    _, F, weight = _riccati(plant.A, plant.B2, plant.C1, plant.D12, plant.dt)
    Y, _, innovation = _riccati(plant.A.T, plant.C2.T, plant.B1.T, plant.D21.T, plant.dt)
    if plant.dt:
        Y = Y - Y @ plant.C2.T @ la.solve(innovation, plant.C2 @ Y)
    return np.sqrt(lqr_cost(plant) ** 2 + np.trace(weight @ F @ Y @ F.T))
