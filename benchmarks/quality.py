"""How good the controllers of method="auto" are, on the power, traffic and COMPleib plants.

    python -m benchmarks.quality DATA [networks] [restrictions] [stabilise] [hinf] [dynamic]

DATA is a folder that holds networks/ and compleib/, each with .npz plants and an index.csv.
"""

import argparse
import csv
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la

import lmisi
from benchmarks.common import print_table
from lmisi.patterns.coarsening import coarser_patterns
from lmisi.plants import measured_chain, three_states

# The first four costs are published. The others are HIFOO 3.501's best in 10 to 30 s.
HIFOO = {"AC15": 15.2919, "HE4": 22.8382, "HF2D11": 77237.0, "DLR2": 4006.6}
HIFOO |= {"AC3": 3.542856, "AC9": 1.004567, "AC11": 2.831936, "AC12": 0.316153, "AC18": 11.88087}
HIFOO |= {"HE3": 0.807087, "REA1": 0.867082, "TMD": 2.521357, "WEC1": 5.647217}
FAILURES = {
    lmisi.Infeasible: "infeasible",
    lmisi.TimeLimit: "out of time",
    lmisi.InputError: "refused",
    lmisi.Error: "failed",
}
Row = list[str]


def timed(design: Any, *args: Any, **options: Any) -> tuple[lmisi.Design | str, float]:
    """Return the design, or the name of its error, and the seconds that it took."""
    began = time.perf_counter()
    try:
        result = design(*args, progress=False, **options)
    except lmisi.Error as error:
        result = next(text for kind, text in FAILURES.items() if isinstance(error, kind))
    return result, time.perf_counter() - began


def figure(result: lmisi.Design | str, name: str = "cost") -> str:
    value = result if isinstance(result, str) else getattr(result, name)
    return "none" if value is None else value if isinstance(value, str) else f"{value:.6g}"


def index(folder: Path) -> list[dict[str, str]]:
    with open(folder / "index.csv", newline="") as file:
        return list(csv.DictReader(file))


def networks(data: Path) -> Iterator[Row]:
    yield [
        "plant",
        "n",
        "diagonal",
        "SI",
        "auto",
        "best known",
        "lower bound",
        "seconds",
        "winning start",
    ]
    cases = [("three states", *three_states(), "3.40166")]
    for row in index(data / "networks"):
        problem = lmisi.load(data / "networks" / f"{row['name']}.npz")
        cases.append((row["name"], problem.plant, problem.S, row["h2_best_known"] or "none"))
    for name, plant, S, known in cases:
        limit = 5 if plant.n <= 60 else 40
        convex = [
            timed(lmisi.design_static, plant, S, method=method, refine=False, time_limit=limit)[0]
            for method in ("diagonal", "si")
        ]
        auto, seconds = timed(lmisi.design_static, plant, S, time_limit=limit)
        costs = [figure(each) for each in (*convex, auto)]
        yield [
            name,
            str(plant.n),
            *costs,
            known,
            figure(auto, "lower_bound"),
            f"{seconds:.1f}",
            figure(auto, "start"),
        ]


def restrictions(data: Path) -> Iterator[Row]:
    """What each other restriction adds: its bound, and in brackets its cost after refinement."""
    yield ["plant", "SI", "slack", "best coarser T", "Γ from the refined gain"]
    for row in (row for row in index(data / "networks") if int(row["n"]) <= 48):
        problem = lmisi.load(data / "networks" / f"{row['name']}.npz")
        plant, S = problem.plant, problem.S
        loop = lmisi.design_static(plant, S, progress=False).closed_loop()
        noise = loop.B @ loop.B.T + 1e-6 * np.eye(plant.n)
        if plant.dt:
            gramian = la.solve_discrete_lyapunov(loop.A, noise)
        else:
            gramian = la.solve_continuous_lyapunov(loop.A, -noise)
        worth = np.abs(lmisi.design_static(plant, progress=False).K)
        families = [
            [{"method": "si"}],
            [{"method": "slack"}],
            [{"method": "si", "T": T} for T in islice(coarser_patterns(S, worth), 8)],
            [{"method": "si", "Gamma": la.inv(gramian)}],
        ]
        yield [row["name"], *(least_bound(plant, S, family) for family in families)]


def least_bound(plant: lmisi.Plant, S: Any, family: list[dict[str, Any]]) -> str:
    results = [timed(lmisi.design_static, plant, S, time_limit=30, **each)[0] for each in family]
    solved = [each for each in results if not isinstance(each, str) and each.bound is not None]
    if not solved:
        return figure(results[0], "bound") if results else "none exists"
    best = min(solved, key=lambda each: each.bound)
    return f"{best.bound:.5g} ({best.cost:.5g})"


def stabilise(data: Path) -> Iterator[Row]:
    yield ["plants", "stabilised", "median seconds", "longest seconds", "missed"]
    times, missed = [], []
    for row in index(data / "compleib"):
        if row["static_gain_stabilises"] == "yes":
            plant = lmisi.load(data / "compleib" / f"{row['name']}.npz").plant
            result, seconds = timed(lmisi.design_static, plant, None, "stabilize", time_limit=6)
            times.append(seconds)
            missed += [row["name"]] if isinstance(result, str) else []
    times.sort()
    counts = [str(len(times)), str(len(times) - len(missed))]
    yield [
        *counts,
        f"{times[len(times) // 2]:.2f}",
        f"{times[-1]:.2f}",
        ", ".join(missed) or "none",
    ]


def hinf(data: Path) -> Iterator[Row]:
    yield ["plant", "HIFOO", "auto", "lower bound", "seconds", "winning start"]
    for name, published in HIFOO.items():
        plant = lmisi.load(data / "compleib" / f"{name}.npz").plant
        auto, seconds = timed(lmisi.design_static, plant, None, "hinf", time_limit=10)
        yield [
            name,
            f"{published:g}",
            figure(auto),
            figure(auto, "lower_bound"),
            f"{seconds:.1f}",
            figure(auto, "start"),
        ]


def dynamic(data: Path) -> Iterator[Row]:
    yield ["order", "auto", "centralised LQG", "states", "seconds", "winning start"]
    plant, S = measured_chain(5)
    lqg = lmisi.design_dynamic(plant, progress=False)
    for order in (None, 2):
        auto, seconds = timed(lmisi.design_dynamic, plant, S, order=order)
        states = auto if isinstance(auto, str) else str(auto.K.nstates)
        yield [
            str(order),
            figure(auto),
            figure(lqg),
            states,
            f"{seconds:.1f}",
            figure(auto, "start"),
        ]


def main() -> None:
    tables = {table.__name__: table for table in (networks, restrictions, stabilise, hinf, dynamic)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", default=list(tables))
    arguments = parser.parse_args()
    for name in arguments.tables:
        if name == "dynamic" or arguments.data.is_dir():
            print_table(tables[name](arguments.data))
        else:
            print(f"Skipped {name}: there is no folder {arguments.data}.\n")


if __name__ == "__main__":
    main()
