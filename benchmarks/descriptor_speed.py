"""Loading a descriptor model, against one Riccati solve of its size.

python -m benchmarks.descriptor_speed bips98_606.mat
"""

import sys
import time
import tracemalloc

import numpy as np
import scipy.linalg as la

import lmisi
from benchmarks.common import print_table


def main(path: str) -> None:
    tracemalloc.start()
    plant = lmisi.load(path).plant
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    start = time.process_time()
    lmisi.load(path)
    loading = time.process_time() - start
    # A stable random plant of the same size, so that the Riccati solver cannot fail early.
    rng, n = np.random.default_rng(0), plant.n
    A, B = rng.normal(size=(n, n)) / np.sqrt(n) - 2 * np.eye(n), rng.normal(size=(n, plant.m))
    start = time.process_time()
    la.solve_continuous_are(A, B, np.eye(n), np.eye(plant.m))
    riccati = time.process_time() - start
    header = "states", "load, s", "arrays at their peak, MB", "Riccati, s", "load / Riccati"
    row = n, f"{loading:.2f}", f"{megabytes:.0f}", f"{riccati:.1f}", f"{loading / riccati:.3f}"
    print_table([header, row])


if __name__ == "__main__":
    main(sys.argv[1])
