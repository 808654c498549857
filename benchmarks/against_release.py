"""The time of the convex steps and of descent, over that of another copy of lmisi.

    python -m benchmarks.against_release RELEASE DATA [CASE ...]

RELEASE is the root of that copy. The two take turns, each in a process of its own, so that both
meet the same changes in the machine's speed. Times are the least CPU seconds of several turns.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import print_table

WORKER = """
import sys, time, lmisi
from benchmarks.dynamic_speed import cascade
from tests.plants import chain, mesh
def grid(name):
    problem = lmisi.load(f"{sys.argv[1]}/networks/{name}.npz")
    return problem.plant, problem.S
for line in sys.stdin:
    call, example, refine = eval(line)
    began = time.process_time()
    getattr(lmisi, call)(*example, method="si", refine=refine, progress=False)
    print(time.process_time() - began, flush=True)
"""
# Each case has its call, its plant and pattern, whether it refines, and its number of turns.
CASES = {
    "chain-20": ("design_static", "chain(10)", False, 9),
    "chain-60": ("design_static", "chain(30)", False, 9),
    "chain-200": ("design_static", "chain(100)", False, 7),
    "chain-1000": ("design_static", "chain(500, True)", False, 7),
    "chain-10000": ("design_static", "chain(5000, True)", False, 2),
    "mesh-32": ("design_static", "mesh(4)", False, 7),
    "mesh-98": ("design_static", "mesh(7)", False, 4),
    "grid_pst_ne": ("design_static", "grid('grid_pst_ne')", False, 7),
    "grid_new_england": ("design_static", "grid('grid_new_england')", False, 4),
    "grid_pst_50": ("design_static", "grid('grid_pst_50')", False, 2),
    "grid_pst_14-refined": ("design_static", "grid('grid_pst_14')", True, 3),
    "cascade-5": ("design_dynamic", "cascade(5)", False, 9),
    "cascade-15": ("design_dynamic", "cascade(15)", False, 7),
    "cascade-30": ("design_dynamic", "cascade(30)", False, 2),
}


def compare(release: Path, data: Path, names: list[str]) -> Iterator[list[str]]:
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, str(data.resolve())],
            cwd=root,
            env=os.environ | {"PYTHONPATH": str(root), "OMP_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for root in (Path(__file__).parents[1], release.resolve())
    ]

    def timed(worker: subprocess.Popen, line: str) -> float:
        print(line, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    yield ["case", "seconds", "release", "ratio"]
    for name in names:
        call, example, refine, turns = CASES[name]
        line = f"{call!r}, {example}, {refine}"
        times = [[timed(worker, line) for worker in workers] for _ in range(turns)]
        ours, theirs = map(min, zip(*times, strict=True))
        yield [name, f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.2f}"]
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    print_table(compare(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:] or list(CASES)))
