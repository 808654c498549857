"""The names of a plant's signals, and their labels in python-control."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmisi.arguments import Array, shape_text
from lmisi.errors import InputError, warn
from lmisi.linalg.system import System

Labels = Sequence[str] | None
# The labels that lmisi and python-control give to signals that the user did not name.
_DEFAULT = re.compile(r"[wuzyrde]\[\d+\]")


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


def matching_order(
    name: str, given: Labels, *known: Sequence[str], strict: bool = True
) -> Array | slice:
    """Return the index that puts signals with the `given` names into the order of `known` ones.

    This is the one rule for names. The same names in another order are reordered. If they overlap
    only in part, a shared name in another place is an error, unless not `strict`. All else goes by
    position. The first of `known` that shares a name decides.
    """
    for wanted in known if given else ():
        own, other = control_labels(given or ()), control_labels(wanted)
        places = {label: k for k, label in enumerate(own)}
        same = len(own) == len(other) and places.keys() == set(other)
        shared = [(k, x) for k, x in enumerate(other) if x in places and not _DEFAULT.fullmatch(x)]
        moved = [(k, label) for k, label in shared if places[label] != k]
        if moved and same:
            return np.array([places[label] for label in other])
        for k, label in moved if strict else ():
            raise InputError(
                f"{name} have {label!r} at position {places[label]}, where the plant has it at "
                f"{k}, and the other names differ; use the same names, or the same order"
            )
        if same and own != other:
            warn(f"{name} have default labels in another order, and are taken by position")
        if shared:
            break
    return slice(None)


def in_order(name: str, K: System, u: Labels, y: Labels, *known: Names) -> System:
    """Return a controller from the signals named `y` to those named `u` in the plants' order."""
    if K.D.shape != (shape := (len(known[0].u), len(known[0].y))):
        raise InputError(
            f"{name} must be {shape_text(shape)} (inputs × measurements), "
            f"not {shape_text(K.D.shape)}"
        )
    rows = matching_order(f"{name}'s outputs", u, *(names.u for names in known))
    return K.select(rows, matching_order(f"{name}'s inputs", y, *(names.y for names in known)))


def group_members(name: Any, labels: Sequence[str]) -> list[Any]:
    """Return the signals e[0], e[1], ... for the name "e". Anything else stands for itself."""
    group = isinstance(name, str) and name not in labels
    return [label for label in labels if group and label.startswith(f"{name}[")] or [name]


def signal_labels(value: Any, side: str, defaults: bool = False) -> list[str] | None:
    """Return the "input" or "output" labels of a python-control system or a pandas table.

    A system's default labels count only if `defaults` is set.
    """
    if hasattr(value, "columns") and hasattr(value, "index"):
        axis = list(value.columns if side == "input" else value.index)
        return axis if all(isinstance(label, str) for label in axis) else None
    index = getattr(value, f"{side}_index", None)
    if not index:
        return None
    numbered = [
        f"{'u' if side == 'input' else 'y'}[{i}]" for i in range(getattr(value, f"n{side}s"))
    ]
    # A repeated label keeps only its last position, but the labels stay in order of first use.
    labels: list[Any] = sorted(index, key=index.get) if len(index) == len(numbered) else []
    for position, default in enumerate(() if labels else numbered):
        new = next((label for label in index if label not in labels), None)
        repeats = [label for label in (*labels, new) if index.get(label, -1) > position]
        own = [label for label, last in index.items() if last == position]
        labels += own or (repeats if len(set(repeats)) == 1 else [default])[:1]
    return labels if defaults or labels != numbered else None


def distinct(labels: Iterable[str] | None, taken: Iterable[str] = ()) -> list[str] | None:
    """Number the repeats among labels: level, level_2."""
    if labels is None:
        return None
    labels, found = list(labels), dict.fromkeys(taken)
    given, before = set(labels), len(found)
    for label in labels:
        name, count = label, 1
        while name in found or (count > 1 and name in given):
            count += 1
            name = f"{label}_{count}"
        found[name] = None
    return list(found)[before:]


def control_labels(names: Sequence[str]) -> list[str]:
    """Return distinct labels without dots, which python-control reserves for "system.signal"."""
    plain = [name for name in names if "." not in name]
    dotted = iter(distinct((name.replace(".", "_") for name in names if "." in name), plain) or ())
    return [next(dotted) if "." in name else name for name in names]


def system_names(system: Any, nz: int, nw: int) -> dict[str, list[str] | None]:
    """Return the names of a system that is split into (w, u) and (z, y).

    u and y always take the system's labels, so that a controller connects to it by name.
    """
    names = {}
    for side, outer, inner, size in (("input", "w", "u", nw), ("output", "z", "y", nz)):
        if labels := signal_labels(system, side, defaults=True):
            names[inner] = distinct(labels[size:])
            names[outer] = distinct(labels[:size]) if signal_labels(system, side) else None
    return names
