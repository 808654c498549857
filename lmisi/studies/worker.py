"""How a function travels to a worker process, and what runs there."""

import contextlib
import ctypes
import importlib
import inspect
import os
import signal
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from lmisi.errors import InputError
from lmisi.studies.points import describe, run_point

PR_SET_PDEATHSIG = 1  # from Linux's prctl.h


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
