"""The labels of a plant's CSV files: names for its signals, and a check of their order."""

import re
from collections.abc import Sequence

from lmisi.errors import InputError
from lmisi.files.contents import Contents
from lmisi.files.naming import listing

# The signals along the rows and the columns of each matrix.
AXES = {
    "A": "xx", "B1": "xw", "B2": "xu", "C1": "zx", "C2": "yx", "D11": "zw", "D12": "zu",
    "D21": "yw", "D22": "yu", "Q": "xx", "R": "uu", "W": "xx", "V": "yy", "S": "uy",
}  # fmt: skip
# Names are taken only where they stand beside the states, so that "V1, V2" is no signal.
DEFINING = {"x": ("A", 0), "w": ("B1", 1), "u": ("B2", 1), "z": ("C1", 0), "y": ("C2", 0)}
NUMBERED = re.compile(r"(\D*)(\d{1,9})\W?")


def signal_names(
    contents: Contents, used: dict[str, str], remarks: list[str]
) -> dict[str, tuple[str, ...]]:
    """Return the names of w, u, z and y that the files give, if all list them in one order."""
    labels = {role: contents.labels[name] for role, name in used.items() if name in contents.labels}
    seen: list[tuple[str, tuple[str, ...], str]] = []
    for role in AXES.keys() & labels.keys():
        axes = AXES[role] if "C2" in used else AXES[role].replace("y", "x")
        seen += [(a, side, used[role]) for a, side in zip(axes, labels[role], strict=True) if side]
    seen.sort()
    for axis, side, name in seen:
        for other_axis, other, other_name in seen:
            if axis == other_axis:
                check_order(name, side, other_name, other)
        alone = [other for _, other, _ in seen].count(side) == 1
        # The order of signals is free unless another matrix shares them.
        shared = axis == "x" or sum(axis in AXES.get(role, "") for role in used) > 1
        if alone and shared and (doubt := unchecked_order(side)):
            remarks.append(f"{name}: {doubt}")
    names = {
        axis: given
        for axis, (role, k) in DEFINING.items()
        if role in labels and (given := labels[role][k]) and len(set(given) - {""}) == len(given)
    }
    states = names.pop("x", None)
    return names | {"y": states} if states and "C2" not in used else names


def unchecked_order(labels: Sequence[str]) -> str | None:
    """Return a warning for labels that match no others, unless they count up, as x1, x2, x3 do."""
    parts = [match for match in map(NUMBERED.fullmatch, labels) if match]
    numbers = [int(match[2]) for match in parts]
    if len(labels) < 2 or (len(parts) == len(labels) and numbers == sorted(numbers)):
        return None
    return f"nothing confirms the order {listing(labels)}; the entries are taken by position"


def check_order(name: str, labels: Sequence[str], other_name: str, other: Sequence[str]) -> None:
    """Refuse the same labels in two orders, since entries are matched by position."""
    if tuple(labels) != tuple(other) and sorted(labels) == sorted(other):
        first, second = next(pair for pair in zip(labels, other, strict=True) if pair[0] != pair[1])
        raise InputError(
            f"{name} lists {first!r} where {other_name} lists {second!r}; "
            "put the rows and columns in one order"
        )
