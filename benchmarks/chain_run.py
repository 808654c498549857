"""One default design for the chain with position sensors, by whichever lmisi is on the path.

python benchmarks/chain_run.py dynamic hinf 10
"""

import json
import sys
import time

import control  # noqa: F401 (loaded here, so that its import is not timed)
import numpy as np

import lmisi


def chain(states: int) -> tuple[lmisi.Plant, np.ndarray]:
    """Return lightly damped masses in a row. Each input reads its own and two more positions."""
    one = np.eye(states // 2)
    neighbours = np.eye(len(one), k=1) + np.eye(len(one), k=-1)
    A = np.kron(one, [[0, 1], [-2, -0.1]]) + np.kron(neighbours, [[0, 0], [1, 0]])
    B, C = np.kron(one, [[0], [1]]), np.kron(one, [[1, 0]])
    return lmisi.Plant.from_lqg(A, B, C, Q=1, R=1, W=1, V=0.1), one + neighbours


if __name__ == "__main__":
    import resource  # Windows lacks it, and the tests import `chain`.

    kind, norm, states = sys.argv[1:]
    began = time.process_time()
    design = getattr(lmisi, f"design_{kind}")(*chain(int(states)), norm)
    seconds = time.process_time() - began
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    order = getattr(design.K, "nstates", 0)
    print(json.dumps([design.cost, design.gap, order, seconds, megabytes]))
