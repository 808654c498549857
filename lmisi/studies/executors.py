"""Running points on the user's Dask client or concurrent.futures executor."""

import queue
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any, TypeAlias

import cloudpickle
from threadpoolctl import threadpool_limits

from lmisi.errors import InputError
from lmisi.studies.points import LOST, Outcome, Parameters, describe, run_point
from lmisi.studies.processes import Results, run_on_processes, shipped

Failures: TypeAlias = dict[int, BaseException]

# PICOS is not thread-safe, so the threads of one process take turns.
_one_at_a_time = threading.Lock()


def check_executor(executor: Any) -> None:
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a Dask client or a concurrent.futures executor, not {executor!r:.60}"
        )
    if getattr(executor, "asynchronous", False):
        raise InputError("executor must not be an asynchronous Dask client")


def run_on_executor(
    executor: Any, run: Callable[..., Any], points: Mapping[int, Parameters], timeout: float | None
) -> Results:
    """Yield each point's index and outcome as it ends."""
    if hasattr(executor, "get_executor"):
        # Dask would otherwise take two equal calls, even of two studies, for one.
        executor = executor.get_executor(pure=False)
    if isinstance(executor, ThreadPoolExecutor) and timeout is None:
        failures = yield from _gather(executor, {i: (_in_place, run, points[i]) for i in points})
    else:
        failures = yield from _run_remotely(executor, shipped("run", run), points, timeout)
    for index, error in failures.items():
        yield index, Outcome(LOST, f"the executor lost this point: {describe(error)}")


def _run_remotely(
    executor: Any, function: bytes, points: Mapping[int, Parameters], timeout: float | None
) -> Generator[tuple[int, Outcome], None, Failures]:
    """Run each point in the executor's own worker, or else in a process that this worker starts.

    That is needed for a timeout, since no executor can stop a running task. It is also needed
    after a worker has died, which fails every task that it held: run apart, only its cause fails.
    """
    packed = {index: shipped("grid", point) for index, point in points.items()}
    if timeout is None:
        failures = yield from _gather(executor, {i: (_run, function, packed[i]) for i in packed})
        packed = {index: packed[index] for index in failures}
    tasks = {index: (_run_apart, function, point, timeout) for index, point in packed.items()}
    failures = yield from _gather(executor, tasks, first=timeout is not None)
    if not any(isinstance(error, BrokenExecutor) for error in failures.values()):
        return failures
    warnings.warn(
        f"the executor broke when a worker died; {len(failures)} points run on local processes",
        stacklevel=5,
    )
    yield from run_on_processes(function, {i: points[i] for i in failures}, None, timeout)
    return {}


def _gather(
    executor: Any, tasks: Mapping[int, tuple[Any, ...]], first: bool = True
) -> Generator[tuple[int, Outcome], None, Failures]:
    """Yield the outcomes of some tasks, and return the executor's errors for the others."""
    waiting = deque(tasks)
    failures: Failures = {}
    running: dict[Future[Outcome], int] = {}
    ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
    try:
        while waiting or running:
            if waiting and ended.empty():
                index = waiting.popleft()
                try:
                    future = executor.submit(*tasks[index])
                except Exception as error:
                    if first and len(waiting) == len(tasks) - 1:
                        raise InputError(f"executor takes no work: {describe(error)}") from error
                    failures[index] = error
                else:
                    running[future] = index
                    future.add_done_callback(ended.put)
                continue
            future = ended.get()
            index = running.pop(future)
            if failure := CancelledError() if future.cancelled() else future.exception():
                failures[index] = failure
            else:
                yield index, future.result()
    finally:
        for future in running:
            future.cancel()
    return failures


def _in_place(run: Callable[..., Any], point: Parameters) -> Outcome:
    with _one_at_a_time, threadpool_limits(1):
        return run_point(run, point)


def _run(function: bytes, point: bytes) -> Outcome:
    return _in_place(cloudpickle.loads(function), cloudpickle.loads(point))


def _run_apart(function: bytes, point: bytes, timeout: float | None) -> Outcome:
    with closing(run_on_processes(function, {0: cloudpickle.loads(point)}, 1, timeout)) as results:
        return next(results)[1]
