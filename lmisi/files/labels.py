"""Matching the labels of rows and columns, so that all matrices list their signals in one order."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from lmisi.errors import InputError
from lmisi.files.contents import Labels, listing, plain

NUMBERED = re.compile(r"(\D*)(\d{1,9})\W?")
UNIT = re.compile(r"\s*[\[(][^\[(]*[\])]$")
# Numbered labels such as u1 and u2 show which signals they stand for.
PREFIXES = {"x": ("x", "state", "y"), "u": ("u", "in", "input"), "y": ("y", "out", "output", "x")}


class SignalOrder:
    """The order of each kind of signal: x, w, u, z or y.

    The first matrix that has a kind along an axis fixes its order. Later ones are rearranged to
    follow it, where their labels allow, and are otherwise taken by position.
    """

    def __init__(self, known: Mapping[str, Sequence[str]] | None = None) -> None:
        # Each kind has the name of the matrix that fixed its order, and that matrix's labels.
        self._first: dict[str, tuple[str, list[tuple[str, ...]]]] = {
            kind: ("the plant", [tuple(labels)]) for kind, labels in (known or {}).items()
        }
        self._unmatched: list[tuple[str, str, tuple[str, ...]]] = []
        self._unlabelled: list[tuple[str, str]] = []
        self._rearranged: dict[str, str] = {}
        self._doubts: list[str] = []
        self.notes: list[str] = []

    def arrange(self, name: str, values: Any, labels: tuple[Labels, Labels], axes: str) -> Any:
        """Return a matrix, whose rows and columns are the signals `axes`, in the common order."""
        if self._is_transposed(name, labels, axes):
            values, labels = values.T, labels[::-1]
        for k, (kind, side) in enumerate(zip(axes, labels, strict=True)):
            if kind not in self._first:
                self._first[kind] = (name, [side] if side else [])
            elif side and (order := self._order(name, kind, side)):
                values = values.take(order, axis=k)
            elif not side and name != self._first[kind][0] and max(values.shape, default=1) > 1:
                self._unlabelled.append((kind, name))
        return values

    def names(self, kind: str) -> tuple[str, ...] | None:
        """Return the labels that fixed an order, if they can name signals."""
        sides = self._first.get(kind, ("", []))[1]
        usable = [side for side in sides if len(set(side) - {""}) == len(side)]
        # The columns of A name the states better than its rows, which may be like dx/dt.
        return next((side for side in usable[::-1] if not _counts(side)), (*usable, None)[0])

    def doubts(self) -> list[str]:
        """Say where entries were taken by position, although the labels leave room for doubt."""
        return self._doubts + [
            f"{name} has no labels, and is taken in the order of {self._first[kind][0]}, "
            f"from which {self._rearranged[kind]} differs"
            for kind, name in dict.fromkeys(self._unlabelled)
            if kind in self._rearranged
        ]

    def _belongs(self, side: Labels, kind: str) -> bool:
        known = self._first.get(kind, ("", []))[1]
        if not side or any(_permutation(side, other) for other in known):
            return bool(side)
        return _counts(side) and plain(side[0]).rstrip("0123456789[]") in PREFIXES.get(kind, ())

    def _is_transposed(self, name: str, labels: tuple[Labels, Labels], axes: str) -> bool:
        straight = sum(map(self._belongs, labels, axes))
        crossed = sum(map(self._belongs, labels, axes[::-1]))
        if crossed <= straight:
            return False
        # Inputs and measurements may be named after the states at which they act.
        if not all(labels) and axes[not labels[0]] not in self._first:
            self._doubts.append(f"{name} may be transposed; label its rows and columns to show it")
            return False
        both = crossed == 2 or (all(labels) and len(labels[0] or ()) != len(labels[1] or ()))
        (self.notes if both else self._doubts).append(f"{name} is transposed, to match its labels")
        return True

    def _order(self, name: str, kind: str, side: tuple[str, ...]) -> list[int] | None:
        """Return where each signal stands in `side`, or None if nothing is to be moved."""
        first, known = self._first[kind]
        for order in filter(None, (_permutation(side, other) for other in known)):
            if order == sorted(order):
                return None
            self._rearranged[kind] = name
            self.notes.append(f"{name} is rearranged, to match its labels")
            return order
        earlier = [(other, labels) for of, other, labels in self._unmatched if of == kind]
        own = f"the header of {name}" if name == first else name
        doubts = [_compare(own, side, first, labels) for labels in known]
        for other, labels in earlier:
            _compare(name, side, other, labels)
        if name == first:
            known.append(side)
        else:
            self._unmatched.append((kind, name, side))
            if len(side) > 1 and not _counts(side):
                doubts.append(f"{name}: nothing confirms the order {listing(side)}")
        for doubt in [doubt for doubt in doubts if doubt][:1]:
            self._doubts.append(f"{doubt}; the entries are taken by position")
        return None


def _loosely(label: str) -> str:
    return plain(unicodedata.normalize("NFKC", label).replace(".", "_")).casefold()


def _without_unit(label: str) -> str:
    return _loosely(UNIT.sub("", label))


# Letter case and units count only where they tell two labels apart.
SPELLINGS: tuple[Callable[[str], str], ...] = (str, _loosely, _without_unit)


def _permutation(side: Sequence[str], known: Sequence[str]) -> list[int] | None:
    """Return where each of the `known` labels stands in `side`, if both have the same ones."""
    for spelling in SPELLINGS if len(side) == len(known) else ():
        ours, theirs = list(map(spelling, side)), list(map(spelling, known))
        places = {label: k for k, label in enumerate(ours)}
        if ours == theirs and len(places) == len(set(side)):
            return list(range(len(side)))
        if len(places) == len(side) and places.keys() == set(theirs):
            return [places[label] for label in theirs]
    return None


def _compare(name: str, side: Sequence[str], other: str, known: Sequence[str]) -> str | None:
    """Refuse labels that contradict the order of others. Name those that only differ."""
    ours, theirs = list(map(_loosely, side)), list(map(_loosely, known))
    common = set(ours) & set(theirs) - {""}
    if not common or ours == theirs or (_counts(side) and _counts(known)):
        return None
    own = [label for label, key in zip(side, ours, strict=True) if key not in common]
    missing = [label for label, key in zip(known, theirs, strict=True) if key not in common]
    clashes = [k for k, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b]
    if not own and not missing and clashes:
        raise InputError(
            f"{name} lists {side[clashes[0]]!r} where {other} lists {known[clashes[0]]!r}; "
            "put the rows and columns in one order, or label those of every matrix"
        )
    difference = f"{name} has {listing(own)} where {other} has {listing(missing)}"
    if len(side) != len(known) or any(ours[k] in common or theirs[k] in common for k in clashes):
        raise InputError(f"{difference}, so they cannot be matched; give both the same labels")
    return difference


def _counts(labels: Sequence[str]) -> bool:
    """Whether labels only count up, as x1, x2, x3 do."""
    parts = [match for match in map(NUMBERED.fullmatch, labels) if match]
    numbers = [int(match[2]) for match in parts]
    alike = len(parts) == len(labels) and len({match[1] for match in parts}) == 1
    return alike and numbers in (list(range(len(labels))), list(range(1, len(labels) + 1)))
