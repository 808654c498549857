"""Running points on local processes, one point to a process at a time.

A pool such as loky's own breaks as a whole when one worker dies, and cannot end a single task.
Here loky only starts the processes, which needs no __main__ guard; so a point that crashes or
overruns is known exactly, and costs one worker.
"""

import contextlib
import ctypes
import importlib
import inspect
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from multiprocessing.connection import Connection, wait
from typing import Any, TypeAlias

import cloudpickle

from lmisi.errors import InputError
from lmisi.studies.points import Outcome, Parameters, describe, run_point

Results: TypeAlias = Generator[tuple[int, Outcome], None, None]

THREADED_LIBRARIES = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "NUMBA_NUM", "RAYON_NUM")
ONE_THREAD = {f"{name}_THREADS": "1" for name in (*THREADED_LIBRARIES, "VECLIB_MAXIMUM")}
SOLVER_MODULES = ("picos", "cvxopt", "clarabel")
# No wait is longer than this, since on Windows a wait without an end ignores Ctrl-C.
POLL_SECONDS = 0.5
# Windows waits on at most 63 handles, Python's own among them. More workers are watched in turns.
MOST_HANDLES, TURN_SECONDS = 60, 0.002

_starting = threading.Lock()
PR_SET_PDEATHSIG = 1  # from Linux's prctl.h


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


def shipped(name: str, value: Any) -> bytes:
    """Return a function or points in the form in which they travel to another process."""
    try:
        with _whole_if_unimportable(value):
            return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to a worker process ({error}); "
            "open files, locks and PICOS models must be made inside run"
        ) from error


@contextlib.contextmanager
def _whole_if_unimportable(value: Any) -> Iterator[None]:
    """Send a function's own code where an import would miss its module, or find a namesake."""
    while isinstance(value, partial):
        value = value.func
    name = getattr(value, "__module__", None) or "__main__"
    top = name.partition(".")[0]
    known = top == "__main__" or name in cloudpickle.list_registry_pickle_by_value()
    specs = (each.find_spec(top, None) for each in sys.meta_path if hasattr(each, "find_spec"))
    origin = getattr(sys.modules.get(top), "__file__", None)
    found = any(spec and (spec.origin == origin or not spec.has_location) for spec in specs)
    if known or found or name not in sys.modules:
        yield
        return
    cloudpickle.register_pickle_by_value(sys.modules[name])
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(sys.modules[name])


@dataclass(frozen=True)
class ParentImports:
    """Makes a worker import each module from the folder in which its parent found it.

    A function travels as the name of its module. After a change of the working folder or of
    sys.path, a search for that name could find another file.
    """

    path: list[str]
    folders: dict[str, list[str]]

    @classmethod
    def record(cls) -> "ParentImports":
        folders = {}
        for name, module in sys.modules.copy().items():
            # Not getattr, which would make a lazy module load.
            spec = None if "." in name else inspect.getattr_static(module, "__spec__", None)
            if isinstance(spec, ModuleSpec):
                file = [spec.origin] if spec.has_location and spec.origin else []
                places = spec.submodule_search_locations or file
                folders[name] = [os.path.dirname(place) for place in places]
        return cls(list(sys.path), folders)

    def install(self) -> None:
        sys.path[:] = self.path  # loky has replaced "" by the folder in which Python started
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, self.folders.get(name, []))


def serve(
    connection: Connection,
    parent_pipe: Connection,
    function: bytes,
    imports: ParentImports,
    preload: list[str],
) -> None:
    """Say that the worker is ready, or why not; then answer each point with its Outcome."""
    _die_with_parent(parent_pipe)
    imports.install()
    try:
        run = cloudpickle.loads(function)
        for module in preload:
            importlib.import_module(module)
    except BaseException as error:
        connection.send(describe(error))
        return
    with contextlib.suppress(EOFError, OSError):  # the study is over
        connection.send(None)
        while True:
            outcome = run_point(run, cloudpickle.loads(connection.recv_bytes()))
            for stream in filter(None, (sys.stdout, sys.stderr)):
                with contextlib.suppress(OSError, ValueError):
                    stream.flush()
            connection.send(outcome)


def _die_with_parent(parent_pipe: Connection) -> None:
    """Leave Ctrl-C to the study, and never outlive it, even if it is killed outright."""
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    else:
        os.setsid()  # a group of its own, so that what a point starts can be ended with it
    if sys.platform == "linux":
        # The thread below cannot act while compiled code holds the interpreter; the kernel can.
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_watch, args=(parent_pipe,), daemon=True).start()


def _watch(parent_pipe: Connection) -> None:
    with contextlib.suppress(EOFError, OSError):
        parent_pipe.recv_bytes()
    os._exit(1)
