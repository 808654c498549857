"""Tables of blocks by link: as a user gives them, as a result holds them, and as text."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lmisi.budget import checkpoint
from lmisi.errors import InputError
from lmisi.patterns.pattern import Pattern
from lmisi.structures.blocks.element import Element, as_element, in_series
from lmisi.structures.blocks.link import Link, numbers_of
from lmisi.structures.blocks.parameters import Numbering, Range, Unknown
from lmisi.systems.names import matching_order
from lmisi.systems.plant import Names, Plant

# A report lists at most this many different blocks.
_MOST_LINES = 16


class Tuned(Mapping[tuple[int, int], Element]):
    """The tuned block of each link. A key is (input, measurement), each an index or a name."""

    def __init__(self, blocks: dict[tuple[int, int], Element], names: Names) -> None:
        self._blocks, self._names = blocks, names

    def __getitem__(self, key: Any) -> Element:
        try:
            return self._blocks[_as_link("the key", key, self._names)]
        except InputError as error:
            raise KeyError(str(error)) from None

    def matched(self, name: str, names: Names) -> dict[tuple[int, int], Element]:
        """Return the blocks by their links on a plant with these names."""
        rows, columns = (
            np.argsort(np.arange(len(own))[matching_order(f"{name}'s {side}", own, other)])
            for side, own, other in (
                ("inputs", self._names.u, names.u),
                ("measurements", self._names.y, names.y),
            )
        )
        return {(int(rows[i]), int(columns[j])): block for (i, j), block in self._blocks.items()}

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self._blocks)

    def __len__(self) -> int:
        return len(self._blocks)

    def __repr__(self) -> str:
        return repr(self._blocks)


def _as_link(name: str, key: Any, names: Names) -> tuple[int, int]:
    if not (isinstance(key, tuple) and len(key) == 2):
        raise InputError(f"{name} {key!r} must be a pair (input, measurement), of indices or names")
    found = []
    for item, labels, side in zip(key, (names.u, names.y), ("input", "measurement"), strict=True):
        if isinstance(item, str) and item in labels:
            found.append(labels.index(item))
        elif isinstance(item, numbers.Integral) and 0 <= int(item) < len(labels):
            found.append(int(item))
        else:
            raise InputError(
                f"{name} {key!r} names the {side} {item!r}, but the plant has {len(labels)}: "
                f"{labels[0]!r} to {labels[-1]!r}. A key is (input, measurement)"
            )
    return found[0], found[1]


def as_table(name: str, value: Mapping[Any, Any], names: Names) -> dict[tuple[int, int], Element]:
    """Return a user's dict of blocks with indices for its keys, in their order."""
    table = {}
    if isinstance(value, Tuned):
        value = value.matched(name, names)
    for key, block in value.items():
        if (link := _as_link(f"{name}: the key", key, names)) in table:
            raise InputError(f"{name} has two blocks for the link {link}")
        table[link] = as_element(f"{name}[{key!r}]", block)
    return dict(sorted(table.items()))


def as_links(value: Any, S: Pattern, plant: Plant) -> tuple[tuple[Link, ...], tuple[Range, ...]]:
    """Return the argument `controller` as Links, and the ranges of the values that it frees."""
    allowed = S.tocsr()
    if isinstance(value, tuple) and value and all(isinstance(each, Link) for each in value):
        return value, ()
    if isinstance(value, Mapping):
        table = as_table("controller", value, plant.names)
    else:
        keys = map(tuple, np.column_stack(allowed.nonzero()).tolist())
        table = dict.fromkeys(keys, as_element("controller", value))
    if not table:
        raise InputError("controller has no block on any link, since it or S is empty")
    numbering, links = Numbering(), []
    for (i, j), block in table.items():
        checkpoint()
        where = f"controller: the block from {plant.names.y[j]} to {plant.names.u[i]}"
        if not allowed[i, j]:
            raise InputError(f"{where} is off the pattern, since S[{i}, {j}] is 0")
        timed = [each.on(plant.dt) for each in block.parts]
        parts = [_numbered(f"{where}: {each.name}'s", each, numbering) for each in timed]
        links.append(Link(i, j, in_series(parts)))
    return tuple(links), tuple(numbering.ranges)


def _numbered(name: str, part: Element, numbering: Numbering) -> Element:
    arguments = {
        key: numbering.resolved(
            f"{name} {key}", value, part.is_time(key, value), key in part.frequencies
        )
        for key, value in part.arguments.items()
    }
    return part.with_arguments(arguments)


def start_values(
    start: Mapping[Any, Any], links: Sequence[Link], count: int, names: Names
) -> tuple[float | None, ...]:
    """Return the tuned values that a dict like `design.tuned` gives, and None for the others."""
    values: list[float | None] = [None] * count
    wanted = {(link.i, link.j): link.block.parts for link in links}
    for link, block in as_table("start", start, names).items():
        if link not in wanted:
            raise InputError(f"start has a block on the link {link}, where controller has none")
        given, own = ([p for p in parts if p.arguments] for parts in (block.parts, wanted[link]))
        if len(given) != len(own) or not all(
            a.arguments.keys() & b.arguments.keys() for a, b in zip(given, own, strict=True)
        ):
            shape = " * ".join(part.name for part in own)
            raise InputError(f"start has {block} on the link {link}, where controller has {shape}")
        for part, model in zip(given, own, strict=True):
            for key, unknown in model.arguments.items():
                value = part.arguments.get(key)
                if isinstance(unknown, Unknown) and isinstance(value, float):
                    values[unknown.index] = value / unknown.factor
    return tuple(values)


def described(
    links: Sequence[Link], ranges: Sequence[Range], values: Sequence[float], plant: Plant
) -> Iterator[str]:
    """Yield a line for each different block, in which the values at a bound are marked."""
    groups: dict[Element, list[Link]] = {}
    for link in links:
        groups.setdefault(link.block, []).append(link)
    for block, (link, *others) in list(groups.items())[:_MOST_LINES]:
        texts = (part.text(_words(part, ranges, values)) for part in block.parts)
        more = f" and {len(others)} more" if others else ""
        yield f"{plant.names.y[link.j]} to {plant.names.u[link.i]}{more}: {' * '.join(texts)}"
    if len(groups) > _MOST_LINES:
        yield f"and {len(groups) - _MOST_LINES} more blocks, in design.tuned"


def _words(part: Element, ranges: Sequence[Range], values: Sequence[float]) -> dict[str, str]:
    words = {key: f"{number:.4g}" for key, number in numbers_of(part, values).items()}
    for key, each in part.arguments.items():
        if isinstance(each, Unknown) and values[each.index] in ranges[each.index].ends:
            upper = (values[each.index] == ranges[each.index].high) == (each.factor > 0)
            words[key] += f" [at its {'upper' if upper else 'lower'} bound]"
    return words
