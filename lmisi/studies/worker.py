"""What runs inside a worker process."""

import contextlib
import ctypes
import importlib
import os
import signal
import sys
import threading
from multiprocessing.connection import Connection

import cloudpickle

from lmisi.studies.outcome import describe, run_point

PR_SET_PDEATHSIG = 1


def serve(
    connection: Connection, lifeline: Connection, function: bytes, preload: list[str]
) -> None:
    """Say that the worker is ready, or why not; then answer each point with its Outcome."""
    _die_with_parent(lifeline)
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


def _die_with_parent(lifeline: Connection) -> None:
    """Leave Ctrl-C to the study, and never outlive it, even if it is killed outright."""
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    else:
        os.setsid()  # a group of its own, so that what a point starts can be ended with it
    if sys.platform == "linux":
        # The thread below cannot act while compiled code holds the interpreter; the kernel can.
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_watch, args=(lifeline,), daemon=True).start()


def _watch(lifeline: Connection) -> None:
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)
