"""`tune` against SciPy's SLSQP with finite differences, and the platoon against its closed form.

    python -m benchmarks.tuning column
    python -m benchmarks.tuning kundur DATA    # DATA holds descriptor/kundur0.mat to kundur2.mat
    python -m benchmarks.tuning platoon [VEHICLES ...]

SLSQP gets the problem as a careful user writes it, and eight random starts. Its best result is
checked as lmisi's is. Times are CPU seconds.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import control
import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize

import lmisi
from benchmarks.common import print_table
from examples import distillation_pid as wood_berry
from examples import platoon as vehicles

STARTS = 8
HEADER = ["problem", "tune", "seconds", "SLSQP", "seconds", "time ratio"]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def column_by_slsqp(S: np.ndarray) -> str:
    """Hold the peaks at 300 frequencies, with the exact delays. Return the best stable result."""
    s = 1j * np.geomspace(1e-3, 1e2, 300)[:, None, None]
    G = wood_berry.GAINS * np.exp(-wood_berry.DEAD_TIMES * s) / (wood_berry.LAGS * s + 1)

    def pid(x: np.ndarray, s: Any) -> Any:
        Kp, Ki, Kd = matrices(x)
        return Kp + Ki / s + Kd * s / (wood_berry.FILTER * s + 1)

    def matrices(x: np.ndarray) -> np.ndarray:
        gains = np.zeros((3, 2, 2))
        # These sizes make the variables about 1.
        gains[:, S > 0] = x.reshape(3, -1) * [[0.03], [0.01], [0.03]]
        return gains

    def cost(x: np.ndarray) -> float:
        return -np.log(la.svdvals(wood_berry.GAINS @ matrices(x)[1])[-1])

    def slacks(x: np.ndarray) -> np.ndarray:
        K = pid(x, s)
        sensitivity = np.linalg.inv(np.eye(2) + G @ K)
        maps = {"S": sensitivity, "T": np.eye(2) - sensitivity, "KS": K @ sensitivity}
        gains = [np.linalg.norm(maps[k], 2, (1, 2)) / peak for k, peak in wood_berry.PEAKS.items()]
        return 1 - np.concatenate(gains)

    # Without the signs of the diagonal gains, SLSQP jumps to unstable loops.
    signs = np.tile(np.diag(np.diag(wood_berry.GAINS))[S > 0], 3)
    bounds = [(0 if sign > 0 else None, 0 if sign < 0 else None) for sign in signs]
    random, results = np.random.default_rng(0), []
    for _ in range(STARTS):  # A small multiple of the inverse gain stabilises the column.
        inverse = np.linalg.inv(wood_berry.GAINS * S)[S > 0]
        start = np.outer([10, 5, 3], inverse).ravel() * random.uniform(0.2, 2, 3 * inverse.size)
        constraints = {"type": "ineq", "fun": slacks}
        x = minimize(
            cost,
            start,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"maxiter": 300},
        ).x
        results += [(np.exp(cost(x)), x)] * bool(slacks(x).min() > -1e-4)
    return best_column(sorted(results, key=lambda result: result[0]), matrices)


def best_column(results: list[tuple[float, np.ndarray]], matrices: Callable[..., Any]) -> str:
    limits = [lmisi.LoopBound(name, peak) for name, peak in wood_berry.PEAKS.items()]
    for cost, x in results:
        (Kp, Ki, Kd), one, rate = matrices(x), np.eye(2), 1 / wood_berry.FILTER
        A, C = la.block_diag(0 * one, -rate * one), np.hstack([Ki, -rate * Kd])
        K = control.ss(A, np.vstack([one, rate * one]), C, Kp + rate * Kd)
        if (ratio := lmisi.evaluate(wood_berry.column(), K, limits)) < np.inf:
            return f"{cost:.5g}" + f" (over a limit by {ratio - 1:.2%})" * (ratio > 1 + 1e-4)
    return "none"


def column() -> Iterator[list[object]]:
    yield HEADER
    for name, S in (("Wood-Berry, full", np.ones((2, 2))), ("Wood-Berry, diagonal", np.eye(2))):
        (design, own), (rival, other) = timed(wood_berry.tuned, S), timed(column_by_slsqp, S)
        yield [
            name,
            f"{design.cost:.5g}",
            f"{own:.1f}",
            rival,
            f"{other:.1f}",
            f"{own / other:.2f}",
        ]


def kundur_by_slsqp(plants: list[lmisi.Plant]) -> float:
    """Raise the least damping ratio, with each of the 24 lowest as a constraint."""

    def dampings(x: np.ndarray) -> np.ndarray:
        parts = []
        for gain, first, second in x.reshape(4, 3):  # The washout, and then each lead-lag.
            signal, rows = np.array([-1.0, 0, 0, 1]), [np.array([-0.1, 0, 0, 0.1])]
            for state, lead in zip(np.eye(4)[1:3], (first, second), strict=True):
                rows.append((signal - state) / 0.05)
                signal = state + lead * rows[-1]
            whole = np.vstack([*rows, gain * signal])
            parts.append((whole[:3, :3], whole[:3, 3:], whole[3:, :3], whole[3:, 3:]))
        A, B, C, D = (la.block_diag(*each) for each in zip(*parts, strict=True))
        loops = [np.block([[P.A + P.B2 @ D @ P.C2, P.B2 @ C], [B @ P.C2, A]]) for P in plants]
        poles = np.concatenate([np.linalg.eigvals(loop) for loop in loops])
        poles = poles[poles.imag >= 0]
        return np.sort(-poles.real / np.abs(poles))[:24]

    random, best = np.random.default_rng(0), -1.0
    low, high = np.tile([[0, 0.02, 0.02], [50, 1.5, 1.5]], 4)
    for _ in range(STARTS):
        start = random.uniform(size=12)
        x = minimize(
            lambda x: -x[-1],
            np.append(start, dampings(low + start * (high - low))[0]),
            method="SLSQP",
            bounds=[(0, 1)] * 12 + [(-1, 1)],
            constraints={
                "type": "ineq",
                "fun": lambda x: dampings(low + x[:-1] * (high - low)) - x[-1],
            },
        ).x
        best = max(best, dampings(low + x[:-1] * (high - low))[0])
    return best


def kundur(data: str) -> Iterator[list[object]]:
    yield HEADER
    with warnings.catch_warnings(action="ignore"):  # The files hold no weights, and need none.
        loaded = [lmisi.load(f"{data}/descriptor/kundur{k}.mat").plant for k in range(3)]
    plants, lead = (
        [plant.without_hidden_modes() for plant in loaded],
        lmisi.LeadLag((0.02, 1.5), 0.05),
    )
    stabiliser = lmisi.Gain((0, 50)) * lmisi.Washout(10) * lead * lead
    design, own = timed(lmisi.tune, plants, np.eye(4), stabiliser, lmisi.Damping(0.1))
    rival, other = timed(kundur_by_slsqp, plants)
    figures = f"{0.1 / design.cost:.2%}", f"{own:.1f}", f"{rival:.2%}", f"{other:.1f}"
    yield ["Kundur, least damping", *figures, f"{own / other:.2f}"]


def platoon(*sizes: str) -> Iterator[list[object]]:
    yield ["vehicles", "cost", "closed form", "kp", "closed form", "kv", "closed form", "seconds"]
    for size in map(int, sizes or (60, 200)):
        design, seconds = timed(vehicles.tuned, size)
        best = minimize(
            lambda gains, size=size: vehicles.closed_form(size, *np.abs(gains)),
            [1, 1],
            method="Nelder-Mead",
            options={"xatol": 1e-8, "fatol": 1e-12},
        )
        found = design.cost, -design.tuned[0, 0].k, -design.tuned[0, 1].k
        pairs = zip(found, (best.fun, *np.abs(best.x)), strict=True)
        yield [size, *(f"{each:.6g}" for pair in pairs for each in pair), f"{seconds:.1f}"]


if __name__ == "__main__":
    print_table(
        {"column": column, "kundur": kundur, "platoon": platoon}[sys.argv[1]](*sys.argv[2:])
    )
