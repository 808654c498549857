"""A plant from a block diagram: a tracking loop, or parts joined by the names of their signals.

control.interconnect cannot do the wiring: it adds up two outputs of one name, does not name the
signals of an algebraic loop, cannot give an input as an output, and needs slycot for a MIMO tf.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmisi.arguments import Array, as_number
from lmisi.errors import InputError
from lmisi.linalg.realisation import wired
from lmisi.linalg.stability import paths
from lmisi.linalg.system import System, block_diagonal
from lmisi.systems import convert
from lmisi.systems.dead_time import MAX_STEPS, DeadTime, as_dead_times, delay, tracking_loop
from lmisi.systems.measured import MeasuredModel, Samples, as_measured
from lmisi.systems.names import distinct, group_members, signal_labels
from lmisi.systems.sampling import repeats_a_pole

# A wired model, the names of its w, u, z and y, and whether one of its states may be surplus.
Diagram = tuple[DeadTime, dict[str, Any], bool]


@dataclass(frozen=True)
class Delay:
    """The signal `output` is `input` after a dead time. In a discrete diagram `time` is steps."""

    time: float
    input: str
    output: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", as_number("Delay's time", self.time, least=0))
        for side in ("input", "output"):
            if not (isinstance(name := getattr(self, side), str) and name):
                raise InputError(f"Delay's {side} must be the name of a signal, not {name!r}")


class _Part(NamedTuple):
    system: System
    inputs: list[str]
    outputs: list[str]
    doubt: bool = False


def process_loop(G: Any, delays: Any) -> Diagram:
    """Return the diagram from (r, d, u) to (e, u, e), for e = r − G(u + d) with dead times."""
    if data := as_measured(G):
        p, m, dt = data.frd.noutputs, data.frd.ninputs, convert.timebase_of("G", data.frd) or 0
        samples = Samples.of("G", data, dt, as_dead_times(delays, (p, m), dt))
        r, d, u, v = np.split(np.eye(2 * (p + m)), np.cumsum([p, m, m]))
        core = System.gain(np.vstack([r - v, u, r - v, d + u]), dt)
        return MeasuredModel(core, (), parts=(samples,)), _loop_names(data.frd, p, m), False
    process, doubt = convert.realised("G", G)
    times = as_dead_times(delays, process.D.shape, process.dt)
    if not times.size or not (process.order or times.any()):
        raise InputError("G needs an input, an output, and at least one state or dead time")
    model = tracking_loop(process, times)
    if process.discrete:  # Its delays become states.
        copied, model = model.copied, DeadTime(model.approximation(), ())
        doubt = doubt or (copied and repeats_a_pole(model.system))
    return model, _loop_names(G, *times.shape), doubt


def _loop_names(G: Any, outputs: int, inputs: int) -> dict[str, Any]:
    """Return names such as r[level] and d[steam], or r[0] and d[0]."""
    y, u = distinct(signal_labels(G, "output")), distinct(signal_labels(G, "input"))
    r, e = ([f"{group}[{i}]" for i in y or range(outputs)] for group in "re")
    d, effort = ([f"{group}[{i}]" for i in u or range(inputs)] for group in "du")
    return {"w": r + d, "u": u, "z": e + effort, "y": y or e}


def connected(parts: Any, **given: Any) -> Diagram:
    """Wire the parts. `given` holds the lists of names w, u, z and y."""
    if not (isinstance(parts, list | tuple) and parts):
        raise InputError("parts must be a list of python-control systems and Delays")
    dt = _timebase(parts)
    delays, blocks, measured = [], [], []
    for k, part in enumerate(parts):
        label = f"parts[{k}]"
        if isinstance(part, Delay) and part.time and not dt:
            delays.append(part)
        elif data := as_measured(part):
            measured.append((Samples.of(label, data, dt), *_labels(label, data.frd)))
        else:
            blocks.append(_part(label, part, dt))
    reads = [name for each in blocks for name in each.inputs]
    drives = [name for each in blocks for name in each.outputs]
    # The measured parts and the delays stay outside, on ports.
    into = [name for each in measured for name in each[1]] + [each.input for each in delays]
    out_of = [name for each in measured for name in each[2]] + [each.output for each in delays]
    known = list(dict.fromkeys(reads + into + drives + out_of))
    names = {key: _signals(key, value, known) for key, value in given.items()}
    sources, sinks = names["w"] + names["u"] + out_of, names["z"] + names["y"] + into
    _check_drivers(drives + sources, reads + sinks)
    # The sources pass through as further outputs, so that every signal is one.
    system = block_diagonal([*(b.system for b in blocks), System.gain(np.eye(len(sources)), dt)])
    place = {name: k for k, name in enumerate(drives + sources)}
    routing = np.zeros((len(reads) + len(sources), len(place)))
    routing[range(len(reads)), [place[name] for name in reads]] = 1
    _check_algebraic_loops(system.D @ routing, list(place))
    whole = wired(system, routing, np.eye(len(routing))[:, len(reads) :])
    whole = whole.select(np.array([place[name] for name in sinks]), slice(None))
    if not (whole.order or into):
        raise InputError("the parts have no states and no dead time; a plant needs one of them")
    times, samples = tuple(each.time for each in delays), tuple(each[0] for each in measured)
    model = MeasuredModel(whole, times, parts=samples) if samples else DeadTime(whole, times)
    return model, names, any(each.doubt for each in blocks)


def _timebase(parts: Sequence[Any]) -> float:
    """Return the first sample time that a part with states has. `_part` holds the rest to it."""
    found = []
    for k, part in enumerate(parts):
        name, data = f"parts[{k}]", as_measured(part)
        if data or (convert.is_system(part) and convert.as_system(name, part, part.dt or 0).order):
            found.append(convert.timebase_of(name, data.frd if data else part))
    return next((dt for dt in found if dt and dt is not True), any(found) or 0)


def _part(name: str, part: Any, dt: float) -> _Part:
    if isinstance(part, Delay):
        if not (part.time.is_integer() and part.time <= MAX_STEPS):
            raise InputError(
                f"{name}: in a discrete diagram a Delay is a whole number of steps, at most "
                f"{MAX_STEPS}; for others, connect in continuous time and use plant.sample(dt)"
            )
        steps = delay(part.time, 0, dt) if part.time else System.gain(np.eye(1), dt)
        return _Part(steps, [part.input], [part.output])
    inputs, outputs = _labels(name, part)
    system, doubt = convert.realised(name, part, dt)
    return _Part(system, inputs, outputs, doubt)


def _labels(name: str, part: Any) -> tuple[list[str], list[str]]:
    inputs, outputs = (signal_labels(part, side, defaults=True) for side in ("input", "output"))
    if not (inputs and outputs):
        raise InputError(
            f"{name} must be a python-control system with named signals, a Delay or a Measured, "
            f"not a {type(part).__name__}"
        )
    return inputs, outputs


def _signals(key: str, value: Any, known: list[str]) -> list[str]:
    """Return the names that an argument lists. "e" stands for e[0], e[1], ..."""
    items = [value] if isinstance(value, str) else value
    if not (isinstance(items, list | tuple) and items and all(isinstance(i, str) for i in items)):
        raise InputError(f"{key} must be a list of one or more names of signals, not {value!r}")
    names = [name for item in items for name in group_members(item, known)]
    if twice := _repeated(names):
        raise InputError(f"{key} lists {twice} twice")
    return names


def _repeated(names: list[str]) -> str:
    return ", ".join(repr(name) for name, count in Counter(names).items() if count > 1)


def _check_drivers(driven: list[str], used: list[str]) -> None:
    if twice := _repeated(driven):
        raise InputError(
            f"driven twice: {twice}. A signal is the output of one part, or else an entry of w or "
            "u; to add signals, use control.summing_junction"
        )
    if missing := [name for name in dict.fromkeys(used) if name not in driven]:
        raise InputError(
            f"nothing drives {', '.join(map(repr, missing))}. Each signal must be the output of a "
            f"part, or an entry of w or u; those are {', '.join(map(repr, driven)):.300}"
        )


def _check_algebraic_loops(direct: Array, names: list[str]) -> None:
    """Refuse signals that depend on themselves with no state or dead time between."""
    if (looped := np.flatnonzero(((direct != 0) & paths(direct).T).any(axis=1))).size:
        raise InputError(
            f"an algebraic loop runs through {', '.join(repr(names[k]) for k in looped)}; "
            "put a lag or a Delay in it, or solve it for one of these signals"
        )
