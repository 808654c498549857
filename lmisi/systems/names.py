"""The names of a plant's signals, and their labels in python-control."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmisi.errors import InputError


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


def group_members(name: Any, labels: Sequence[str]) -> list[Any]:
    """Return the signals e[0], e[1], ... for the name "e". Anything else stands for itself."""
    group = isinstance(name, str) and name not in labels
    return [label for label in labels if group and label.startswith(f"{name}[")] or [name]


def signal_labels(value: Any, side: str, defaults: bool = False) -> list[str] | None:
    """Return a python-control system's "input" or "output" labels, one for each signal.

    Its default labels count only if `defaults` is set.
    """
    index = getattr(value, f"{side}_index", None)
    if not index:
        return None
    numbered = [
        f"{'u' if side == 'input' else 'y'}[{i}]" for i in range(getattr(value, f"n{side}s"))
    ]
    # A repeated label keeps only its last position, but the labels stay in order of first use.
    labels: list[Any] = []
    for position, default in enumerate(numbered):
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


def loop_names(G: Any, outputs: int, inputs: int) -> dict[str, list[str] | None]:
    """Return the names for from_loop, as in r[level] and d[steam], or r[0] and d[0]."""
    y, u = distinct(signal_labels(G, "output")), distinct(signal_labels(G, "input"))
    r, e = ([f"{group}[{i}]" for i in y or range(outputs)] for group in "re")
    d, effort = ([f"{group}[{i}]" for i in u or range(inputs)] for group in "du")
    return {"w": r + d, "u": u, "z": e + effort, "y": y or e}
