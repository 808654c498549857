"""Conversion between System and the classes of python-control and SciPy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lmisi.arguments import as_matrix, as_timebase, shape_text
from lmisi.errors import InputError
from lmisi.linalg.realisation import from_polynomials
from lmisi.linalg.system import System


def is_system(value: Any) -> bool:
    """Whether `value` is an object with dynamics, rather than a matrix."""
    return isinstance(value, System) or hasattr(value, "dt")


def as_system(name: str, value: Any, dt: float | None = None) -> System:
    """Return a python-control system, a SciPy system or a matrix as a System.

    Where `dt` is given, the system must share that timebase, unless it has no states.
    """
    if not is_system(value):
        return System.gain(as_matrix(name, value), dt or 0)
    own = _timebase(name, value)
    system = _realise(name, value, (own if dt is None else dt) or 0)
    if system.order and own is None and dt is None:
        raise InputError(f"{name} has dt=None; say whether it is continuous (dt=0) or discrete")
    if system.order and own is not None and dt is not None and not same_timebase(own, dt):
        raise InputError(f"{name} has dt={own}, but the plant has dt={dt}")
    return system


def same_timebase(first: float, second: float) -> bool:
    """Whether two sample times agree. True agrees with any discrete time."""
    if first is True or second is True:
        return bool(first) == bool(second)
    return math.isclose(first, second, rel_tol=1e-9)


def _timebase(name: str, value: Any) -> float | None:
    if value.dt is None:
        # For SciPy None means continuous, and for python-control unspecified.
        return None if hasattr(value, "isctime") else 0
    return as_timebase(f"{name}.dt", value.dt)


def _realise(name: str, value: Any, dt: float) -> System:
    if all(hasattr(value, part) for part in "ABCD"):
        A, B, C, D = (as_matrix(f"{name}.{part}", getattr(value, part)) for part in "ABCD")
        if A.size == 0:
            return System.gain(D, dt)
        n, (outputs, inputs) = len(A), D.shape
        if (A.shape, B.shape, C.shape) != ((n, n), (n, inputs), (outputs, n)):
            shapes = ", ".join(shape_text(part.shape) for part in (A, B, C, D))
            raise InputError(f"{name} has A, B, C and D of sizes that do not fit: {shapes}")
        return System(A, B, C, D, dt)
    if hasattr(value, "to_zpk"):  # SciPy: one input, and one denominator
        fraction = value.to_tf()
        tops = np.atleast_2d(fraction.num)
        return from_polynomials(name, [[top] for top in tops], [[fraction.den]] * len(tops), dt)
    if hasattr(value, "num") and hasattr(value, "den"):
        return from_polynomials(name, value.num, value.den, dt)
    raise InputError(
        f"{name} must be a state-space or transfer-function system, not a {type(value).__name__}"
    )


def signal_labels(value: Any, side: str) -> list[str] | None:
    """Return the "input" or "output" names that a user gave a python-control system."""
    labels = list(getattr(value, f"{side}_labels", ()))
    default = [f"{'u' if side == 'input' else 'y'}[{i}]" for i in range(len(labels))]
    return None if labels == default else labels


def to_control(
    system: System, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
) -> Any:
    """Return a new control.StateSpace, with the given signal names."""
    import control

    # python-control reserves the dot for "system.signal".
    labels = {
        side: [name.replace(".", "_") for name in names]
        for side, names in (("inputs", inputs), ("outputs", outputs))
        if names
    }
    if system.D.shape == (1, 0):
        # python-control takes a 1×0 matrix for 0×0, so the one input is removed afterwards.
        silent = to_control(System.gain(np.zeros((1, 1)), system.dt), None, outputs)
        silent.B, silent.D = silent.B[:, :0], silent.D[:, :0]
        silent.set_inputs(0)
        return silent
    matrices = (np.array(part) for part in (system.A, system.B, system.C, system.D))
    return control.StateSpace(*matrices, system.dt, remove_useless_states=False, **labels)
