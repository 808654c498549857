"""Running points on local processes, one point to a process at a time.

A pool such as loky's own breaks as a whole when one worker dies, and cannot end a single task.
Here loky only starts the processes, which needs no __main__ guard; so a point that crashes or
overruns is known exactly, and costs one worker.
"""

import contextlib
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Generator, Mapping
from multiprocessing.connection import wait
from typing import Any, TypeAlias

import cloudpickle

from lmisi.errors import InputError
from lmisi.studies.points import Outcome, Parameters
from lmisi.studies.worker import ParentImports, serve, shipped

Results: TypeAlias = Generator[tuple[int, Outcome], None, None]

THREADED_LIBRARIES = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "NUMBA_NUM", "RAYON_NUM")
ONE_THREAD = {f"{name}_THREADS": "1" for name in (*THREADED_LIBRARIES, "VECLIB_MAXIMUM")}
SOLVER_MODULES = ("picos", "cvxopt", "clarabel")
# No wait is longer than this, since on Windows a wait without an end ignores Ctrl-C.
POLL_SECONDS = 0.5
# Windows waits on at most 63 handles, Python's own among them. More workers are watched in turns.
MOST_HANDLES, TURN_SECONDS = 60, 0.002

_starting = threading.Lock()


def run_on_processes(
    function: bytes, points: Mapping[int, Parameters], count: int | None, timeout: float | None
) -> Results:
    """Yield each point's index and outcome as it ends. Closing the generator ends the workers."""
    from loky import cpu_count  # it heeds a container's limit

    shipped("grid", points)  # a value that cannot travel must not stop the study halfway
    waiting, count = deque(points), count or cpu_count()
    workers: list[Worker] = []
    try:
        while waiting or any(worker.index is not None for worker in workers):
            busy = sum(worker.index is not None for worker in workers)
            while len(workers) < min(count, busy + len(waiting)):
                workers.append(Worker(function, timeout))
            for worker in workers:
                if waiting and worker.ready and worker.index is None:
                    worker.begin(waiting[0], points[waiting.popleft()])
            seconds = min(POLL_SECONDS, *(worker.time_left for worker in workers))
            answered = _readable([worker.connection for worker in workers], max(seconds, 0))
            for worker in workers:
                index, outcome = worker.index, worker.check(worker.connection in answered)
                if index is not None and outcome is not None:
                    yield index, outcome
            workers = [worker for worker in workers if not worker.connection.closed]
    finally:
        for worker in workers:
            worker.stop()


def _readable(connections: list[Any], seconds: float) -> list[Any]:
    """Wait for some time until a connection can be read, and return those that can."""
    starts = range(0, len(connections), MOST_HANDLES)
    seconds = seconds if len(starts) == 1 else min(seconds, TURN_SECONDS)
    return [each for k in starts for each in wait(connections[k : k + MOST_HANDLES], seconds)]


class Worker:
    """A process, and the index of the point that it is running, if any."""

    def __init__(self, function: bytes, timeout: float | None) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        self.ready = False
        self.index: int | None = None
        self._timeout, self._began = timeout, 0.0
        self.connection, far_end = context.Pipe()
        watched, self._parent_pipe = context.Pipe(duplex=False)
        # Imports are done before the clock starts, or a new worker's first point would overrun.
        preload = [*SOLVER_MODULES, *({"control"} & sys.modules.keys())] if timeout else []
        arguments = (far_end, watched, function, ParentImports.record(), preload)
        self._process = context.Process(target=serve, args=arguments, env=ONE_THREAD)
        _start(self._process)
        far_end.close()
        watched.close()

    @property
    def time_left(self) -> float:
        if self.index is None or self._timeout is None:
            return math.inf
        return self._began + self._timeout - time.monotonic()

    def begin(self, index: int, point: Parameters) -> None:
        self.index, self._began = index, time.monotonic()
        with contextlib.suppress(OSError):  # `check` will find it dead
            self.connection.send_bytes(cloudpickle.dumps(point))

    def check(self, answered: bool) -> Outcome | None:
        """Return the outcome of the point, if it has ended in one way or another."""
        seconds, overdue = time.monotonic() - self._began, self.time_left <= 0
        alive = answered or self._process.is_alive()
        try:
            if answered or ((overdue or not alive) and self.connection.poll()):
                return self._received(self.connection.recv())
        except (EOFError, OSError):  # on Windows even `poll` fails on a closed pipe
            alive = False
        if not alive:
            return self._died(seconds)
        if overdue:
            self.stop()
            message = f"stopped at the timeout of {self._timeout:g} s"
            return Outcome("timeout", message, seconds, limit=self._timeout)
        return None

    def stop(self) -> None:
        if self.connection.closed:
            return
        if sys.platform == "win32":
            self._process.terminate()
        else:
            with contextlib.suppress(OSError):  # it has no group yet, or none any more
                os.killpg(self._process.pid, signal.SIGKILL)
            if self._process.is_alive():
                os.kill(self._process.pid, signal.SIGKILL)
        self._process.join()
        self.connection.close()
        self._parent_pipe.close()

    def _received(self, answer: Outcome | str | None) -> Outcome | None:
        if isinstance(answer, str):
            raise InputError(f"run cannot be loaded in a worker process: {answer}")
        self.ready, self.index = True, None
        return answer

    def _died(self, seconds: float) -> Outcome:
        self._process.join(POLL_SECONDS)
        self.stop()
        code = self._process.exitcode or 0
        how = f"exit status {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
        if not self.ready:
            raise InputError(f"run cannot be loaded in a worker process, which died ({how})")
        message = f"the worker process died ({how}); it may have crashed or run out of memory"
        return Outcome("error", message, seconds)


def _start(process: Any) -> None:
    """Start a process, even from a daemon such as a Dask worker.

    Python forbids that lest the child be orphaned, but a worker ends with its parent.
    """
    with _starting:
        current = multiprocessing.current_process()
        daemon, current.daemon = current.daemon, False
        try:
            process.start()
        finally:
            current.daemon = daemon
