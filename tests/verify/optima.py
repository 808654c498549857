"""Centralised optima by routes that share nothing with the bounds under test."""

from decimal import Decimal, localcontext

import numpy as np
import scipy.linalg as la

import lmisi
from tests import oracle


def general_plant(rng, dt, n=4, m=2, p=2, nw=3, nz=3, state=False, direct=True):
    """A plant with cross terms and correlated noise."""
    A, B1, B2, C1, C2, D11, D12, D21, D22 = (
        rng.normal(size=shape)
        for shape in [(n, n), (n, nw), (n, m), (nz, n), (p, n), (nz, nw), (nz, m), (p, nw), (p, m)]
    )
    sensors = {} if state else {"C2": C2, "D21": D21, "D22": D22}
    return lmisi.Plant(A / np.sqrt(n), B1, B2, C1, D11=D11 * direct, D12=D12, dt=dt, **sensors)


def h2_controller(P, floor=0.0):
    """The LQG controller of P without its D22, with `floor` added to every weight and noise."""
    solve = la.solve_discrete_are if P.dt else la.solve_continuous_are

    def riccati(A, B, C, D):
        R = D.T @ D + floor * np.eye(B.shape[1])
        X = solve(A, B, C.T @ C + floor * np.eye(len(A)), R, s=C.T @ D)
        if not P.dt:
            return X, R, -la.solve(R, B.T @ X + D.T @ C)
        R = R + B.T @ X @ B
        return X, R, -la.solve(R, B.T @ X @ A + D.T @ C)

    X, R, F = riccati(P.A, P.B2, P.C1, P.D12)
    if P.is_state_feedback:
        return F
    Y, V, L = riccati(P.A.T, P.C2.T, P.B1.T, P.D21.T)
    D = np.zeros((P.m, P.p))
    if P.dt:
        F0 = -la.solve(R, P.B2.T @ X @ P.B1 + P.D12.T @ P.D11)
        D = la.solve(V, P.C2 @ Y @ F.T + P.D21 @ F0.T).T
    A = P.A + P.B2 @ F + L.T @ P.C2 - P.B2 @ D @ P.C2
    return Controller(A, P.B2 @ D - L.T, F - D @ P.C2, D)


class Controller:
    def __init__(self, A, B, C, D):
        self.A, self.B, self.C, self.D = A, B, C, D


def h2_achieved(plant, floor=0.0):
    plant = plant.replace(D22=0)
    return oracle.cost(plant, h2_controller(plant, floor), "h2")


def hinf_optimum(P):
    """The value of the Gahinet–Apkarian LMIs, which hold for singular plants too."""
    import picos

    gamma = picos.RealVariable("gamma")
    R, S = picos.SymmetricVariable("R", P.n), picos.SymmetricVariable("S", P.n)
    problem = picos.Problem()
    problem.minimize = gamma
    problem.add_constraint(picos.block([[R, np.eye(P.n)], [np.eye(P.n), S]]) >> 0)
    for X, A, B1, B2, C1, D11, D12 in (
        (R, P.A, P.B1, P.B2, P.C1, P.D11, P.D12),
        (S, P.A.T, P.C1.T, P.C2.T, P.B1.T, P.D11.T, P.D21.T),
    ):
        (nz, nw), constant = D11.shape, picos.Constant
        N = la.block_diag(la.null_space(np.hstack([B2.T, D12.T])), np.eye(nw))
        x, z, w = np.split(N, [P.n, P.n + nz])
        image, cross = A.T @ x + C1.T @ z, w.T @ (B1.T @ x + D11.T @ z)
        if P.dt:
            form = constant(image.T) * X * constant(image) - constant(x.T) * X * constant(x)
        else:
            form = constant(image.T) * X * constant(x) + constant(x.T) * X * constant(image)
        form = form + constant(cross + cross.T) - gamma * constant(z.T @ z + w.T @ w)
        problem.add_constraint(form.hermitianized << 0)
    problem.solve(solver="qics", primals=None, max_iterations=200)
    return gamma.value


def fir_optimum(P, allowed_from, taps=30, length=70):
    """The least H2 norm of P11 + P12·Y·P21, over FIR Y whose entries start at `allowed_from`."""

    def response(B, C, D):
        return np.array([D, *(C @ np.linalg.matrix_power(P.A, k) @ B for k in range(length - 1))])

    P11, P12 = response(P.B1, P.C1, P.D11), response(P.B2, P.C1, P.D12)
    P21 = response(P.B1, P.C2, P.D21)
    through = np.array(
        [np.einsum("tzi,tjw->ijzw", P12[: k + 1], P21[k::-1]) for k in range(length)]
    )
    columns = [np.zeros(P11.size)] + [
        np.pad(through[: length - k, i, j], ((k, 0), (0, 0), (0, 0))).ravel()
        for (i, j), first in np.ndenumerate(allowed_from)
        for k in range(taps)
        if k >= first
    ]
    matrix = np.transpose(columns)
    return la.norm(P11.ravel() - matrix @ la.lstsq(matrix, P11.ravel(), cond=1e-10)[0])


def stable_network(rng, nodes=3, state=False):
    """A fast, sparsely coupled discrete network with one state, input and sensor a node."""
    A = rng.normal(size=(nodes, nodes)) * (rng.random((nodes, nodes)) < 0.4)
    A += np.diag(rng.normal(size=nodes))
    A *= 0.55 / np.abs(la.eigvals(A)).max()
    B, one = np.diag(rng.uniform(0.5, 2, nodes)), np.eye(nodes)
    if state:
        return lmisi.Plant.from_lqr(A, B, Q=1, R=1, dt=1)
    plant = lmisi.Plant.from_lqg(A, B, one, Q=1, R=1, W=1, V=0.5, dt=1)
    return plant.replace(D22=rng.normal(size=A.shape) * (rng.random(A.shape) < 0.15))


def precise_h2(A, B, C, D):
    """The H2 norm of a discrete system, by doubling its Gramian's sum in 60 digits."""
    with localcontext(prec=60):
        A, B, C, D = (np.vectorize(Decimal)(M) for M in (A, B, C, D))
        gramian = B @ B.T
        for _ in range(60):
            gramian, A = gramian + A @ gramian @ A.T, A @ A
        return float((np.trace(C @ gramian @ C.T) + np.sum(D * D)).sqrt())
