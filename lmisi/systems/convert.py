"""Conversion between System and the classes of python-control and SciPy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_count, as_matrix, as_timebase, shape_text
from lmisi.errors import InputError, warn
from lmisi.linalg.system import System
from lmisi.linalg.transfer import Polynomials, from_polynomials, from_roots, paired, trimmed
from lmisi.linalg.zero_pole_gain import ZeroPoleGain, blur, of_system
from lmisi.systems.names import control_labels

# A relative error of this size from rounding shows in the third digit of a margin.
_BLUR = 1e-3
_SISO = "must be SISO, with one input and one output"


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
    own = timebase_of(name, value)
    system, doubt = _realise(name, value, (own if dt is None else dt) or 0)
    if system.order and own is None and dt is None:
        raise InputError(f"{name} has dt=None; say whether it is continuous (dt=0) or discrete")
    if system.order and dt is not None:
        shared_timebase(name, own, dt)
    return system, doubt


def partitioned(sys: Any, nmeas: Any, ncon: Any) -> tuple[System, int, int, bool]:
    """Return the system of Plant.from_system, the sizes of z and w, and `realised`'s doubt."""
    if not is_system(sys):
        raise InputError(f"sys must be a python-control or SciPy system, not {type(sys)}")
    system, doubt = realised("sys", sys)
    outputs, inputs = system.D.shape
    nz = outputs - as_count("nmeas", nmeas, least=1)
    nw = inputs - as_count("ncon", ncon, least=1)
    if nz < 1:
        raise InputError(f"nmeas={nmeas} leaves none of the {outputs} outputs of sys for z")
    if nw < 1:
        raise InputError(f"ncon={ncon} leaves none of the {inputs} inputs of sys for w")
    if system.order == 0:
        raise InputError("sys has no states; a plant needs at least one")
    return system, nz, nw, doubt


def timebase_of(name: str, value: Any) -> float | None:
    """Return a system's dt, or None where it is left open. For SciPy, None means continuous."""
    if value.dt is None and hasattr(value, "isctime"):
        return None
    return as_timebase(f"{name}.dt", value.dt or 0)


def shared_timebase(name: str, own: float | None, dt: float, advice: str = "") -> float:
    """Return the plant's `dt`, if a system with the timebase `own` can take it.

    This is the one rule: None takes any timebase, True any discrete one, and a number itself.
    """
    if own is not None and not same_timebase(own, dt):
        raise InputError(f"{name} has dt={own}, but the plant has dt={dt}{advice}")
    return dt


def same_timebase(first: float, second: float) -> bool:
    """Whether two sample times agree. True agrees with any discrete time."""
    if first is True or second is True:
        return bool(first) == bool(second)
    return math.isclose(first, second, rel_tol=1e-9)


def state_space(name: str, matrices: Sequence[Any], dt: float) -> System:
    """Return the system of the dense or sparse matrices A, B, C and D, if their sizes fit."""
    A, B, C, D = matrices
    n, (outputs, inputs) = A.shape[0], D.shape
    if (A.shape, B.shape, C.shape) != ((n, n), (n, inputs), (outputs, n)):
        shapes = ", ".join(shape_text(part.shape) for part in matrices)
        raise InputError(f"{name} has A, B, C and D of sizes that do not fit: {shapes}")
    return System(A, B, C, D, dt)


def coefficients(value: Any) -> tuple[Polynomials, Polynomials]:
    """Return the numerator and the denominator of each entry of a transfer function."""
    if not hasattr(value, "to_zpk"):
        return value.num, value.den
    fraction = value.to_tf()  # SciPy's has one input, and one denominator.
    tops = np.atleast_2d(fraction.num)
    return [[top] for top in tops], [[fraction.den]] * len(tops)


def _realise(name: str, value: Any, dt: float) -> tuple[System, bool]:
    if all(hasattr(value, part) for part in "ABCD"):
        A, B, C, D = (as_matrix(f"{name}.{part}", getattr(value, part)) for part in "ABCD")
        return state_space(name, (A, B, C, D), dt) if A.size else System.gain(D, dt), False
    if hasattr(value, "gain") and np.ndim(value.zeros) == 1:  # SciPy's ZerosPolesGain
        return from_roots(name, value.zeros, value.poles, value.gain, dt), False
    if hasattr(value, "to_zpk") or (hasattr(value, "num") and hasattr(value, "den")):
        return from_polynomials(name, *coefficients(value), dt)
    raise InputError(
        f"{name} must be a state-space or transfer-function system, not a {type(value).__name__}"
    )


def scalar_form(name: str, value: Any, dt: float) -> tuple[Array, Array] | ZeroPoleGain:
    """Return a SISO system, which may be improper, by its coefficients or else by its roots.

    A system that was not given by coefficients never passes through them. `dt` is its timebase.
    """
    if hasattr(value, "gain") and np.ndim(value.zeros) == 1:  # SciPy's ZerosPolesGain
        zeros, poles = (np.array(each, complex) for each in (value.zeros, value.poles))
        for roots in (zeros, poles):
            paired(f"{name}'s roots", roots)
        return ZeroPoleGain(zeros, poles, as_matrix(f"{name}'s gain", value.gain).item())
    if not hasattr(value, "num"):
        if (system := as_system(name, value, dt)).D.shape != (1, 1):
            raise InputError(f"{name} {_SISO}, not {shape_text(system.D.shape)}")
        return of_system(system)
    tops, bottoms = coefficients(value)
    if (shape := (len(tops), len(tops[0]))) != (1, 1):
        raise InputError(f"{name} {_SISO}, not {shape_text(shape)}")
    top, bottom = trimmed(name, tops[0][0], bottoms[0][0])
    if dt and top.size and max(blur(top), blur(bottom)) > _BLUR:
        warn(
            f"{name} has slow poles or zeros that its coefficients cannot hold at this sample "
            "time; give it in s, or as a product of sampled state-space sections"
        )
    return top if top.size else np.zeros(1), bottom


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
