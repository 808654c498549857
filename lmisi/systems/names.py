"""The names of a plant's signals."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from lmisi.errors import InputError


class Names(NamedTuple):
    """Names of the disturbances, inputs, performance outputs and measurements."""

    w: tuple[str, ...]
    u: tuple[str, ...]
    z: tuple[str, ...]
    y: tuple[str, ...]


def as_names(given: Any, sizes: Mapping[str, int]) -> Names:
    """Check a mapping such as {"u": ["valve", "pump"]}, and number the signals that it omits."""
    if isinstance(given, Names):
        given = given._asdict()
    if given is None:
        given = {}
    if not isinstance(given, Mapping) or not set(given) <= set(sizes):
        raise InputError("names must be a dict whose keys are among 'w', 'u', 'z' and 'y'")
    return Names(**{key: _labels(key, given.get(key), size) for key, size in sizes.items()})


def _labels(key: str, labels: Any, size: int) -> tuple[str, ...]:
    if labels is None:
        return tuple(f"{key}[{i}]" for i in range(size))
    labels = (
        list(labels) if hasattr(labels, "__iter__") and not isinstance(labels, str) else [labels]
    )
    if len(labels) != size or not all(isinstance(label, str) and label for label in labels):
        raise InputError(f"names[{key!r}] must be {size} non-empty strings, one for each signal")
    if len(set(labels)) != size:
        raise InputError(f"names[{key!r}] uses a name twice")
    return tuple(map(str, labels))
