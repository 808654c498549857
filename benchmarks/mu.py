"""Robust performance on two published problems, beside dkpy.

    python -m benchmarks.mu [PYTHON]

PYTHON is the interpreter of a separate environment that has dkpy. That needs slycot, whose licence
(GPL version 2) does not combine with lmisi's, so the two never share a process. Times are CPU
seconds on one thread, and each tool gives its own μ: dkpy's is the peak on its grid.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator

import lmisi
from benchmarks.common import print_table
from benchmarks.mu_plants import column, suspension

# Three rounds with scalings of order 4, on 61 frequencies, as in the example of dkpy's README.
DKPY = """
import json, time, dkpy, numpy as np
example = dkpy.example_skogestad2006_p325()
steps = dkpy.HinfSynSlicot(), dkpy.SsvLmiBisection(n_jobs=None), dkpy.DScaleFitSlicot()
blocks = [dkpy.ComplexFullBlock(size, size) for size in (1, 1, 2)]
began = time.process_time()
K, _, mu = dkpy.DkIterListOrder(*steps, fit_orders=[4, 4, 4]).synthesize(
    example["P"], example["n_y"], example["n_u"], np.logspace(-3, 3, 61), blocks
)[:3]
print(json.dumps([float(mu), K.nstates, time.process_time() - began]))
"""


def rows(python: str | None) -> Iterator[list[object]]:
    yield ["problem", "tool", "μ", "controller states", "time (s)", "time / dkpy's"]
    peer = None
    if python:
        variables = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.check_output([python, "-c", DKPY], env=variables)
        mu, states, peer = json.loads(output.splitlines()[-1])
        yield ["column", "dkpy", f"{mu:.4f}", states, f"{peer:.1f}", 1]
    for problem, order in ((column, None), (suspension, None), (suspension, 3)):
        (plant, goal), began = problem(), time.process_time()
        design = lmisi.design_dynamic(plant, None, goal, order=order)
        seconds = time.process_time() - began
        ratio = f"{seconds / peer:.2f}" if peer and problem is column else ""
        tool = "lmisi" if order is None else f"lmisi, order={order}"
        yield [
            problem.__name__,
            tool,
            f"{design.cost:.4f}",
            design.K.nstates,
            f"{seconds:.1f}",
            ratio,
        ]


if __name__ == "__main__":
    print_table(rows(sys.argv[1] if sys.argv[1:] else None))
