"""The command sweep."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from lmisi.cli.output import FIGURES, check_picture, deliver, print_json, save_picture
from lmisi.cli.recipes import Recipe, users_function
from lmisi.cli.study_file import StudyFile, read_study
from lmisi.errors import InputError
from lmisi.files.access import check_writable, reading
from lmisi.studies.points import Parameters, as_points, check_call
from lmisi.studies.study import Study
from lmisi.studies.sweep import sweep
from lmisi.studies.tables import cell, is_finite

RUNNING = ("store", "workers", "timeout", "out", "plot")


def run_sweep(args: Namespace) -> int:
    with reading(args.study), redirect_stdout(sys.stderr):
        described = read_study(args.study)
        run, points = _function(described)
    overrides = {name: getattr(args, name) for name in RUNNING if getattr(args, name) is not None}
    running = described.running | overrides
    writers = _writers(running.pop("out", None), running.pop("plot", None))
    progress = False if args.quiet else None
    with _prints_aside() if args.json else nullcontext():
        study = sweep(run, points, retry=args.retry, progress=progress, **running)
    try:
        if args.json:
            print_json(_fields(study))
        else:
            print(study, flush=True)
    finally:
        status = deliver(partial(write, study) for write in writers)
    return status


def _function(described: StudyFile) -> tuple[Callable[..., Any], list[Parameters]]:
    points = as_points(described.grid)
    if twice := described.settings.keys() & points[0].keys():
        raise InputError(f"sets {min(twice)} both for the whole study and for each point")
    if "function" in described.settings:
        run = users_function(described.folder, described.settings)
        check_call(run, points[0])
        return run, points
    recipe = Recipe(described.folder, described.settings)
    points = [recipe.identified(point) for point in points]
    recipe.check(points)
    return recipe, points


@contextmanager
def _prints_aside() -> Iterator[None]:
    """Send what the workers print to standard error, so that standard output is only JSON."""
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def _writers(out: Path | None, plot: Path | None) -> list[Callable[[Study], Any]]:
    writers: list[Callable[[Study], Any]] = []
    if out:
        if out.suffix.lower() != ".csv":
            raise InputError(f"{out}: the rows are saved as CSV, so the name must end in .csv")
        check_writable(out)
        writers.append(lambda study: study.to_csv(out))
    if plot:
        check_picture(plot)
        writers.append(
            lambda study: save_picture(plot, lambda make: study.plot(ax=make().subplots()).figure)
        )
    return writers


def _fields(study: Study) -> dict[str, Any]:
    """Return the rows, under the figures of the point that costs least."""
    rows = [{name: cell(value) for name, value in row.items()} for row in study.rows]
    costed = [row for row in rows if is_finite(row["cost"])]
    best = min(costed, key=lambda row: row["cost"], default={})
    return {name: best.get(name) for name in FIGURES} | {"rows": rows}
