"""The goal that the loop survives the loss of any one link, input or measurement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_flag
from lmisi.errors import InputError, warn
from lmisi.frequency.axis import s_plane
from lmisi.goals.goal import Goal, Margin, Need, as_signals, joined, signal_indices
from lmisi.goals.objectives import as_goals
from lmisi.linalg.system import System
from lmisi.loops.closing import unstacked
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.failures import FailedLoop, Failure, failed_loop, negative_relative_gain
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.verified import verified_loop
from lmisi.patterns.pattern import Pattern, as_pattern
from lmisi.systems.nodes import node_text
from lmisi.systems.plant import Plant

# Tuning keeps this fraction of the intact loop's stability margin after every failure.
_MARGIN_KEPT = 0.01
# Pieces of an unstable loop stand this high, above any ratio that a stable one can have.
_UNSTABLE = 1e30


@dataclass(frozen=True)
class Survives(Goal):
    """The loop stays stable, and meets `require`, when any one link, input or measurement is lost.

    Each of the three is True for all, or a selection: a pattern for `links`, and indices or names
    for signals. With `connections`, all the gains from one node to another may be lost at once.
    Controller states that a failure disconnects are left out. The value is the largest ratio of
    `require`; or without those, one minus the least damping ratio.
    """

    links: Any = None
    inputs: Any = None
    measurements: Any = None
    require: Any = ()
    connections: bool = False
    level = 1.0

    def __post_init__(self) -> None:
        for name in ("links", "inputs", "measurements"):
            value = getattr(self, name)
            if isinstance(value, bool | np.bool_):
                value = bool(value) or None
            elif value is not None and name == "links":
                value = _as_links(value)
            else:
                value = as_signals(f"Survives's {name}", value)
            self._set(**{name: value})
        self._set(connections=as_flag("Survives's connections", self.connections))
        if not (self.links or self.inputs or self.measurements or self.connections):
            raise InputError(
                "Survives needs links, inputs or measurements to lose, as inputs=True, or "
                "connections=True"
            )
        goals = self.require if isinstance(self.require, list | tuple) else [self.require]
        self._set(require=() if self.require is None else tuple(goals))

    def __repr__(self) -> str:
        links = f"<{np.sum(self.links)} links>" if isinstance(self.links, tuple) else self.links
        given = vars(self) | {"links": links, "require": list(self.require)}
        return f"Survives({', '.join(f'{name}={x}' for name, x in given.items() if x)})"

    @property
    def needs(self) -> Need:
        return max((goal.needs for goal in self.require), default=Need.MODEL)

    @property
    def has_ratio(self) -> bool:
        return bool(self.require)

    @property
    def work(self) -> float:
        failures = np.sum(self.links) if isinstance(self.links, tuple) else 4
        return float(failures * (1 + sum(goal.work for goal in self.require)))

    def resolved(self, plants: Sequence[Plant], dynamic: bool) -> Goal:
        if isinstance(self.links, tuple):
            as_pattern("Survives's links, a pattern,", self.links, (plants[0].m, plants[0].p))
        if self.connections and any(plant.nodes is None for plant in plants):
            raise InputError(
                "Survives's connections needs a plant with nodes; see Plant.from_network"
            )
        require = as_goals("Survives's require", self.require, plants, dynamic)
        if any(isinstance(goal, Survives) for goal in require):
            raise InputError("Survives's require cannot hold another Survives")
        chosen = {
            name: signal_indices(f"Survives's {name}", getattr(self, name), plants, side)
            for name, side in (("inputs", "u"), ("measurements", "y"))
            if getattr(self, name) is not True
        }
        return replace(self, require=tuple(goal for goal in require if goal.level), **chosen)

    def at_risk(self, plant: Plant) -> Array:
        """Return which entries of K may be lost as links, or with their connection."""
        between = (
            np.not_equal.outer(*plant.nodes.owners) if self.connections and plant.nodes else False
        )
        return np.asarray(np.asarray(self.links or False, dtype=bool) | between)

    def _failures(self, K: System, plant: Plant) -> list[Failure]:
        """Return the failures that change K, or else the one that changes nothing."""
        (m, p), used = K.D.shape, Failure.links_of(K)
        links = np.argwhere(used & np.asarray(self.links or False, dtype=bool)).tolist()
        inputs = range(m) if self.inputs is True else self.inputs or ()
        measurements = range(p) if self.measurements is True else self.measurements or ()
        u, y = plant.names.u, plant.names.y
        found = [Failure((i,), (j,), f"the link {y[j]} → {u[i]}") for i, j in links]
        found += [Failure((i,), None, f"the input {u[i]}") for i in inputs]
        found += [Failure(None, (j,), f"the measurement {y[j]}") for j in measurements]
        if self.connections and (nodes := plant.nodes):
            pairs = dict.fromkeys((nodes[0][i], nodes[1][j]) for i, j in np.argwhere(used))
            for to, source in (pair for pair in pairs if pair[0] != pair[1]):
                rows = tuple(i for i, node in enumerate(nodes[0]) if node == to)
                columns = tuple(j for j, node in enumerate(nodes[1]) if node == source)
                text = f"the connection {node_text(source)} → {node_text(to)}"
                found.append(Failure(rows, columns, text))
        return found or [Failure(None, None, "any link")]

    def details(self, loops: Sequence[VerifiedLoop]) -> list[Margin]:
        """Return the margin under each failure, on the plant where it is least."""
        K, margins = loops[0].K, []
        for failure in self._failures(K, loops[0].plant):
            left, lost = failure.applied(K), failure.text
            failed = [each for loop in loops if (each := verified_loop(loop.plant, left))]
            if len(failed) < len(loops):
                why = negative_relative_gain(loops[0].plant, K)
                margins.append(Margin(self, math.inf, f"the loop is unstable without {lost}{why}"))
            elif self.require:
                worst = max((goal.margin(failed) for goal in self.require), key=_ratio)
                margins.append(Margin(self, _ratio(worst), f"without {lost}, {worst}"))
            else:
                poles = np.concatenate([s_plane(each.poles, each.plant.dt)[0] for each in failed])
                known = poles[np.abs(poles) <= min(loop.pole_band for loop in failed)]
                damping, decay = (-known.real / np.abs(known)).min(initial=1), -poles.real.max()
                text = f"without {lost}, damping {damping:.3g} and decay rate {decay:.3g} are left"
                margins.append(Margin(self, float(1 - damping), text))
        return margins

    def margin(self, loops: Sequence[VerifiedLoop]) -> Margin:
        return max(self.details(loops), key=lambda each: each.value)

    def value(self, loop: VerifiedLoop) -> float:
        return self.margin([loop]).value

    def pieces(self, loop: DifferentiableLoop) -> Pieces:
        K, parts = unstacked(loop.gain, loop.scales.order, loop.plant.dt), []
        for failure in self._failures(K, loop.plant):
            failed = failed_loop(loop, failure)
            if not self.require or failed.margin <= 0:
                parts.append(_stability(loop, failed, _UNSTABLE if self.require else 1))
            else:
                parts += [_ratios(goal, goal.pieces(failed)) for goal in self.require]
        return joined(parts)


def _as_links(value: Any) -> tuple[tuple[int, ...], ...]:
    rows = np.asarray(as_pattern("Survives's links, a pattern,", value), dtype=int)
    listed = isinstance(value, list | tuple) and all(isinstance(row, tuple) for row in value)
    if listed and rows.shape[1] == 2:
        warn(
            f"Survives's links is a pattern, so {value} is read as its rows and not as pairs "
            "(input, measurement). Write the rows as lists, with 1 for each link that may be lost"
        )
    return tuple(map(tuple, rows.tolist()))


def warn_of_unused_links(goals: Sequence[Goal], controller: Pattern | System) -> None:
    """Warn of a Survives that loses none of the links of a pattern or a controller."""
    for goal in goals:
        if isinstance(goal, Survives) and isinstance(goal.links, tuple):
            used = Failure.links_of(controller) if isinstance(controller, System) else controller
            if not np.logical_and(np.asarray(used), goal.links).any():
                warn(f"{goal} selects no link that the controller has, so none is ever lost")


def _ratio(margin: Margin) -> float:
    return margin.requirement.ratio(margin.value)


def _ratios(goal: Goal, pieces: Pieces) -> Pieces:
    ratios, slopes = goal.ratios(pieces.values)
    return Pieces(ratios, lambda weights: pieces.gradient(weights * ratios * slopes))


def _stability(intact: DifferentiableLoop, failed: FailedLoop, height: float) -> Pieces:
    """Return a figure for each pole of the failed loop that is below `height` if it is stable."""
    unit, dt = 0.1 * intact.scales.rate, float(bool(intact.plant.dt))
    (s, slopes), (own, own_slopes) = s_plane(failed.poles, dt), s_plane(intact.poles, dt)
    slowest = np.arange(len(own)) == np.argmax(own.real)
    excess = (s.real - _MARGIN_KEPT * own.real.max()) / unit
    # This function of the excess is 1 at 0, and grows and falls more slowly than exp.
    values = height * np.exp(np.arcsinh(excess))
    if height > 1:
        values = np.where(s.real >= 0, values, 1e-3)

    def gradient(weights: Array) -> Array:
        weights = np.where((s.real >= 0) | (height == 1), weights, 0) * values
        weights = weights / np.hypot(excess, 1) / unit
        kept = intact.pole_gradient(slowest * own_slopes * _MARGIN_KEPT * weights.sum())
        return failed.pole_gradient(weights * slopes) - kept

    return Pieces(values, gradient)
