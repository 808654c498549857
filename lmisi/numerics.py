"""The conditions under which the package's linear algebra runs."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the thread pools are listed)
from threadpoolctl import ThreadpoolController

from lmisi.errors import Error, SolverFailure

EPS = float(np.finfo(float).eps)
# The error of a computed sum of products, relative to the sizes of its terms: about 16·EPS.
ROUNDING = 4e-15
# An entry this far below the largest of a solution is the error of the solve, and stands for zero.
SOLVE_ERROR = 1e-12
# NumPy and SciPy each bring a thread pool. Below this many states the two spend longer
# waiting for each other than working.
_THREADED_STATES = 800

_lock = threading.Lock()
_limits: list[Any] = []  # one entry for each caller that is inside `_one_thread`


@contextmanager
def guarded(states: int) -> Iterator[None]:
    """Run with silent overflow, few BLAS threads, and breakdowns reported as SolverFailure."""
    threads = _one_thread() if states < _THREADED_STATES else nullcontext()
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
        except KeyboardInterrupt:
            forget_broken_imports()
            raise


def forget_broken_imports() -> None:
    """Python drops a package whose import was interrupted, but keeps the modules in it.

    A second import would then leave the package without them, so they are dropped too.
    """
    for name, module in sorted(sys.modules.copy().items()):
        parent = name.rpartition(".")[0]
        orphan = parent and parent not in sys.modules
        if orphan and str(getattr(module, "__file__", "")).endswith(".py"):  # not a compiled one
            del sys.modules[name]


def allows_threads() -> bool:
    """Whether BLAS may use several threads now. The package's own threads follow that setting."""
    return any(pool["num_threads"] > 1 for pool in _controller().select(user_api="blas").info())


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _one_thread() -> Iterator[None]:
    """Limit BLAS to one thread until the last caller, on any Python thread, has left."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if first := _limits.pop():
                first.restore_original_limits()
