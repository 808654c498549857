"""Default calls of design_dynamic: how near the optimum they end, how soon and with what order.

    python -m benchmarks.dynamic_design mixed           # 200 mixed-sensitivity problems
    python -m benchmarks.dynamic_design chain RELEASE   # against the lmisi in the folder RELEASE
    python -m benchmarks.dynamic_design growth          # the chain from 10 to 100 states

Times are CPU seconds on one thread. Each design of a chain has a process of its own.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lmisi
from benchmarks.common import print_table
from benchmarks.mixed_sensitivity import mixed_sensitivity

HERE = Path(__file__).parent
PROBLEMS, TOLERANCE = 200, 2e-3
COMPARED = (("dynamic", "h2", 40), ("dynamic", "hinf", 10), ("static", "hinf", 40))
STATES = (10, 20, 40, 60, 100)


class Run(NamedTuple):
    cost: float
    gap: float
    order: int
    seconds: float
    megabytes: float


def run(package: Path, *case: object) -> Run:
    command = [sys.executable, str(HERE / "chain_run.py"), *map(str, case)]
    variables = os.environ | {"PYTHONPATH": str(package), "OPENBLAS_NUM_THREADS": "1"}
    return Run(*json.loads(subprocess.check_output(command, env=variables)))


def mixed() -> Iterator[list[object]]:
    yield ["problems", "within 0.2%", "worst gap", "order ≤ plant's", "median (s)", "worst (s)"]
    gaps, small, times = [], 0, []
    for seed in range(PROBLEMS):
        plant, began = mixed_sensitivity(seed), time.process_time()
        design = lmisi.design_dynamic(plant, None, "hinf")
        times.append(time.process_time() - began)
        gaps.append(design.gap)
        small += design.K.nstates <= plant.n
    within = sum(gap <= TOLERANCE for gap in gaps)
    yield [
        PROBLEMS,
        within,
        f"{max(gaps):.3%}",
        small,
        f"{np.median(times):.2f}",
        f"{max(times):.2f}",
    ]


def chain(release: str) -> Iterator[list[object]]:
    yield ["design", "states", "cost / release's", "time (s)", "release (s)", "speed-up"]
    for kind, norm, states in COMPARED:
        new, old = (run(package, kind, norm, states) for package in (HERE.parent, Path(release)))
        times = (f"{each:.1f}" for each in (new.seconds, old.seconds, old.seconds / new.seconds))
        yield [f"{kind} {norm}", states, f"{new.cost / old.cost:.4f}", *times]


def growth() -> Iterator[list[object]]:
    yield ["norm", "states", "cost", "gap", "controller states", "time (s)", "memory (MB)"]
    for states in STATES:
        cost, gap, order, seconds, size = run(HERE.parent, "dynamic", "h2", states)
        yield ["h2", states, f"{cost:.5g}", f"{gap:.2%}", order, f"{seconds:.1f}", f"{size:.0f}"]


if __name__ == "__main__":
    print_table({"mixed": mixed, "chain": chain, "growth": growth}[sys.argv[1]](*sys.argv[2:]))
