"""Systems, weights and signal names as users give them, from python-control or SciPy."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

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
    # For SciPy dt=None means continuous, and for python-control it means unspecified.
    unspecified = value.dt is None and hasattr(value, "isctime")
    own = None if unspecified else as_timebase(f"{name}.dt", value.dt or 0)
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


def as_weight(name: str, value: Any, channels: int, dt: float) -> System:
    """Return the weight on the signal `name` ("w" or "z"), which has so many channels.

    A scalar weight applies to every channel, and a flat list gives one weight for each.
    """
    label = f"the weight {name}"
    value = value.tolist() if isinstance(value, np.ndarray) else 1 if value is None else value
    listed = isinstance(value, list | tuple) and value
    if listed and all(is_system(entry) or np.isscalar(entry) for entry in value):
        weight = block_diagonal([as_system(f"{label}[{i}]", v, dt) for i, v in enumerate(value)])
    elif (weight := as_system(label, value, dt)).D.shape == (1, 1):
        weight = block_diagonal([weight] * channels)
    side, found = ("outputs", weight.D.shape[0]) if name == "w" else ("inputs", weight.D.shape[1])
    if found != channels:
        raise InputError(f"{label} is {shape_text(weight.D.shape)}, but needs {channels} {side}")
    poles = np.linalg.eigvals(weight.A)
    unstable = poles[np.abs(poles) >= 1 if dt else poles.real >= 0]
    if unstable.size:
        raise InputError(
            f"{label} must be stable, since no controller can move its pole at "
            f"{unstable[0] + 0:.4g}; move that pole slightly into the stable region"
        )
    return weight


def block_diagonal(systems: Sequence[System]) -> System:
    """Return the systems side by side, each with its own inputs and outputs."""
    A, B, C, D = (la.block_diag(*(getattr(s, part) for s in systems)) for part in "ABCD")
    return System(A, B, C, D, systems[0].dt)


class Names(NamedTuple):
    """Names of the disturbances, inputs, performance outputs and measurements."""

    w: tuple[str, ...]
    u: tuple[str, ...]
    z: tuple[str, ...]
    y: tuple[str, ...]


def as_names(given: Any, sizes: Mapping[str, int]) -> Names:
    """Check a mapping such as {"u": ["valve", "pump"]}, and number the signals that it omits."""
    given = given._asdict() if isinstance(given, Names) else {} if given is None else given
    if not isinstance(given, Mapping) or not set(given) <= set(sizes):
        raise InputError("names must be a dict whose keys are among 'w', 'u', 'z' and 'y'")
    return Names(**{key: _labels(key, given.get(key), size) for key, size in sizes.items()})


def _labels(key: str, given: Any, size: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{key}[{i}]" for i in range(size))
    labels = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if len(labels) != size or not all(isinstance(label, str) and label for label in labels):
        raise InputError(f"names[{key!r}] must be {size} non-empty strings, one for each signal")
    if len(set(labels)) != size:
        raise InputError(f"names[{key!r}] uses a name twice")
    return tuple(map(str, labels))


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
