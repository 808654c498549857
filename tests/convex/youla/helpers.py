"""What the tests of dynamic design share."""

from functools import cache

import numpy as np
import scipy.linalg as la

import lmisi
from tests.plants import five_channel, pattern


def convex(plant, S=None, objective="h2", **options):
    """The published method: the convex step alone."""
    options = {"method": "si", "refine": False, "progress": False} | options
    return lmisi.design_dynamic(plant, S, objective, **options)


@cache
def five_channel_hinf(discrete):
    """The H∞ design of the paper's example, which several tests look at."""
    return convex(*five_channel(discrete), "hinf")


def three_channels(discrete=False):
    """The first channels of the paper's example, under a pattern that is not QI either."""
    P, first = five_channel(discrete)[0], [0, 1, 2, 5, 6, 7]
    B1, C1, D12, D21 = P.B1[:3, first], P.C1[first, :3], P.D12[first, :3], P.D21[:3, first]
    plant = lmisi.Plant(
        P.A[:3, :3], B1, P.B2[:3, :3], C1, C2=P.C2[:3, :3], D12=D12, D21=D21, dt=P.dt
    )
    return plant, pattern("100 110 011")


def at(system, point):
    return system.C @ la.solve(point * np.eye(len(system.A)) - system.A, system.B) + system.D


def points(dt):
    """Points on the stability boundary, over four decades."""
    s = 1j * np.geomspace(0.013, 130, 17)
    return (1 + s) / (1 - s) if dt else s


def leak(K, S):
    """The largest forbidden entry, against the largest entry at the same frequency."""
    gains = np.abs([at(K, point) for point in points(K.dt)])
    return (gains[:, ~np.asarray(S, bool)].max(axis=1) / gains.max(axis=(1, 2))).max()


DYNAMICS = {
    "stable": np.diag([-1.0, -3.0, -0.2]),
    "unstable pair": la.block_diag([[0.3, 2], [-2, 0.3]], -1),
    "double integrator": la.block_diag([[0, 1], [0, 0]], -2),
    "undamped": la.block_diag([[0, 1.5], [-1.5, 0]], 0),
    "repeated unstable": np.array([[0.5, 1, 0], [0, 0.5, 1], [0, 0, 0.5]]),
    "lightly damped": la.block_diag([[-0.002, 1], [-1, -0.002]], [[-0.01, 7], [-7, -0.01]]),
    "four decades": np.diag([-0.01, 0.1, -1, -10, -100]),
}


def lqg_plant(kind, dt, seed=0):
    """Two inputs and two noisy measurements, around dynamics of the given kind in a dense basis."""
    rng, A = np.random.default_rng(seed), DYNAMICS[kind]
    turn = la.qr(rng.normal(size=A.shape))[0]
    A = turn @ (la.expm(dt * A) if dt else A) @ turn.T
    B, C = rng.normal(size=(len(A), 2)), rng.normal(size=(2, len(A)))
    return lmisi.Plant.from_lqg(A, B, C, Q=1, R=0.5, W=1, V=0.2, dt=dt)


def side_by_side(first, second):
    """Two plants that do not interact, and the pattern that keeps them apart."""
    names = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")
    parts = {name: la.block_diag(getattr(first, name), getattr(second, name)) for name in names}
    S = la.block_diag(np.ones((first.m, first.p)), np.ones((second.m, second.p)))
    return lmisi.Plant(**parts, dt=first.dt), S
