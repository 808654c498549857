"""Tuning the Shell fractionator for its step responses, against the same tuning for `Tracking`.

The plant is that of Prett and Morari. Times are in minutes. Each cost is also found by `simulate`,
which shares nothing with tuning or with the judge.

    python -m benchmarks.step_goals [CASE ...]
"""

import sys
import time
from collections.abc import Iterable, Iterator

import control
import numpy as np

import lmisi
from benchmarks.common import print_table

GAINS = np.array([[4.05, 1.77, 5.88], [5.39, 5.72, 6.90], [4.38, 4.42, 7.20]])
LAGS = [[50, 60, 50], [50, 60, 40], [33, 44, 19]]
DEAD_TIMES = [[27, 28, 27], [18, 14, 15], [20, 22, 0]]
# The pattern, the settling time and the best known cost.
CASES = {
    "diagonal-250": (np.eye(3), 250, 1.499),
    "diagonal-500": (np.eye(3), 500, 0.602),
    "full-150": (None, 150, 0.1),
}


def tuned(S: np.ndarray | None, objective: object) -> tuple[lmisi.Design, float]:
    G = control.tf(GAINS[..., None].tolist(), [[[lag, 1] for lag in row] for row in LAGS])
    plant, began = lmisi.Plant.from_loop(G, DEAD_TIMES), time.process_time()
    design = lmisi.tune(plant, S, lmisi.PI(Kp=(-3, 3)), objective, require=lmisi.LoopBound("S", 2))
    return design, time.process_time() - began


def simulated_cost(design: lmisi.Design, settle: float) -> float:
    times = np.linspace(0, 10 * settle, 10_001)
    errors = np.array([design.simulate(times, {f"r[{i}]": 1}).outputs[i] for i in range(3)])
    return max(-errors.min() / 0.1, np.abs(errors[:, times >= settle]).max() / 0.05)


def rows(names: Iterable[str]) -> Iterator[tuple[object, ...]]:
    yield "case", "best known", "cost", "simulated", "CPU s", "for Tracking", "ratio"
    for name in names:
        S, settle, best = CASES[name]
        design, seconds = tuned(S, lmisi.StepResponse(settle))
        usual = tuned(S, lmisi.Tracking(settle))[1]
        costs = (f"{cost:.4f}" for cost in (design.cost, simulated_cost(design, settle)))
        yield name, best, *costs, f"{seconds:.1f}", f"{usual:.1f}", f"{seconds / usual:.1f}"


if __name__ == "__main__":
    print_table(rows(sys.argv[1:] or CASES))
