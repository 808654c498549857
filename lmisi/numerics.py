"""The conditions under which the package's linear algebra runs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the thread pools are listed)
from threadpoolctl import ThreadpoolController

from lmisi.errors import Error, SolverFailure

# NumPy and SciPy each bring a thread pool. Below this many states the two spend longer
# waiting for each other than working.
_THREADED_STATES = 800


@contextmanager
def guarded(states: int) -> Iterator[None]:
    """Run with silent overflow, few BLAS threads, and breakdowns reported as SolverFailure."""
    threads = _ONE_THREAD if states < _THREADED_STATES else nullcontext()
    with threads, np.errstate(all="ignore"):
        try:
            yield
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            raise SolverFailure(f"the numerics broke down: {error}") from error
        except ValueError as error:
            # SciPy's way to say that an earlier step overflowed.
            if isinstance(error, Error) or "infs or NaNs" not in str(error):
                raise
            raise SolverFailure("the numerics broke down: a result overflowed") from error
        except MemoryError as error:
            raise SolverFailure("the computation ran out of memory") from error


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _OneThread:
    """Limits BLAS to one thread until the last caller, on any Python thread, has left."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._callers += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()
