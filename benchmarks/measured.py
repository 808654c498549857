"""The Wood-Berry column, tuned on 500 samples of its response and checked on its model.

python -m benchmarks.measured
"""

from collections.abc import Iterator

import control
import numpy as np

import lmisi
from benchmarks.common import print_table
from examples.distillation_pid import DEAD_TIMES, FILTER, GAINS, LAGS, PEAKS, column

# The pattern, the best known cost on the model, and the relative noise on the data.
CASES = [(np.eye(2), 12.815, 0), (None, 2.2601, 0), (None, 2.2601, 0.03)]


def measured(noise: float) -> lmisi.Plant:
    s = 1j * np.logspace(-4, 2, 500)
    values = GAINS[..., None] * np.exp(-DEAD_TIMES[..., None] * s) / (LAGS[..., None] * s + 1)
    real, imaginary = np.random.default_rng(0).normal(size=(2, *values.shape)) * noise / np.sqrt(2)
    return lmisi.Plant.from_loop(control.frd(values * (1 + real + 1j * imaginary), s.imag))


def rows() -> Iterator[tuple[object, ...]]:
    yield "pattern", "noise", "best known", "cost", "on the model", "worst peak over its limit"
    slow_error = lmisi.LoopBound("S", control.tf("s"), band=(0, 1e-4))
    limits = [lmisi.LoopBound(name, peak) for name, peak in PEAKS.items()]
    for S, best, noise in CASES:
        design = lmisi.tune(measured(noise), S, lmisi.PID(Tf=FILTER), slow_error, require=limits)
        cost, peak = (lmisi.evaluate(column(), design, goals) for goals in (slow_error, limits))
        figures = (f"{each:.5g}" for each in (design.cost, cost, peak))
        yield "full" if S is None else "diagonal", f"{noise:.0%}", best, *figures


if __name__ == "__main__":
    print_table(rows())
