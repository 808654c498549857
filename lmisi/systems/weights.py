"""Frequency weights on the disturbances and the performance outputs."""

from dataclasses import replace
from typing import Any

import numpy as np

from lmisi.arguments import shape_text
from lmisi.errors import InputError
from lmisi.linalg.stability import is_stable
from lmisi.linalg.system import System, block_diagonal
from lmisi.systems.convert import as_system, is_system
from lmisi.systems.hidden_modes import TOLERANCE, HiddenModeModel, moved, unseen_modes
from lmisi.systems.names import Names, matching_order, signal_labels

# Rounding may split a double integrator into poles that are this far beyond the boundary.
_ROUNDING = 1e-7


def with_weights(model: HiddenModeModel, w: Any, z: Any, names: Names) -> HiddenModeModel:
    """Return the model with the weight `w` before w and `z` after z, and their states last."""
    dt = model.system.dt
    before, after = as_weight("w", w, names.w, dt), as_weight("z", z, names.z, dt)
    before, order = before.transposed(), model.system.order
    model = _after_z(_after_z(model.transposed(), before).transposed(), after)
    model = _moved(model.transposed(), before, order).transposed()
    return _moved(model, after, order + before.order)


def _after_z(model: HiddenModeModel, weight: System) -> HiddenModeModel:
    system = model.system
    y = System.gain(np.eye(len(system.D) - model.nz), system.dt)
    system = (system.transposed() @ block_diagonal([weight, y]).transposed()).transposed()
    return replace(model, system=system, nz=len(weight.D))


def _moved(model: HiddenModeModel, weight: System, first: int) -> HiddenModeModel:
    """Move the integrators of a weight on z, which y cannot see. Its states begin at `first`."""
    if is_stable(weight.A, weight.discrete):
        return model
    V = unseen_modes(HiddenModeModel(weight, None, 0, 0), np.zeros((1, weight.order)), TOLERANCE)
    rest = model.system.order - first - weight.order
    return moved(model, np.pad(V, ((first, rest), (0, 0))), TOLERANCE)


def as_weight(name: str, value: Any, labels: tuple[str, ...], dt: float) -> System:
    """Return the weight on the signal `name` ("w" or "z"), whose channels have `labels`.

    A scalar weight applies to every channel, and a flat list gives one weight for each.
    """
    label, channels = f"the weight {name}", len(labels)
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
    excess = np.abs(poles) - 1 if dt else poles.real
    if excess.max(initial=0) > _ROUNDING * (1 if dt else np.abs(poles).max(initial=0)):
        raise InputError(
            f"{label} must be stable or integrating, since no controller can move its pole at "
            f"{poles[np.argmax(excess)] + 0:.4g}"
        )
    own = signal_labels(value, side[:-1])
    inner = matching_order(f"{label}'s {side}", own, labels)
    # A square weight keeps the plant's names, so each channel keeps its place on both sides.
    outer = inner if len(weight.D) == weight.D.shape[1] else slice(None)
    return weight.select(inner, outer) if name == "w" else weight.select(outer, inner)
