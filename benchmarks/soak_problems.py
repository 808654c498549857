"""Seeded random design problems, some with a planted answer."""

from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.random import Generator
from numpy.typing import NDArray

import lmisi
from tests import oracle

KINDS = ("random", "planted controller", "planted controller", "planted fixed mode")


@dataclass
class Case:
    """`models` are the plants in tame units, for the oracle; `plants` are what the package gets.

    A controller for `plants` reads the measurements of `models` times `sensor_units`.
    """

    kind: str
    models: list[SimpleNamespace]
    plants: Any
    sensor_units: NDArray
    S: NDArray
    objective: str
    dynamic: bool
    planted: NDArray | None
    options: dict[str, Any] = field(default_factory=dict)
    twin: Any = None  # the same plant, with its named signals in another order


def draw(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    kind, dt = KINDS[seed % len(KINDS)], float(rng.choice([0, 0.1]))
    objective, dynamic = str(rng.choice(["h2", "hinf", "stabilize"])), bool(rng.random() < 0.4)
    n, m = int(rng.integers(1, 8)), int(rng.integers(1, 4))
    state_feedback = rng.random() < (0.25 if dynamic else 0.6)
    P = _plant(rng, n, m, state_feedback, dt, strictly_proper=objective == "h2" and not dt)
    S = rng.random((m, len(P.C2))) < rng.choice([0.5, 0.75, 1.0])
    planted = None
    if kind == "planted controller":
        planted = _plant_controller(rng, P, S, finite_h2=objective == "h2" and not dt)
    elif kind == "planted fixed mode":
        S = _plant_fixed_mode(rng, P, S, state_feedback)
    models = [P]
    if rng.random() < 0.08 and kind != "planted fixed mode":
        other = SimpleNamespace(**vars(P) | {"A": P.A + 0.02 * rng.normal(size=P.A.shape)})
        if planted is None or np.isfinite(oracle.cost(other, planted, "hinf")):
            models.append(other)
    d = 10 ** (rng.uniform(-1, 1, len(P.A)) * rng.choice([0, 0, 2, 4]))
    sensor_units = 1 / d if state_feedback else np.ones(len(P.C2))
    plants = [_in_units(each, d, state_feedback) for each in models]
    case = Case(kind, models, plants, sensor_units, S, objective, dynamic, planted)
    case.options = _options(rng, case) | {"seed": seed}
    return case


def _plant(
    rng: Generator, n: int, m: int, state_feedback: bool, dt: float, strictly_proper: bool
) -> SimpleNamespace:
    def sparse(*shape: int) -> NDArray:
        return rng.normal(size=shape) * (rng.random(shape) < rng.choice([0.5, 1.0]))

    def sometimes(chance: float, matrix: NDArray) -> NDArray:
        return matrix * (rng.random() < chance)

    p, nw, nz = n if state_feedback else int(rng.integers(1, 4)), *rng.integers(1, n + 1, 2)
    A = sparse(n, n) / np.sqrt(n)
    if rng.random() < 0.15:  # a pole on the boundary
        A[:, 0] = np.eye(n)[0] * bool(dt)
    if rng.random() < 0.15 and not dt:  # time scales over four decades
        A = A * np.geomspace(0.01, 100, n)[:, None]
    noisy = not state_feedback
    P = SimpleNamespace(
        A=A,
        B1=np.hstack([rng.normal(size=(n, nw)), np.zeros((n, p * noisy))]),
        B2=sparse(n, m),
        C1=np.vstack([rng.normal(size=(nz, n)), sometimes(0.2, rng.normal(size=(m, n)))]),
        C2=sparse(p, n) if noisy else np.eye(n),
        dt=dt,
        D12=np.vstack([np.zeros((nz, m)), np.diag(rng.random(m) < 0.9)]),
        D22=sometimes(0.2 * noisy, 0.5 * rng.normal(size=(p, m))),
    )
    P.D21 = sometimes(0.7, np.eye(p, P.B1.shape[1], nw) * (rng.random((p, 1)) < 0.9))
    P.D11 = sometimes(0.25 * (not strictly_proper), 0.3 * rng.normal(size=(nz + m, P.B1.shape[1])))
    return P


def _plant_controller(rng: Generator, P: SimpleNamespace, S: NDArray, finite_h2: bool) -> NDArray:
    """Take the plant's A for the closed loop's, once stable, and open that loop."""
    K = rng.normal(size=S.shape) * S
    if finite_h2:
        K[np.outer(P.D12.any(axis=0), P.D21.any(axis=1))] = 0
    extent, identity = oracle.extent(P.A, P.dt), np.eye(len(P.A))
    margin = rng.uniform(0.05, 0.5)
    closed = (
        P.A * (1 - margin) / max(extent, 1 - margin) if P.dt else P.A - (extent + margin) * identity
    )
    P.A = closed - P.B2 @ la.solve(np.eye(len(K)) - K @ P.D22, K) @ P.C2
    return K


def _plant_fixed_mode(
    rng: Generator, P: SimpleNamespace, S: NDArray, state_feedback: bool
) -> NDArray:
    """Add an unstable state that only input 0 moves, and whose sensor input 0 may not read.

    That input reads only a second new state, which no other input can use to pass news on.
    """
    poles = np.array([rng.choice([0, rng.uniform(0.05, 1)]), -0.5]) + bool(P.dt)
    P.A, P.C2 = la.block_diag(P.A, np.diag(poles)), la.block_diag(P.C2, np.eye(2))
    P.B1, P.C1 = np.pad(P.B1, ((0, 2), (0, 0)), constant_values=1), np.pad(P.C1, ((0, 0), (0, 2)))
    P.B2 = np.vstack([P.B2, *[np.eye(1, P.B2.shape[1])] * 2])
    P.D21, P.D22 = (np.pad(D, ((0, 2), (0, 0))) for D in (P.D21, P.D22))
    S = np.pad(S, ((0, 0), (0, 2)), constant_values=True)
    S[0, :-1] = False
    if not state_feedback:
        turn = la.qr(rng.normal(size=P.A.shape))[0]
        P.A, P.B1, P.B2 = turn @ P.A @ turn.T, turn @ P.B1, turn @ P.B2
        P.C1, P.C2 = P.C1 @ turn.T, P.C2 @ turn.T
    return S


def _in_units(P: SimpleNamespace, d: NDArray, state_feedback: bool) -> lmisi.Plant:
    return lmisi.Plant(
        P.A * d / d[:, None],
        P.B1 / d[:, None],
        P.B2 / d[:, None],
        P.C1 * d,
        C2=None if state_feedback else P.C2 * d,
        D11=P.D11,
        D12=P.D12,
        D21=P.D21,
        D22=P.D22,
        dt=P.dt,
    )


def _options(rng: Generator, case: Case) -> dict[str, Any]:
    P, named = case.models[0], ["si", "diagonal", "qi-subset" if case.dynamic else "slack"]
    options: dict[str, Any] = {"time_limit": float(rng.choice([0.3, 5, 5, 5]))}
    if rng.random() < 0.5 and not (case.dynamic and len(case.models) > 1):
        options |= {"method": str(rng.choice(named)), "refine": bool(rng.random() < 0.5)}
    elif case.dynamic and rng.random() < 0.3:
        options["order"] = int(rng.integers(0, 3))
    if (
        case.dynamic
        and P.dt
        and "order" not in options
        and case.planted is None
        and rng.random() < 0.4
    ):
        options["delays"] = rng.integers(0, 3, case.S.shape)
    if case.planted is not None and rng.random() < 0.3:
        options["require"] = [_requirement(rng, case, case.planted)]
    return options


def _requirement(rng: Generator, case: Case, K: NDArray) -> Any:
    """Return a requirement that the planted gain meets with a little room."""
    dt, loops = case.models[0].dt, [oracle.close(P, K) for P in case.models]
    extent = max(oracle.extent(loop[0], dt) for loop in loops)
    choices = [
        lmisi.DecayRate(0.9 * (-np.log(max(extent, 0.1)) / dt if dt else -extent)),
        lmisi.Damping(0.9 * min(oracle.damping(P, K) for P in case.models)),
        lmisi.PoleRadius(1.05 * max(0.1, *(oracle.extent(loop[0], 1) for loop in loops))),
        lmisi.NormBound(
            "hinf",
            1.1 * max(oracle.hinf(A, B, C[:1], D[:1], dt) for A, B, C, D in loops) + 1e-3,
            z=[0],
        ),
        lmisi.GainBound(1.1 * la.norm(K / case.sensor_units, 2) + 1e-3),
    ]
    return choices[rng.integers(len(choices) - case.dynamic)]
