"""The entry point of parameter studies."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any

from lmisi.arguments import as_count, as_flag, as_number
from lmisi.design.progress import is_interactive
from lmisi.errors import InputError
from lmisi.files.access import as_path
from lmisi.studies.executors import check_executor, run_on_executor
from lmisi.studies.identity import Fingerprint, fingerprint, point_keys
from lmisi.studies.outcome import INTERRUPTED, LOST, Outcome
from lmisi.studies.points import Point, as_points, check_call
from lmisi.studies.processes import Results, core_count, run_on_processes, shipped
from lmisi.studies.rows import make_rows
from lmisi.studies.store import ELSEWHERE, Record, Store, open_store
from lmisi.studies.study import Study

MAX_WORKERS = 256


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

    run:       takes the parameters by name, and returns a Design or a dict of numbers.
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
    maker = fingerprint(run)
    keys = [] if store is None else point_keys(points)
    with ExitStack() as stack:
        opened, done = None, {}
        if store is not None:
            folder = as_path("store", store)
            opened = stack.enter_context(open_store(folder, maker, list(points[0])))
            _check_maker(opened, maker, folder)
            done = _finished(opened, keys, timeout, retry)
        bar = stack.enter_context(_progress_bar(shown, len(points), len(done)))
        left = {index: point for index, point in enumerate(points) if index not in done}
        for index, outcome in stack.enter_context(closing(start(left))):
            if outcome.status == INTERRUPTED:
                raise KeyboardInterrupt
            if outcome.status == LOST:
                done[index] = Record(replace(outcome, status="error"), None, maker)
            elif opened is None:
                done[index] = Record(outcome, None, maker)
            else:
                done[index] = opened.add(keys[index], points[index], outcome)
            bar()
    records = [done[index] for index in range(len(points))]
    rows = make_rows(points, [record.outcome for record in records])
    designs = [record.design or record.outcome.design for record in records]
    return Study(tuple(points[0]), rows, designs)


def _runner(
    run: Callable[..., Any], workers: Any, executor: Any, timeout: float | None
) -> Callable[[dict[int, Point]], Results]:
    """Check where the points are to run, and return the function that runs them there."""
    if executor is not None:
        if workers is not None:
            raise InputError("give workers or executor, not both: an executor has its own workers")
        check_executor(executor)
        return lambda points: run_on_executor(executor, run, points, timeout)
    count = as_count(
        "workers", core_count() if workers is None else workers, least=1, most=MAX_WORKERS
    )
    function = shipped("run", run)

    def start(points: dict[int, Point]) -> Results:
        shipped("grid", points)  # a value that cannot travel must not stop the study halfway
        return run_on_processes(function, points, count, timeout)

    return start


@contextmanager
def _progress_bar(shown: bool, total: int, done: int) -> Iterator[Callable[[], Any]]:
    """Yield the function that advances the bar."""
    if not shown:
        yield lambda: None
        return
    from tqdm import tqdm  # the plain bar works in notebooks too, and needs no widgets

    with tqdm(total=total, initial=done, desc="lmisi", unit="point") as bar:
        yield bar.update


def _finished(
    store: Store, keys: list[str], timeout: float | None, retry: bool
) -> dict[int, Record]:
    def stands(outcome: Outcome) -> bool:
        if retry and outcome.status in ("error", "timeout"):
            return False
        return outcome.limit is None or (timeout or math.inf) <= outcome.limit

    stored = {index: store.records[key] for index, key in enumerate(keys) if key in store.records}
    return {index: record for index, record in stored.items() if stands(record.outcome)}


def _check_maker(store: Store, maker: Fingerprint, folder: PathLike[str]) -> None:
    """Notice results of a function that has this one's name, but not its code or settings."""
    results = [record for record in store.records.values() if record.outcome.status != "error"]
    others = {record.maker for record in results if record.maker.python == maker.python} - {maker}
    if maker.name == "<lambda>" and any(other.code != maker.code for other in others):
        raise InputError(f"{folder}: is the store of another lambda; {ELSEWHERE}")
    if others:
        warnings.warn(
            f"{folder}: {maker.name} or a value that it uses has changed since results were "
            f"stored. They are kept; if they no longer hold, {ELSEWHERE}",
            stacklevel=3,
        )
