"""How well a study uses two cores, and what it costs beyond its points.

Run `python -m benchmarks.study_speed` on an idle machine with two cores or more. Every time is
wall-clock, and includes starting the workers and writing the store.
"""

import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import lmisi
from benchmarks.common import print_table
from lmisi.plants import chain

DESIGNS = {"rho": np.geomspace(0.1, 10, 20), "stiffness": np.linspace(0.5, 2, 10)}
TRIVIAL = {"a": range(100), "b": range(100)}


def design(rho: float, stiffness: float) -> lmisi.Design:
    plant, S = chain(15)
    plant = plant.replace(A=stiffness * plant.A, D12=np.sqrt(rho) * plant.D12)
    return lmisi.design_static(plant, S)


def add(a: int, b: int) -> dict[str, int]:
    return {"cost": a + b}


def timed(
    run: Callable[..., Any], grid: Any, workers: int, store: str
) -> tuple[float, list[float]]:
    """Return the seconds that a study takes, and its costs."""
    start = time.perf_counter()
    study = lmisi.sweep(run, grid, store=store, workers=workers, progress=False)
    seconds = time.perf_counter() - start
    if any(row["status"] != "ok" for row in study.rows):
        raise SystemExit(f"some points failed:\n{study}")
    return seconds, [row["cost"] for row in study.rows]


def main() -> None:
    with tempfile.TemporaryDirectory(dir=".") as folder:  # /tmp may be memory, with no cost to sync
        one, costs = timed(design, DESIGNS, 1, f"{folder}/one")
        two, again = timed(design, DESIGNS, 2, f"{folder}/two")
        fresh, sums = timed(add, TRIVIAL, 2, f"{folder}/trivial")
        resumed, _ = timed(add, TRIVIAL, 2, f"{folder}/trivial")
    if not np.allclose(costs, again, rtol=1e-9):
        raise SystemExit("one worker and two gave different costs")
    rows = [["study, with a store", "workers", "seconds", "ms per point", "speed-up"]]
    for name, count, workers, seconds, gain in (
        ("designs for 30 states", len(costs), 1, one, ""),
        ("designs for 30 states", len(costs), 2, two, f"{one / two:.2f}"),
        ("trivial points", len(sums), 2, fresh, ""),
        ("trivial points, all found in the store", len(sums), 2, resumed, ""),
    ):
        each = 1000 * seconds / count
        rows.append([f"{count:,} {name}", str(workers), f"{seconds:.1f}", f"{each:.2f}", gain])
    print_table(rows)


if __name__ == "__main__":
    main()
