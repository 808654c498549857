"""The entry point of parameter studies, and its result."""

import io
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

from lmisi.arguments import as_count, as_flag, as_number
from lmisi.design.progress import is_interactive
from lmisi.design.result import Design, load_design
from lmisi.errors import InputError
from lmisi.files.access import as_path, write_atomically
from lmisi.files.designs import read_record
from lmisi.files.formats.arrays import unpack
from lmisi.printing import Table, as_html, as_text
from lmisi.structures.structure import counted
from lmisi.studies.executors import check_executor, run_on_executor
from lmisi.studies.points import (
    INTERRUPTED,
    LONGEST_MESSAGE,
    LOST,
    STATUSES,
    Outcome,
    Parameters,
    as_points,
    check_call,
)
from lmisi.studies.processes import run_on_processes, shipped
from lmisi.studies.store import open_store
from lmisi.studies.tables import cell, csv_text, make_rows, matching, table

MAX_WORKERS = 1024  # More than one machine has cores for, so a larger number is a slip.
WIDEST_COLUMN = 60  # in characters, so that a printed row fits a terminal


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
) -> "Study":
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
    if executor is not None:
        if workers is not None:
            raise InputError("give workers or executor, not both: an executor has its own workers")
        check_executor(executor)
        start = partial(run_on_executor, executor, run, timeout=timeout)
    else:
        count = None if workers is None else as_count("workers", workers, least=1, most=MAX_WORKERS)
        start = partial(run_on_processes, shipped("run", run), count=count, timeout=timeout)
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


class Study:
    """The rows of a parameter study, and the design behind each.

    `rows` has one dict for each point, in the grid's order: its parameters, "status", "cost" and
    the other results, "seconds", "cpu_seconds", "timed_out" and "message". `parameters` has the
    parameters' names.
    """

    def __init__(self, points: Sequence[Parameters], outcomes: Sequence[Outcome]) -> None:
        self.parameters, self.rows = tuple(points[0]), make_rows(points, outcomes)
        # Users may sort or filter `rows` in place, so each design is tied to its row.
        self._designs = list(zip(self.rows, (each.design for each in outcomes), strict=True))

    def __len__(self) -> int:
        return len(self.rows)

    def design(self, index: int | None = None, /, **parameters: Any) -> Design | None:
        """Return the Design of rows[index], or of the point with these parameters, or None."""
        if (index is None) == (not parameters):
            raise InputError("give either a row's index or its parameters, as in design(rho=1)")
        if index is not None:
            rows = [self.rows[as_count("index", index, least=-len(self), most=len(self) - 1)]]
        else:
            rows = matching(self.rows, parameters, self.parameters)
        if len(rows) > 1:
            raise InputError(f"{len(rows)} points have {parameters}; give more parameters")
        saved = next((design for row, design in self._designs if row is rows[0]), None)
        if isinstance(saved, bytes):
            return Design(read_record(unpack(io.BytesIO(saved))))
        return None if saved is None else load_design(saved)

    def to_pandas(self) -> Any:
        """Return the rows as a pandas DataFrame."""
        try:
            import pandas
        except ImportError as error:
            raise InputError("to_pandas needs pandas: pip install 'lmisi[pandas]'") from error
        return pandas.DataFrame(self.rows)

    def to_csv(self, path: str | PathLike[str] | None = None) -> str | None:
        """Write the rows to a CSV file that a spreadsheet opens safely, or return them as text."""
        text = csv_text(self.rows)
        if path is None:
            return text
        # Without a byte-order mark Excel misreads UTF-8; with one, some scripts misread the header.
        encoding = "ascii" if text.isascii() else "utf-8-sig"
        write_atomically(as_path("path", path), text.encode(encoding, "replace"))
        return None

    def plot(
        self,
        x: str | None = None,
        y: str = "cost",
        *,
        over: Any = None,
        where: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw the column `y` against the parameter `x`, and return the axes.

        There is one line for each setting of the other parameters; `where` fixes some of them.
        With `over`, a line is the mean over that parameter, and a band shows the range.
        """
        from lmisi.studies.charts import draw_lines

        return draw_lines(self._chosen(where), self.parameters, x, y, over, ax)

    def heatmap(
        self,
        x: str | None = None,
        y: str | None = None,
        value: str = "cost",
        *,
        where: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw the column `value` over two parameters, and return the axes."""
        from lmisi.studies.charts import draw_heatmap

        return draw_heatmap(self._chosen(where), self.parameters, x, y, value, ax)

    def _chosen(self, where: Any) -> list[dict[str, Any]]:
        if not (where is None or isinstance(where, dict)):
            raise InputError(f"where must be a dict such as {{'rho': 1}}, not {cell(where)!r}")
        return matching(self.rows, where or {}, self.parameters)

    def _table(self, width: int) -> Table:
        counts = Counter(row["status"] for row in self.rows)
        tally = ", ".join(f"{counts[status]} {status}" for status in STATUSES if counts[status])
        return table(f"Study of {counted(len(self), 'point')}: {tally}", self.rows, width)

    def __repr__(self) -> str:
        return as_text([self._table(WIDEST_COLUMN)])

    def _repr_html_(self) -> str:
        return as_html([self._table(LONGEST_MESSAGE)])
