"""Conversion between System and the classes of python-control and SciPy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lmisi.arguments import as_matrix, as_timebase, shape_text
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.linalg.transfer import from_polynomials, from_roots
from lmisi.systems.names import control_labels


def is_system(value: Any) -> bool:
    """Whether `value` is an object with dynamics, rather than a matrix."""
    return isinstance(value, System) or hasattr(value, "dt")


def as_system(name: str, value: Any, dt: float | None = None) -> System:
    """Return a python-control system, a SciPy system or a matrix as a System.

    Where `dt` is given, the system must share that timebase, unless it has no states.
    """
    return realised(name, value, dt)[0]


def realised(name: str, value: Any, dt: float | None = None) -> tuple[System, bool]:
    """Return `as_system`, and whether it may have a state that `value` lacks."""
    if not is_system(value):
        return System.gain(as_matrix(name, value), dt or 0), False
    # For SciPy dt=None means continuous, and for python-control it means unspecified.
    unspecified = value.dt is None and hasattr(value, "isctime")
    own = None if unspecified else as_timebase(f"{name}.dt", value.dt or 0)
    system, doubt = _realise(name, value, (own if dt is None else dt) or 0)
    if system.order and own is None and dt is None:
        raise InputError(f"{name} has dt=None; say whether it is continuous (dt=0) or discrete")
    if system.order and own is not None and dt is not None and not same_timebase(own, dt):
        raise InputError(f"{name} has dt={own}, but the plant has dt={dt}")
    return system, doubt


def same_timebase(first: float, second: float) -> bool:
    """Whether two sample times agree. True agrees with any discrete time."""
    if first is True or second is True:
        return bool(first) == bool(second)
    return math.isclose(first, second, rel_tol=1e-9)


def _realise(name: str, value: Any, dt: float) -> tuple[System, bool]:
    if all(hasattr(value, part) for part in "ABCD"):
        A, B, C, D = (as_matrix(f"{name}.{part}", getattr(value, part)) for part in "ABCD")
        if A.size == 0:
            return System.gain(D, dt), False
        n, (outputs, inputs) = len(A), D.shape
        if (A.shape, B.shape, C.shape) != ((n, n), (n, inputs), (outputs, n)):
            shapes = ", ".join(shape_text(part.shape) for part in (A, B, C, D))
            raise InputError(f"{name} has A, B, C and D of sizes that do not fit: {shapes}")
        return System(A, B, C, D, dt), False
    if hasattr(value, "gain") and np.ndim(value.zeros) == 1:  # SciPy's ZerosPolesGain
        return from_roots(name, value.zeros, value.poles, value.gain, dt), False
    if hasattr(value, "to_zpk"):  # SciPy: one input, and one denominator
        fraction = value.to_tf()
        tops = np.atleast_2d(fraction.num)
        return from_polynomials(name, [[top] for top in tops], [[fraction.den]] * len(tops), dt)
    if hasattr(value, "num") and hasattr(value, "den"):
        return from_polynomials(name, value.num, value.den, dt)
    raise InputError(
        f"{name} must be a state-space or transfer-function system, not a {type(value).__name__}"
    )


def to_control(
    system: System, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
) -> Any:
    """Return a new control.StateSpace, with the given signal names."""
    import control

    sides = {"inputs": inputs, "outputs": outputs}
    labels = {side: control_labels(names) for side, names in sides.items() if names}
    if system.D.shape == (1, 0):
        # python-control takes a 1×0 matrix for 0×0, so the one input is removed afterwards.
        silent = to_control(System.gain(np.zeros((1, 1)), system.dt), None, outputs)
        silent.B, silent.D = silent.B[:, :0], silent.D[:, :0]
        silent.set_inputs(0)
        return silent
    matrices = (np.array(part) for part in (system.A, system.B, system.C, system.D))
    return control.StateSpace(*matrices, system.dt, remove_useless_states=False, **labels)
