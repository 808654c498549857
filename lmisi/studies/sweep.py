"""The entry point of parameter studies."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any, TypeAlias

from lmisi.arguments import as_count, as_flag, as_number
from lmisi.design.progress import is_interactive
from lmisi.errors import InputError
from lmisi.files.access import as_path
from lmisi.studies.executors import check_executor, run_on_executor
from lmisi.studies.identity import fingerprint, point_keys
from lmisi.studies.points import INTERRUPTED, LOST, Outcome, Parameters, as_points, check_call
from lmisi.studies.processes import Results, core_count, run_on_processes, shipped
from lmisi.studies.store import Record, finished, open_store
from lmisi.studies.study import Study
from lmisi.studies.tables import make_rows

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
    if store is None:
        return _complete(points, {}, start, lambda index, outcome: Record(outcome), shown)
    keys = point_keys(points)
    with open_store(as_path("store", store), fingerprint(run), list(points[0])) as opened:
        done = finished(opened, keys, timeout, retry)
        return _complete(
            points, done, start, lambda i, outcome: opened.add(keys[i], points[i], outcome), shown
        )


def _complete(
    points: list[Parameters], done: dict[int, Record], start: Runner,
    keep: Callable[[int, Outcome], Record], shown: bool,
) -> Study:  # fmt: skip
    """Run the points that are not done, and keep each outcome as it comes."""
    left = {index: point for index, point in enumerate(points) if index not in done}
    with _progress_bar(shown, len(points), len(done)) as advance, closing(start(left)) as results:
        for index, outcome in results:
            if outcome.status == INTERRUPTED:
                raise KeyboardInterrupt
            lost = outcome.status == LOST
            done[index] = Record(replace(outcome, status="error")) if lost else keep(index, outcome)
            advance()
    records = [done[index] for index in range(len(points))]
    rows = make_rows(points, [record.outcome for record in records])
    designs = [record.design or record.outcome.design for record in records]
    return Study(tuple(points[0]), rows, designs)


def _runner(run: Callable[..., Any], workers: Any, executor: Any, timeout: float | None) -> Runner:
    """Check where the points are to run, and return the function that runs them there."""
    if executor is not None:
        if workers is not None:
            raise InputError("give workers or executor, not both: an executor has its own workers")
        check_executor(executor)
        return lambda points: run_on_executor(executor, run, points, timeout)
    count = (
        core_count() if workers is None else as_count("workers", workers, least=1, most=MAX_WORKERS)
    )
    function = shipped("run", run)

    def start(points: dict[int, Parameters]) -> Results:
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
