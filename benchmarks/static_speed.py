"""The time and memory of the static convex step, beside hand-written models and stock solvers.

    python -m benchmarks.static_speed [DATA] [--plants NAME ...] [--peers NAME ...] [--plot FILE]

DATA is a folder that holds networks/; without it the power grids are left out. Every time includes
building the model. lmisi's is that of the whole call design_static(method="si", refine=False),
and "verification" is its screen for fixed modes and its check of the final gain.
"""

import argparse
import math
from collections.abc import Iterable
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.static_runs import Run, example, run

FAMILIES = {
    "chain": ["chain-20", "chain-60", "chain-200", "chain-1000", "chain-10000"],
    "mesh": ["mesh-32", "mesh-98", "mesh-200"],
    "grid": ["grid_pst_ne", "grid_new_england", "grid_pst_50", "grid_pst_zico50"],
}
# For each peer: its title, its time-out in seconds, and the most states that it is tried on.
PEERS = {
    "handwritten_cvxpy": ("hand-written CVXPY + Clarabel", 40, 75),
    "handwritten_picos": ("hand-written PICOS + CVXOPT", 12, 75),
    "reduced_cvxopt": ("reduced, CVXOPT", 8, 1000),
    "reduced_qics": ("reduced, QICS", 8, 1000),
    "reduced_clarabel": ("reduced, Clarabel", 8, 1000),
}
AGREEMENT = 1e-4
RICCATI_STATES = 100
Results = dict[str, dict[str, Run]]


def family_of(name: str) -> str:
    return name.replace("_", "-").partition("-")[0]


def measure(sizes: dict[str, int], peers: list[str], data: Path | None, patience: float) -> Results:
    """A peer that runs out of time is spared the larger plants of that family.

    Hand-written CVXPY is the baseline, so even its time-out is worth having.
    """
    results: Results = {}
    too_slow = set()
    for name, n in sizes.items():
        row = results[name] = {"lmisi": run("lmisi", name, data, 900)}
        if family_of(name) == "grid" and n > RICCATI_STATES:
            row["riccati"] = run("riccati", name, data, 900)
        for peer in peers:
            _, timeout, most = PEERS[peer]
            if n <= most and (peer, family_of(name)) not in too_slow:
                row[peer] = run(peer, name, data, patience * timeout)
                if row[peer].failure.startswith("over") and peer != "handwritten_cvxpy":
                    too_slow.add((peer, family_of(name)))
    return results


def agrees(row: dict[str, Run], method: str) -> bool:
    return method in row and abs(row[method].value / row["lmisi"].value - 1) <= AGREEMENT


def time_cell(row: dict[str, Run], method: str) -> str:
    if method not in row:
        return "not run"
    result = row[method]
    if result.failure or agrees(row, method):
        return result.failure or f"{result.seconds:.3g}"
    return f"{result.seconds:.3g}, wrong by {result.value / row['lmisi'].value - 1:+.1e}"


def ratios(row: dict[str, Run]) -> list[str]:
    """Stock solvers verify nothing, so lmisi's verification is left out against them."""
    ours = row["lmisi"]
    stock = [row[peer].seconds for peer in row if peer.startswith("reduced") and agrees(row, peer)]
    by_hand = row.get("handwritten_cvxpy", Run())
    figures = [
        (ours.seconds - ours.checking) / min(stock) if stock else math.inf,
        ours.seconds / row["riccati"].seconds if "riccati" in row else math.inf,
    ]
    texts = [f"{figure:.3g}" if math.isfinite(figure) else "" for figure in figures]
    lead = f"{by_hand.seconds / ours.seconds:.0f}" if math.isfinite(by_hand.seconds) else ""
    return [f"over {lead}" if by_hand.failure and lead else lead, *texts]


def report(results: Results, sizes: dict[str, int], peers: list[str]) -> None:
    titles = [PEERS[peer][0] for peer in peers]
    seconds = [["plant", "n", "bound", "lmisi", "of which verification", *titles]]
    times = ["hand-written CVXPY / lmisi", "lmisi / best right stock solver", "lmisi / Riccati"]
    quotients, memory = [["plant", *times]], [["plant", "lmisi", *titles]]
    for name, row in results.items():
        ours, cells = row["lmisi"], [time_cell(row, peer) for peer in peers]
        own = [f"{ours.value:.6f}", time_cell(row, "lmisi"), f"{ours.checking:.2g}"]
        seconds.append([name, str(sizes[name]), *own, *cells])
        quotients.append([name, *ratios(row)])
        peaks = (row.get(method, Run()).megabytes for method in ("lmisi", *peers))
        memory.append([name, *(f"{peak:.0f}".lstrip("0") for peak in peaks)])
    print_table(seconds, "Seconds:")
    print_table(quotients, "Ratios of times:")
    print_table(memory, "Peak memory of the process, in MB:")
    header = ["from", "to", "factor", "exponent"]
    print_table([header, *growth(results, sizes)], "Growth of lmisi's time:")


def growth(results: Results, sizes: dict[str, int]) -> Iterable[list[str]]:
    for family in FAMILIES:
        names = [name for name in results if family_of(name) == family][-2:]
        if len(names) == 2:
            small, large = names
            factor = results[large]["lmisi"].seconds / results[small]["lmisi"].seconds
            yield [
                small,
                large,
                f"{factor:.1f}",
                f"{math.log(factor, sizes[large] / sizes[small]):.2f}",
            ]


def plot(results: Results, sizes: dict[str, int], peers: list[str], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for axes, family in zip(figure.subplots(1, len(FAMILIES), sharey=True), FAMILIES, strict=True):
        for method in ("lmisi", *peers):
            names = [
                n for n, row in results.items() if family_of(n) == family and agrees(row, method)
            ]
            label, width = ("lmisi", 3) if method == "lmisi" else (PEERS[method][0], 1)
            times = [results[name][method].seconds for name in names]
            axes.plot([sizes[name] for name in names], times, "o-", label=label, linewidth=width)
        axes.set(title=family, xlabel="states", xscale="log", yscale="log", xlim=(10, 2e4))
    figure.axes[0].set_ylabel("seconds, for a right answer")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, help="the folder that holds networks/")
    parser.add_argument("--plants", nargs="+", help="families, or plants such as chain-400")
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--patience", type=float, default=1, help="a factor on the time-outs")
    parser.add_argument("--plot", type=Path, default=Path("static_speed.png"))
    options = parser.parse_args()
    chosen = options.plants or [family for family in FAMILIES if options.data or family != "grid"]
    names = [name for each in chosen for name in FAMILIES.get(each, [each])]
    sizes = {name: example(name, options.data)[0].n for name in names}
    results = measure(sizes, options.peers, options.data, options.patience)
    report(results, sizes, options.peers)
    plot(results, sizes, options.peers, options.plot)


if __name__ == "__main__":
    main()
