"""Seeded problems of 10 to 80 states, as users state them, each with a planted controller."""

from types import SimpleNamespace
from typing import Any

import control
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.random import Generator
from numpy.typing import NDArray

import lmisi
from benchmarks.soak_problems import Case
from tests import oracle

FORMS = ("sampled", "descriptor", "hidden mode", "sparse", "family", "transfer matrix", "dead time")
PARTS = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")


def draw(seed: int) -> Case:
    rng, form = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    case = _process(rng, form) if form in FORMS[-2:] else _network(rng, form)
    if form != "sparse" and rng.random() < 0.4:
        case.options["require"] = [_goal(rng, case)]
    case.options |= {"time_limit": float(rng.choice([0.5, 3])), "seed": seed}
    return case


def _model(A: NDArray, B: NDArray, C1: NDArray, C2: NDArray, noise: float) -> SimpleNamespace:
    """Return the plant with a disturbance at each input, sensor noise, and u in the cost."""
    (n, m), p, nz = B.shape, len(C2), len(C1)
    nw = m + (p if noise else 0)
    return SimpleNamespace(
        A=A,
        B1=np.hstack([B, np.zeros((n, nw - m))]),
        B2=B,
        C1=np.vstack([C1, np.zeros((m, n))]),
        C2=C2,
        D11=np.zeros((nz + m, nw)),
        D12=np.eye(nz + m, m, -nz),
        D21=noise * np.eye(p, nw, m),
        D22=np.zeros((p, m)),
        dt=0,
    )


def _plant(P: SimpleNamespace, **changes: Any) -> lmisi.Plant:
    return lmisi.Plant(**{part: getattr(P, part) for part in (*PARTS, "dt")} | changes)


