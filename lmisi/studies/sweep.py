"""The entry point of parameter studies."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, TypeAlias

from lmisi.arguments import as_count, as_flag, as_number
from lmisi.design.progress import is_interactive
from lmisi.errors import InputError
from lmisi.files.access import as_path
from lmisi.studies.executors import check_executor, run_on_executor
from lmisi.studies.points import INTERRUPTED, LOST, Parameters, as_points, check_call
from lmisi.studies.processes import Results, run_on_processes
from lmisi.studies.store import open_store
from lmisi.studies.study import Study
from lmisi.studies.worker import shipped

Runner: TypeAlias = Callable[[dict[int, Parameters]], Results]

MAX_WORKERS = 1024


def sweep(
    run: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]],
    *,
    store: str | PathLike[str] | None = None,
    workers: int | None = None,
    executor: Any = None,
    timeout: float | None = None,
    retry: bool = False,
    progress: bool | None = None,
) -> Study:
    """Call `run` at every point of a grid, in parallel, and return a row for each.

    run:       takes the parameters by name, and returns a Design, a dict of numbers, or both
               as (design, {...}).
    grid:      a dict of lists, for every combination; or a list of dicts, one for each point.
    store:     a folder that keeps each result at once. Points found there are not run again.
    workers:   the number of local processes. Default: one for each core.
    executor:  a Dask client or a concurrent.futures executor, in place of local processes.
    timeout:   seconds after which a point is stopped.
    retry:     run the stored points again whose status is "error" or "timeout".
    progress:  whether to show a bar. Default: on a terminal or in a notebook.

    A point that fails in any way becomes a row with its status and message.
    """
    points = as_points(grid)
    check_call(run, points[0])
    timeout = None if timeout is None else as_number("timeout", timeout, above=0)
    start = _runner(run, workers, executor, timeout)
    if as_flag("retry", retry) and store is None:
        raise InputError("retry needs a store, from which the failed points are known")
    shown = is_interactive() if progress is None else as_flag("progress", progress)
    with ExitStack() as stack:
        opened, done = None, {}
        if store is not None:
            opened = stack.enter_context(open_store(as_path("store", store), run, points))
            done = opened.finished(timeout, retry)
        left = {index: point for index, point in enumerate(points) if index not in done}
        if shown:
            from tqdm import tqdm  # the plain bar works in notebooks too, and needs no widgets

            bar = tqdm(total=len(points), initial=len(done), desc="lmisi", unit="point")
            stack.enter_context(bar)
        for index, outcome in stack.enter_context(closing(start(left))):
            if outcome.status == INTERRUPTED:
                raise KeyboardInterrupt
            if outcome.status == LOST:
                done[index] = replace(outcome, status="error")
            else:
                done[index] = opened.add(index, outcome) if opened else outcome
            if shown:
                bar.update()
    return Study(points, [done[index] for index in range(len(points))])


def _runner(run: Callable[..., Any], workers: Any, executor: Any, timeout: float | None) -> Runner:
    """Check where the points are to run, and return the function that runs them there."""
    if executor is not None:
        if workers is not None:
            raise InputError("give workers or executor, not both: an executor has its own workers")
        check_executor(executor)
        return partial(run_on_executor, executor, run, timeout=timeout)
    if workers is not None:
        workers = as_count("workers", workers, least=1, most=MAX_WORKERS)
    return partial(run_on_processes, shipped("run", run), count=workers, timeout=timeout)
