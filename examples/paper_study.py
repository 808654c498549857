"""The numerical section of a paper: five methods on random networks, with a table and a figure.

    python examples/paper_study.py
    python examples/paper_study.py --nodes 20 50 100 --seeds 5 --dask tcp://head:8786

The first is a quick trial, and the second is the full study, which also runs without --dask.
It keeps its results in the folder paper_study, so it can be stopped and resumed, and writes
paper_study.tex and paper_study.png. It needs lmisi[pandas].
"""

import argparse
from contextlib import nullcontext
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from scipy.linalg import solve_continuous_are

import lmisi

METHODS = {
    "static": ("block-diagonal", "si", "auto"),
    "dynamic": ("qi-subset", "si", "system-level", "auto"),
}
SECONDS = 60  # for each design


def network(nodes: int, seed: int) -> lmisi.Plant:
    """Return lags, and at every fourth node an oscillator. Up to two earlier nodes drive each."""
    rng, parts, couplings = np.random.default_rng([nodes, seed]), {}, {}
    for k, rate in enumerate(rng.uniform(0.2, 2, nodes)):
        A, B = ([[-rate]], [[1]]) if k % 4 else ([[0, 1], [-rate, -0.2]], [[0], [1]])
        parts[k] = A, B
        for source in rng.integers(max(k - 5, 0), k, size=2).tolist() if k else ():
            couplings[k, source] = B * rng.uniform(-1, 1, len(parts[source][0]))
    return lmisi.Plant.from_network(parts, couplings)


def design(kind: str, method: str, plant: lmisi.Plant) -> lmisi.Design:
    """Pairs of nodes share a controller, which reads itself and the pairs that drive it."""
    own, pair = np.asarray(plant.pattern(hops=0)), np.arange(plant.m) // 2
    same = pair[:, None] == pair
    S = same @ np.asarray(plant.pattern(hops=1)) @ own.T @ same @ own
    if method == "system-level":  # A disturbance stays in its pair. Messages take the links of S.
        return lmisi.design_dynamic(plant, locality=(own.T @ same @ own, S))
    call = lmisi.design_static if kind == "static" else lmisi.design_dynamic
    return call(plant, S, method=method, refine=method == "auto", time_limit=SECONDS)


def run(kind: str, method: str, nodes: int, seed: int) -> tuple[lmisi.Design, dict[str, float]]:
    """Return a design, and the percentage by which it costs more than the centralised LQR."""
    plant = network(nodes, seed)
    found = design(kind, method, plant)
    P = solve_continuous_are(plant.A, plant.B2, np.eye(plant.n), np.eye(plant.m))
    return found, {"excess": 100 * (found.cost / np.sqrt(np.trace(P)) - 1)}


def report(study: lmisi.Study, name: Path) -> None:
    """Write the table of means over the seeds, and the figure."""
    rows = study.to_pandas().assign(solved=lambda rows: rows["status"] == "ok")
    columns = [
        key for key in ("solved", "timed_out", "excess", "states", "cpu_seconds") if key in rows
    ]
    table = rows.groupby(["kind", "method", "nodes"], sort=False)[columns].mean()
    print(table.round(3))
    table.to_latex(name.with_suffix(".tex"), float_format="%.3g", na_rep="", escape=True)

    figure, axes = pyplot.subplots(2, 2, figsize=(10, 6), sharey="row", layout="constrained")
    for kind, (top, bottom) in zip(METHODS, axes.T, strict=True):
        study.plot("nodes", "excess", over="seed", where={"kind": kind}, ax=top)
        study.plot("nodes", "cpu_seconds", over="seed", where={"kind": kind}, ax=bottom)
        top.set(ylabel=f"{kind}: cost above LQR, %", yscale="log")
        bottom.set(ylabel=f"{kind}: processor time, s", yscale="log")
    figure.savefig(name.with_suffix(".png"), dpi=120)


def main(words: list[str] | None = None) -> lmisi.Study:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[4, 8])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("paper_study"), help="the store's folder")
    parser.add_argument("--dask", metavar="ADDRESS", help="of a scheduler, to use its workers")
    args = parser.parse_args(words)
    points = [
        {"kind": kind, "method": method, "nodes": nodes, "seed": seed}
        for kind, methods in METHODS.items()
        for method, nodes, seed in product(methods, args.nodes, range(args.seeds))
    ]
    if args.dask:
        from dask.distributed import Client
    with Client(args.dask) if args.dask else nullcontext() as executor:
        study = lmisi.sweep(run, points, store=args.out, executor=executor)
    report(study, args.out)
    return study


if __name__ == "__main__":
    main()
