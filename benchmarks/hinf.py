"""Default H∞ designs on networks, beside another copy of lmisi and a centralised Riccati design.

    python -m benchmarks.hinf PART [--release FOLDER] [--limit SECONDS] [--data DATA]

PART is a name in PARTS, "networks" or "methods" (these two need DATA), or a call of
benchmarks/hinf_run.py such as "static_tree(400)". FOLDER is the root of the other copy, and SECONDS
its `time_limit`. Each design has a process of its own, with one thread. Times are CPU seconds.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from unittest import mock

from benchmarks import search_cases
from benchmarks.common import print_table
from benchmarks.quality import index

ROOT = Path(__file__).parents[1]
PARTS = {
    "chain": [f"measured_chain({states})" for states in (20, 40, 100)],
    "springs": [f"static_chain(40, {each})" for each in ("2, 0", "3, 0.5", "1, 0.1", "6, 0.02")],
    "trees": ["dynamic_tree(50)", "static_tree(200)"],
    "rod": ["rod(160)"],
    "growth": [f"static_tree({states})" for states in (20, 50, 100, 200, 400)],
}


def run(root: Path, case: str, *limit: str) -> list[float]:
    """Return the cost, its lower bound, the seconds and the peak megabytes."""
    variables = os.environ | {"PYTHONPATH": str(root.resolve()), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, str(ROOT / "benchmarks" / "hinf_run.py"), case, *limit]
    return json.loads(subprocess.check_output(command, env=variables).splitlines()[-1])


def rows(cases: list[str], release: Path | None, limit: list[str]) -> Iterator[list[str]]:
    other = ["other copy's cost", "its time, as a multiple"] if release else []
    yield ["plant", "cost", "gap", "seconds", "peak MB", "Riccati's time, as a multiple", *other]
    for case in cases:
        cost, bound, seconds, megabytes = run(ROOT, case)
        name = Path(case).name.removesuffix(".npz')")
        row = [name, f"{cost:.5g}", f"{cost / bound - 1:.2%}" if bound else "", f"{seconds:.1f}"]
        row += [f"{megabytes:.0f}", f"{run(ROOT, f'centralised({case})')[2] / seconds:.2g}"]
        if release:
            other_cost, _, other_seconds, _ = run(release, case, *limit)
            row += [f"{other_cost:.5g}", f"{other_seconds / seconds:.2g}"]
        yield row


def methods(data: Path) -> Iterator[list[str]]:
    """Design with each of the two optimisers alone."""
    yield ["problem", "soft maximum", "seconds", "SQP", "seconds"]
    names = "Wood-Berry diagonal", "Kundur", "AC18", "REA1", "TMD"
    calls = dict(chain(search_cases.tuning(data), search_cases.compleib(data)))
    for name in names:
        row = [name]
        for sqp in (False, True):
            with mock.patch("lmisi.tuning.descent._suits_sqp", return_value=sqp):
                began = time.process_time()
                row += [f"{calls[name]().cost:.5g}", f"{time.process_time() - began:.1f}"]
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", help=f"{', '.join(PARTS)}, networks, methods, or a call")
    parser.add_argument("--release", type=Path)
    parser.add_argument("--limit", nargs=1, default=[])
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    if arguments.part == "methods":
        print_table(methods(arguments.data))
        return
    cases = PARTS.get(arguments.part, [arguments.part])
    if arguments.part == "networks":
        folder = arguments.data / "networks"
        names = [row["name"] for row in index(folder) if int(row["n"]) <= 160]
        cases = [f"stored({str(folder / f'{name}.npz')!r})" for name in names]
    print_table(rows(cases, arguments.release, arguments.limit))


if __name__ == "__main__":
    main()
