"""Sets of plants for one controller: lists, and families with uncertain parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_number, frozen
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.systems.convert import same_timebase
from lmisi.systems.matrices import split
from lmisi.systems.names import Names, matching_order
from lmisi.systems.plant import Plant, derive, require_dense, whole


class ByPosition(tuple[Plant, ...]):
    """The plants of a saved design, whose signals correspond by position whatever their names."""


def as_plants(value: Any) -> tuple[Plant, ...]:
    """Return a plant, or a list of plants that one controller can serve, as a tuple.

    A plant with dt=True takes the sample time that another one states. Signals are put
    into the order in which an earlier plant names them.
    """
    plants = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not plants:
        raise InputError("plant is an empty list")
    for i, plant in enumerate(plants):
        name = f"plant[{i}]" if len(plants) > 1 else "plant"
        if not isinstance(plant, Plant):
            raise InputError(
                f"{name} must be a lmisi.Plant, not a {type(plant).__name__}; "
                "see Plant.from_loop for a process G, Plant.from_system and Plant.from_lqr"
            )
        first = plants[0]
        if (plant.m, plant.p) != (first.m, first.p):
            raise InputError(
                f"{name} has {plant.m} inputs and {plant.p} measurements, "
                f"but plant[0] has {first.m} and {first.p}"
            )
        if plant.sparse != first.sparse:
            raise InputError(f"{name} and plant[0] differ in sparse=")
    stated = next((i for i, plant in enumerate(plants) if plant.dt is not True), 0)
    dt = plants[stated].dt
    for i, plant in enumerate(plants):
        if not same_timebase(plant.dt, dt):
            raise InputError(f"plant[{i}] has dt={plant.dt}, but plant[{stated}] has dt={dt}")
    found: list[Plant] = []
    for i, plant in enumerate(plants):
        plant = derive(plant, dt=dt) if plant.dt is True and dt is not True else plant
        found.append(plant if isinstance(value, ByPosition) else _like(f"plant[{i}]", plant, found))
    return tuple(found)


def _like(name: str, plant: Plant, others: Sequence[Plant]) -> Plant:
    """Return the plant with its signals in the others' order. Each may have its own w and z."""
    known = dict.fromkeys(other.names for other in others)
    orders = [
        matching_order(f"{name}'s signals {side}", own, *rest, strict=side in "uy")
        for side, own, *rest in zip("wuzy", plant.names, *known, strict=True)
    ]
    if all(isinstance(order, slice) for order in orders):
        return plant
    pairs = zip(plant.names, orders, strict=True)
    return _reordered(plant, *(np.arange(len(own))[order] for own, order in pairs))


def _reordered(plant: Plant, w: Array, u: Array, z: Array, y: Array) -> Plant:
    def permuted(system: System) -> System:  # The ports of any dead times come last, and stay.
        rows = np.r_[z, len(z) + y, len(z) + len(y) : system.D.shape[0]]
        return system.select(rows, np.r_[w, len(w) + u, len(w) + len(u) : system.D.shape[1]])

    pairs = zip(plant.names, (w, u, z, y), strict=True)
    if nodes := plant.nodes:
        sides = [nodes[0][k] for k in u], [nodes[1][k] for k in y]
        plant = derive(plant, nodes=nodes.of(sides, nodes.names, nodes.couplings))
    return derive(
        plant,
        **{k: frozen(M) for k, M in split(permuted(whole(plant)), plant.nz, plant.nw).items()},
        names=Names(*(tuple(own[k] for k in order) for own, order in pairs)),
        dead_time=(exact := plant.dead_time) and replace(exact, system=permuted(exact.system)),
        approximate=plant.approximate,
    )


