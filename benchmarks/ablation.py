"""What each stage and each limit of the search is worth: run with it and without, and compare.

    python -m benchmarks.ablation run DATA all.jsonl [--sets compleib mu] [--seeds 0 1 2]
    python -m benchmarks.ablation run DATA off.jsonl --off "restarts" --like all.jsonl
    python -m benchmarks.ablation run DATA less.jsonl --set PATIENCE=7 --like all.jsonl
    python -m benchmarks.ablation compare all.jsonl off.jsonl less.jsonl

`--off` takes names of stages, and `--set` entries of lmisi/search/effort.py, or other constants
such as tuning.merit._PERIOD. `--like` repeats the runs of an earlier file, or with `--off` alone
just those in which such a stage took a step. Each run is a line of JSON: its cost, or null if it
was not solved, the controller's order, the closed loops that descent evaluated, the CPU seconds and
the steps.
"""

import argparse
import ast
import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import lmisi
from benchmarks.common import print_table
from benchmarks.search_cases import SETS
from lmisi.loops.differentiable import DifferentiableLoop

# A cost counts as changed from this share on.
CHANGE = 1e-3
Runs = dict[tuple[str, str, int], dict[str, Any]]


def measured(call: Callable[..., lmisi.Design], seed: int, off: list[str] | None) -> dict[str, Any]:
    """Design once, without the stages `off`. With None the search is left untouched."""
    run: dict[str, Any] = {"cost": None, "order": None, "evaluations": 0, "stages": []}
    build = DifferentiableLoop.__init__

    def counted(*arguments: Any, **options: Any) -> None:
        run["evaluations"] += 1
        build(*arguments, **options)

    def unless_off(stage: Any, state: Any, budget: Any) -> None:
        if stage.name not in off:
            before = len(state.log)
            run_stage(stage, state, budget)
            if len(state.log) > before and stage.name not in run["stages"]:
                run["stages"].append(stage.name)

    with ExitStack() as patches:
        patches.enter_context(patch.object(DifferentiableLoop, "__init__", counted))
        if off is not None:
            from lmisi.search.runner import run_stage

            patches.enter_context(patch("lmisi.search.runner.run_stage", unless_off))
        began = time.process_time()
        try:
            design = call(seed=seed, progress=False)
            # Any stabilising controller is as good as another.
            run["cost"] = 1.0 if design.objective == "stabilize" else design.cost
            run["order"], run["start"] = getattr(design.K, "nstates", 0), design.start
            run["steps"] = [(step.name, step.cost, round(step.seconds, 2)) for step in design.steps]
        except lmisi.Error as error:
            run["error"] = type(error).__name__
    return run | {"seconds": round(time.process_time() - began, 2)}


def read(path: Path) -> Runs:
    runs = map(json.loads, path.read_text().splitlines())
    return {(run["set"], run["case"], run["seed"]): run for run in runs}


def record(arguments: argparse.Namespace) -> None:
    for name, value in (each.split("=") for each in arguments.set):
        place = "lmisi" if "." in name else "lmisi.search.effort"
        patch(f"{place}.{name}", ast.literal_eval(value)).start()
    off, earlier = arguments.off, arguments.like and read(arguments.like)
    if earlier and off and not arguments.set:
        earlier = {key: run for key, run in earlier.items() if set(off) & set(run["stages"])}
    with arguments.file.open("a") as file:
        for group in arguments.sets:
            for case, call in SETS[group](arguments.data):
                for seed in arguments.seeds:
                    chosen = not arguments.cases or case in arguments.cases
                    if chosen and (earlier is None or (group, case, seed) in earlier):
                        run = measured(call, seed, None if arguments.release else off)
                        key = {"set": group, "case": case, "seed": seed}
                        print(json.dumps(key | run), file=file, flush=True)


def comparison(base: Runs, others: list[Path]) -> Iterator[list[object]]:
    yield ["file", "runs", "lost", "costlier", "cheaper", "higher order", "evaluations", "time"]
    for path in others:
        pairs = [(key, base[key], run) for key, run in read(path).items() if key in base]
        lost, costlier, cheaper, larger = [], [], [], []
        for key, old, new in pairs:
            name = "/".join(map(str, key))
            if old["cost"] is None or new["cost"] is None:
                lost += [name] if old["cost"] is not None else []
                cheaper += [f"{name} solved"] if new["cost"] is not None else []
                continue
            # A cost that can reach 0 ends at a value that is only rounding.
            change = (new["cost"] - old["cost"]) / max(old["cost"], 1e-4)
            if abs(change) >= CHANGE:
                (costlier if change > 0 else cheaper).append(f"{name} {change:+.2%}")
            elif new["order"] > old["order"]:
                larger.append(f"{name} {old['order']}→{new['order']}")
        ratios = (
            sum(new[figure] for _, _, new in pairs) / (sum(old[figure] for _, old, _ in pairs) or 1)
            for figure in ("evaluations", "seconds")
        )
        lists = (", ".join(each) or "none" for each in (lost, costlier, cheaper, larger))
        yield [path.stem, len(pairs), *lists, *(f"{ratio:.2f}×" for ratio in ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    run, compare = commands.add_parser("run"), commands.add_parser("compare")
    run.add_argument("data", type=Path)
    run.add_argument("file", type=Path)
    run.add_argument("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    run.add_argument("--cases", nargs="+")
    run.add_argument("--seeds", nargs="+", type=int, default=[0])
    run.add_argument("--off", nargs="+", default=[])
    run.add_argument("--set", nargs="+", default=[])
    run.add_argument("--like", type=Path)
    run.add_argument("--release", action="store_true", help="for a lmisi with other stages")
    compare.add_argument("files", nargs="+", type=Path)
    arguments = parser.parse_args()
    if arguments.command == "run":
        record(arguments)
    else:
        print_table(comparison(read(arguments.files[0]), arguments.files[1:]))


if __name__ == "__main__":
    main()