def _network(rng: Generator, form: str) -> Case:
    """Masses on a random tree with a few more springs. A local PD gain stabilises them."""
    nodes = int(5 * 8 ** (rng.random() ** 2)) if form != "family" else 5
    graph = np.zeros((nodes, nodes))
    for i in [*range(1, nodes), *rng.integers(1, nodes, nodes // 5)]:
        graph[i, rng.integers(max(0, i - 3), i)] = rng.uniform(0.3, 2)
    L = np.diag((graph + graph.T).sum(axis=1)) - graph - graph.T
    one, zero = np.eye(nodes), np.zeros((nodes, nodes))
    entry = "static" if form == "sparse" else str(rng.choice(["static", "dynamic", "tune"]))
    objective = "h2" if form == "sparse" else str(rng.choice(["h2", "hinf", "stabilize"]))
    noise = 0.3 * (entry == "dynamic" and objective != "h2")
    ground = np.diag(rng.uniform(-1, 1, nodes) * (rng.random(nodes) < 0.7))
    friction = np.diag(rng.uniform(-0.2, 0.5, nodes))
    A, B = np.block([[zero, one], [-L - ground, -friction]]), np.vstack([zero, one])
    P = _model(A, B, np.eye(2 * nodes), np.eye(2 * nodes), noise)
    S = np.tile((L != 0) if entry != "tune" and rng.random() < 0.6 else one > 0, 2)
    planted, models, plants = np.hstack([-3 * one, -2 * one]), [P], _plant(P)
    if form == "sampled":
        dt = float(10 ** rng.uniform(-3, -1))
        step = la.expm(dt * np.pad(np.hstack([A, P.B1, B]), ((0, P.B1.shape[1] + nodes), (0, 0))))
        P.A, P.B1, P.B2 = np.hsplit(step[: 2 * nodes], np.cumsum([2 * nodes, P.B1.shape[1]]))
        P.dt = dt
        plants = plants.sample(dt) if rng.random() < 0.5 else _plant(P)
    elif form == "descriptor":  # The spring forces are algebraic variables.
        mass = np.diag(10 ** rng.uniform(-1, 2, nodes))
        big = np.block([[zero, one, zero], [zero, -mass @ friction, mass], [L + ground, zero, one]])
        rows, E = la.block_diag(one, mass, zero)[:, : 2 * nodes], la.block_diag(one, mass, zero)
        C1, C2 = (np.pad(C, ((0, 0), (0, nodes))) for C in (P.C1, P.C2))
        plants = _plant(P, A=big, B1=rows @ P.B1, B2=rows @ B, C1=C1, C2=C2, E=E)
    elif form == "hidden mode":  # Only differences of the positions are measured.
        A = np.block([[zero, one], [-L, -friction]])
        seen, basis = la.block_diag(L, one), la.block_diag(la.null_space(np.ones((1, nodes))), one)
        plants = _plant(_model(A, B, seen, seen, noise)).without_hidden_modes()
        models = [_model(basis.T @ A @ basis, basis.T @ B, seen @ basis, seen @ basis, noise)]
    elif form == "sparse":
        plants = _plant(P, A=sp.csr_array(A), sparse=True)
    else:

        def at(stiffness: float) -> SimpleNamespace:
            return SimpleNamespace(**vars(P) | {"A": A - np.kron([[0, 0], [stiffness, 0]], L)})

        plants = lmisi.Family(lambda stiffness: _plant(at(stiffness)), {"stiffness": (-0.5, 1)})
        models = [at(each) for each in np.linspace(-0.5, 1, 7)]
    options = {"controller": lmisi.Gain((-50, 50))} if entry == "tune" else {}
    units = np.ones(S.shape[1])
    return Case(form, models, plants, units, S, objective, entry != "static", planted, options)


def _process(rng: Generator, form: str) -> Case:
    """A square process of lags. Weak integral or proportional action stabilises it."""
    size, s = int(rng.integers(2, 4)), control.tf("s")
    gains = (np.eye(size) + rng.uniform(-0.3, 0.3, (size, size))) * 10 ** rng.uniform(-1, 1)
    lags = 10 ** rng.uniform(0, 1.5, (2, size, size))
    delays = rng.uniform(0, 1, (size, size)) * (form == "dead time")
    entries = [
        [gains[i, j] / (lags[0, i, j] * s + 1) / (lags[1, i, j] / 4 * s + 1) for j in range(size)]
        for i in range(size)
    ]
    blocks = [
        control.ss(entries[i][j]) * control.ss(control.tf(*control.pade(delays[i, j], 6)))
        for i, j in np.ndindex(size, size)
    ]
    A, B, C = (la.block_diag(*(getattr(each, part) for each in blocks)) for part in "ABC")
    A, (d, _) = la.matrix_balance(A, permute=False, separate=True)
    B = B / d[:, None] @ np.tile(np.eye(size), (size, 1))
    C = np.kron(np.eye(size), np.ones(size)) @ (C * d)
    # As in Plant.from_loop, w is (r, d), z is (e, u), and y is e = r − G(u + d).
    P = SimpleNamespace(A=A, B1=np.hstack([0 * B, B]), B2=B, C1=np.vstack([-C, 0 * C]), C2=-C, dt=0)
    P.D21, P.D22, P.D12 = (
        np.eye(size, 2 * size),
        np.zeros((size, size)),
        np.eye(2 * size, size, -size),
    )
    P.D11 = np.vstack([P.D21, 0 * P.D21])
    if delays.any():
        P.exact = lambda s: gains * np.exp(-delays * s) / (lags[0] * s + 1) / (lags[1] / 4 * s + 1)
    tops = [[each.num[0][0] for each in row] for row in entries]
    G = control.tf(tops, [[each.den[0][0] for each in row] for row in entries])
    plant = lmisi.Plant.from_loop(G, delays=delays if delays.any() else None)
    S = np.eye(size, dtype=bool) | (rng.random() < 0.3)
    entry, objective = (
        rng.choice(["static", "dynamic", "tune"]),
        str(rng.choice(["hinf", "stabilize"])),
    )
    options = {}
    if entry == "tune":
        options["controller"] = rng.choice([lmisi.PI(), lmisi.Gain() * lmisi.LeadLag((0.1, 9), 1)])
    planted, one = 0.2 / gains.max() * np.eye(size), np.eye(size)
    if isinstance(options.get("controller"), lmisi.PI):  # A PI block cannot drop its integrator.
        planted = control.ss(0 * one, one, planted / lags.max() / 5, planted)
    return Case(form, [P], plant, np.ones(size), S, objective, entry != "static", planted, options)


def _goal(rng: Generator, case: Case) -> Any:
    """Return a goal that the planted gain meets with a little room."""
    K, models, s = case.planted, case.models, control.tf("s")
    name, at = str(rng.choice(["S", "T", "KS", "GS"])), str(rng.choice(["u", "y"]))
    shape, band = (s + 3) / (s + 1), [None, (0.1, 3)][rng.integers(2)]
    choices = [
        lambda x: lmisi.LoopBound(name, x, at, band=band),
        lambda x: lmisi.LoopBound(name, x * shape, at),
        lambda x: lmisi.Tracking(20, peak=x, offset=0.9 * x),
        lambda x: lmisi.MuBound([(models[0].B1.shape[1], len(models[0].C1))], x),
    ]
    if case.kind in FORMS[-2:]:
        whole = rng.choice([lmisi.Survives(inputs=True), lmisi.DiskMargin(3, 20, at, each=True)])
        if rng.random() < 0.5:
            return whole
    make = choices[rng.integers(len(choices))]
    return make(1.2 * max(ratio(P, K, make(1.0)) for P in models))


def is_stable(P: SimpleNamespace, K: Any) -> bool:
    """With dead time, the exact return difference must wind as often as the approximate one."""
    if (stable := oracle.cost(P, K, "stabilize") < bool(P.dt)) and hasattr(P, "exact"):
        K = K if hasattr(K, "D") else control.ss([], [], [], K)
        s = 1j * np.append(np.geomspace(1e-6, 1, 200), np.arange(1, 300, 0.1))[:, None, None]
        G, C = _responses(P, K, s)
        exact, rough = (np.linalg.det(np.eye(len(K.D)) - each @ C) for each in (-P.exact(s), G))
        return bool(abs(np.unwrap(np.angle(exact / rough))[-1]) < np.pi)
    return bool(stable)


def _responses(P: SimpleNamespace, K: Any, points: NDArray) -> list[NDArray]:
    systems = (P.A, P.B2, P.C2, P.D22), (K.A, K.B, K.C, K.D)
    return [C @ np.linalg.solve(points * np.eye(len(A)) - A, B[None]) + D for A, B, C, D in systems]


def cost(P: SimpleNamespace, K: Any, objective: str) -> float:
    """Return the oracle's cost. An H∞ norm takes the exact dead time, since Padé can be 2% off."""
    if objective != "hinf" or not hasattr(P, "exact"):
        return oracle.cost(P, K, objective)
    K = K if hasattr(K, "D") else control.ss([], [], [], K)

    def gain(w: float) -> float:
        G, C = P.exact(1j * w), K.C @ np.linalg.solve(1j * w * np.eye(len(K.A)) - K.A, K.B) + K.D
        one = np.eye(len(G))
        error = np.linalg.solve(one + G @ C, np.hstack([one, -G]))
        return np.linalg.norm(np.vstack([error, C @ error]), 2)

    return oracle.peak(gain, np.geomspace(1e-8, 1e8, 2000))


def ratio(P: SimpleNamespace, K: Any, goal: Any) -> float:
    """Return the ratio of a loop goal, by a sweep of the textbook formulas."""
    if isinstance(goal, lmisi.MuBound):  # With one full block, μ is the H∞ norm.
        return cost(P, K, "hinf") / goal.limit
    K = K if hasattr(K, "D") else control.ss([], [], [], K)
    if isinstance(goal, lmisi.Survives):
        return max(_without_input(P, K, i) for i in range(len(K.D)))
    low, high = getattr(goal, "band", None) or (1e-4, np.pi / P.dt if P.dt else 1e3)
    grid = np.geomspace(low, high, 250)
    points = (np.exp(1j * grid * P.dt) if P.dt else 1j * grid)[:, None, None]
    G, C = _responses(P, K, points)
    G = -P.exact(points) if hasattr(P, "exact") else G
    at_y = getattr(goal, "at", "y") == "y"
    one = np.eye(G.shape[1 if at_y else 2])
    S = np.linalg.inv(one - (G @ C if at_y else C @ G))
    if isinstance(goal, lmisi.DiskMargin):
        gain = 10 ** (goal.gain_db / 20)
        alpha = max(2 * (gain - 1) / (gain + 1), 2 * np.tan(np.radians(goal.phase_deg) / 2))
        return float(alpha * np.abs(np.diagonal(S, axis1=1, axis2=2) - 0.5).max())
    if isinstance(goal, lmisi.Tracking):
        corner = 2 / goal.time
        M, limit = S, (goal.peak * 1j * grid + goal.offset * corner) / (1j * grid + corner)
    else:
        products = {"KS": (C, S), "GS": (S, G)} if at_y else {"KS": (S, C), "GS": (G, S)}
        M = np.matmul(*(products | {"S": (S, one), "T": (one - S, one)})[goal.map])
        limit = goal.limit
        if not np.isscalar(limit):
            limit = np.polyval(limit.numerator, 1j * grid) / np.polyval(
                limit.denominator, 1j * grid
            )
    return float((np.linalg.norm(M, 2, axis=(1, 2)) / np.abs(limit)).max())


def _without_input(P: SimpleNamespace, K: Any, i: int) -> float:
    """Return 0 if no pole grows once input i is lost, but for those of K itself, and else inf."""
    kept = (np.arange(len(K.D)) != i)[:, None]
    lost = SimpleNamespace(A=K.A, B=K.B, C=K.C * kept, D=K.D * kept)
    poles, own = la.eigvals(oracle.close(P, lost)[0]), la.eigvals(K.A) if len(K.A) else []
    moved = [pole for pole in poles if all(abs(pole - each) > 1e-7 for each in own)]
    return 0.0 if np.real(moved).max() < 0 else np.inf
