"""Frequency weights, as users give them."""

from typing import Any

import numpy as np
import scipy.linalg as la

from lmisi.arguments import shape_text
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.systems.convert import as_system, is_system


def as_weight(name: str, value: Any, channels: int, dt: float) -> System:
    """Return the weight on the signal `name` ("w" or "z"), which has so many channels.

    A scalar weight applies to every channel, and a flat list gives one weight for each.
    """
    label = f"the weight {name}"
    if value is None:
        return System.gain(np.eye(channels), dt)
    if isinstance(value, np.ndarray) and value.ndim == 1:
        value = value.tolist()
    if isinstance(value, list | tuple) and value and all(map(_is_single, value)):
        weight = _diagonal([as_system(f"{label}[{i}]", v, dt) for i, v in enumerate(value)])
    else:
        weight = as_system(label, value, dt)
        if weight.D.shape == (1, 1):
            weight = _diagonal([weight] * channels)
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


def _is_single(value: Any) -> bool:
    return is_system(value) or np.isscalar(value)


def _diagonal(systems: list[System]) -> System:
    A, B, C, D = (la.block_diag(*(getattr(s, part) for s in systems)) for part in "ABCD")
    return System(A, B, C, D, systems[0].dt)