@dataclass(frozen=True)
class Box:
    """The ranges of a family's parameters, and their values at each plant of a problem.

    `worst` is the index of the plant on which the controller does worst.
    """

    names: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    points: tuple[tuple[float, ...], ...] = ()
    worst: int = 0

    def values(self, unit: Array) -> tuple[float, ...]:
        """Return the parameters at a point of the unit cube."""
        low, high = np.array(self.low), np.array(self.high)
        return tuple(np.clip(low * (1 - unit) + high * unit, low, high).tolist())

    def unit(self, values: tuple[float, ...]) -> Array:
        """Return the point of the unit cube at which the parameters have these values."""
        width = np.subtract(self.high, self.low)
        return np.subtract(values, self.low) / np.where(width > 0, width, 1)

    def text(self, values: tuple[float, ...]) -> str:
        return ", ".join(f"{name}={x:.6g}" for name, x in zip(self.names, values, strict=True))


class Family:
    """All the plants that `make_plant` gives for parameters within their ranges.

    >>> def make_plant(pole, gain):
    ...     return Plant.from_lqr(pole, gain, Q=1, R=1)
    >>> Family(make_plant, {"pole": (-1, 2), "gain": (0.5, 1)})
    <Family: pole from -1 to 2, gain from 0.5 to 1>
    """

    def __init__(self, make_plant: Callable[..., Plant], ranges: Mapping[str, Any]) -> None:
        if not callable(make_plant):
            raise InputError(
                f"make_plant must be a function that returns a Plant, not {make_plant!r}"
            )
        if not isinstance(ranges, Mapping) or not ranges:
            raise InputError('ranges must be a dict such as {"gain": (0.8, 1.2)}')
        low, high = zip(*(_as_range(name, pair) for name, pair in ranges.items()), strict=True)
        self._make, self._box = make_plant, Box(tuple(ranges), low, high)

    def __repr__(self) -> str:
        ranges = zip(self._box.names, self._box.low, self._box.high, strict=True)
        return f"<Family: {', '.join(f'{name} from {a:g} to {b:g}' for name, a, b in ranges)}>"


def _as_range(name: Any, pair: Any) -> tuple[float, float]:
    if not isinstance(name, str):
        raise InputError(
            f"ranges must be keyed by the names of make_plant's arguments, not {name!r}"
        )
    if not isinstance(pair, list | tuple | np.ndarray) or len(np.atleast_1d(pair)) != 2:
        raise InputError(f"ranges[{name!r}] must be a pair (low, high), not {pair!r}")
    low = as_number(f"the low end of ranges[{name!r}]", pair[0])
    return low, as_number(f"the high end of ranges[{name!r}]", pair[1], least=low)


def member(family: Family, values: tuple[float, ...], like: Plant | None = None) -> Plant:
    """Return the plant at these parameters. It must have the sizes and the dt of `like`."""
    box = family._box
    call = f"make_plant({box.text(values)})"
    try:
        plant = family._make(**dict(zip(box.names, values, strict=True)))
    except Exception as error:
        raise InputError(f"{call} raised {type(error).__name__}: {error}") from error
    if not isinstance(plant, Plant):
        raise InputError(f"{call} returned a {type(plant).__name__}, not a lmisi.Plant")
    require_dense(f"a Family, in {call},", plant)
    if like is not None and (_sizes(plant) != _sizes(like) or not same_timebase(plant.dt, like.dt)):
        raise InputError(
            f"{call} has {_sizes(plant)} and dt={plant.dt}, but at the centre of the ranges the "
            f"plant has {_sizes(like)} and dt={like.dt}"
        )
    return plant if like is None else _like(call, plant, [like])


def _sizes(plant: Plant) -> str:
    return f"m={plant.m}, p={plant.p}, nw={plant.nw}, nz={plant.nz}"


def first_members(family: Family) -> tuple[list[Plant], Box]:
    """Return the plants at the centre of the box and at two opposite corners."""
    box = family._box
    points = tuple(box.values(np.full(len(box.names), share)) for share in (0.5, 0, 1))
    centre = member(family, points[0])
    plants = [centre, *(member(family, point, centre) for point in points[1:])]
    return plants, replace(box, points=points)


def refuse_family(plant: Any) -> None:
    """Keep a call that cannot search a family from answering for a few of its plants."""
    if isinstance(plant, Family):
        raise InputError(
            "plant is a Family, which only design_static, design_dynamic, tune, check and evaluate "
            "take; give a list of plants, such as the `plant` of a design for the family"
        )
