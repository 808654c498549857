"""Running points on the user's Dask client or concurrent.futures executor."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from typing import Any, TypeAlias

import cloudpickle
from threadpoolctl import threadpool_limits

from lmisi.errors import InputError, warn
from lmisi.studies.points import LOST, Outcome, Parameters, describe, run_point
from lmisi.studies.processes import POLL_SECONDS, Results, run_on_processes, shipped

Failures: TypeAlias = dict[int, BaseException]

# An executor holds two points for each of its threads, so that none waits, and at least 16, so
# that a cluster which grows on demand sees some. Its threads are counted every few seconds.
LEAST_SUBMITTED, RECOUNT_SECONDS = 16, 5.0
# This many threads are assumed for an executor that does not tell.
ASSUMED_THREADS = 512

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
    if isinstance(executor, ThreadPoolExecutor) and timeout is None:
        failures = yield from _gather(executor, points, lambda i: (_in_place, run, points[i]))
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
    if not points:
        return {}
    shipped("grid", points)  # a value that cannot travel must not stop the study halfway
    shared = function
    if _is_dask(executor):
        # As a task's result it is held once on each worker. Unlike scattered data, it is made
        # again when a worker dies.
        try:
            shared = executor.submit(bytes, function, pure=False)
        except Exception as error:
            raise _refusal(error) from error

    def task(index: int, apart: bool = False) -> tuple[Any, ...]:
        return _run, shared, shipped("grid", points[index]), apart, timeout

    left = points if timeout else (yield from _gather(executor, points, task))
    failures = yield from _gather(
        executor, left, partial(task, apart=True), first=timeout is not None
    )
    if not any(isinstance(error, BrokenExecutor) for error in failures.values()):
        return failures
    warn(f"the executor broke when a worker died; {len(failures)} points run on local processes")
    yield from run_on_processes(function, {i: points[i] for i in failures}, None, timeout)
    return {}


def _gather(
    executor: Any,
    indices: Iterable[int],
    task: Callable[[int], tuple[Any, ...]],
    first: bool = True,
) -> Generator[tuple[int, Outcome], None, Failures]:
    """Yield the outcomes of some points, and return the executor's errors for the others."""
    # Dask would otherwise take two equal calls, even of two studies, for one.
    submit = (executor.get_executor(pure=False) if _is_dask(executor) else executor).submit
    waiting = deque(indices)
    failures: Failures = {}
    running: dict[Future[Outcome], int] = {}
    ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
    most, recount = LEAST_SUBMITTED, 0.0
    try:
        while waiting or running:
            if waiting and len(running) >= most and time.monotonic() >= recount:
                most = max(LEAST_SUBMITTED, 2 * _thread_count(executor))
                recount = time.monotonic() + RECOUNT_SECONDS
            if waiting and len(running) < most and ended.empty():
                index = waiting.popleft()
                try:
                    future = submit(*task(index))
                except Exception as error:
                    if first:
                        raise _refusal(error) from error
                    failures[index] = error.with_traceback(None)  # its frames hold the point
                else:
                    running[future] = index
                    future.add_done_callback(ended.put)
                first = False
                continue
            try:
                future = ended.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            index = running.pop(future)
            if failure := CancelledError() if future.cancelled() else future.exception():
                failures[index] = failure
            else:
                yield index, future.result()
    finally:
        for future in running:
            future.cancel()
    return failures


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "get_executor")


def _thread_count(executor: Any) -> int:
    if not _is_dask(executor):
        return getattr(executor, "_max_workers", ASSUMED_THREADS)
    with suppress(Exception):  # a scheduler that is gone shows in the points that it loses
        return sum(executor.nthreads().values())
    return 0


def _refusal(error: Exception) -> InputError:
    return InputError(f"executor takes no work: {describe(error)}")


def _in_place(run: Callable[..., Any], point: Parameters) -> Outcome:
    with _one_at_a_time, threadpool_limits(1):
        return run_point(run, point)


def _run(function: bytes, point: bytes, apart: bool, timeout: float | None) -> Outcome:
    if not apart:
        return _in_place(cloudpickle.loads(function), cloudpickle.loads(point))
    with closing(run_on_processes(function, {0: cloudpickle.loads(point)}, 1, timeout)) as results:
        return next(results)[1]
