"""The generalised plant."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import as_flag, as_number, as_timebase, check_dense_size, dense, is_zero
from lmisi.errors import InputError, warn
from lmisi.linalg.system import System
from lmisi.patterns.pattern import Pattern, nonzeros
from lmisi.systems import convert, descriptor, hidden_modes, matrices, sampling
from lmisi.systems.connect import connected, process_loop
from lmisi.systems.dead_time import DeadTime, known_band
from lmisi.systems.hidden_modes import HiddenModeModel
from lmisi.systems.matrices import MATRICES
from lmisi.systems.measured import MeasuredModel
from lmisi.systems.names import Names, as_names, distinct, signal_labels, system_names
from lmisi.systems.network import network_arguments
from lmisi.systems.nodes import Nodes, node_pattern, plant_nodes
from lmisi.systems.weights import with_weights

_DOUBT = "A pole of the realisation may be a copy of another, so no proof is claimed."
_PADE = "The matrices hold a Padé approximation of the dead time, which is verified exactly."
_FITTED = (
    "The plant is measured, so every finding holds only as far as its data go. Its matrices are a "
    "rough fit that serves only to start a search."
)
_RELABELLED = "replace(dt=...) keeps the matrices as they are; to discretise, use plant.sample(dt)"
_DROPPED = "The matrices were replaced, so the dead time is now only approximated."
_COSTLY = (
    "no controller can keep a hidden mode out of the cost, which now depends on how far it was "
    "moved; take it out of z or w. See plant.notes"
)


class Plant:
    """An immutable linear plant, to be closed by u = K y, with a plus sign.

    E ẋ (or E x⁺) = A x  + B1 w  + B2 u
                z = C1 x + D11 w + D12 u
                y = C2 x + D21 w + D22 u

    Without C2 the whole state is measured, and a D that is left out is zero. `dt` is 0 in
    continuous time, and a sample time or True in discrete time. With `sparse=True` the matrices
    are held as SciPy sparse arrays. `names` labels the signals: {"u": ["valve", "pump"]}.
    `nodes` is a pair of lists, which give the node of each input and of each measurement.

    `E` may be singular, of index 1. The plant holds the equivalent ordinary system; only a sparse
    one keeps an invertible `E`. `notes` says what was assumed or changed.
    """

    A: Any
    B1: Any
    B2: Any
    C1: Any
    C2: Any
    D11: Any
    D12: Any
    D21: Any
    D22: Any
    dt: float
    sparse: bool
    names: Names
    E: Any = None
    nodes: Nodes | None = None
    notes: tuple[str, ...] = ()
    # The exact model, where the matrices hold an approximation of a dead time or of measured data.
    dead_time: DeadTime | None = None
    # True where lmisi added or moved states in another way, so that nothing can be proven.
    approximate: bool | None = None

    def __init__(
        self,
        A: Any = None,
        B1: Any = None,
        B2: Any = None,
        C1: Any = None,
        *,
        C2: Any = None,
        D11: Any = None,
        D12: Any = None,
        D21: Any = None,
        D22: Any = None,
        E: Any = None,
        dt: float = 0,
        sparse: bool = False,
        names: Any = None,
        nodes: Any = None,
    ) -> None:
        sparse = as_flag("sparse", sparse)
        given = dict(zip(MATRICES, (A, B1, B2, C1, C2, D11, D12, D21, D22), strict=True))
        checked, dt = matrices.checked(given, E, sparse), as_timebase("dt", dt)
        vars(self).update(checked, dt=dt, sparse=sparse, nodes=plant_nodes(nodes, checked))
        sizes = {"w": self.nw, "u": self.m, "z": self.nz, "y": self.p}
        count = E is not None and matrices.state_matrix(A, True).shape[0] - self.n
        notes = (f"Eliminated {count} algebraic variables, leaving {self.n} states.",)
        vars(self).update(names=as_names(names, sizes), notes=notes if count else ())

    @classmethod
    def from_lqr(
        cls,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        W: Any = None,
        dt: float = 0,
        *,
        E: Any = None,
        sparse: bool = False,
        names: Any = None,
    ) -> "Plant":
        """State feedback for the cost xᵀQx + uᵀRu, under noise of covariance W (default I) on x."""
        return cls(**matrices.lqr_matrices(A, B, Q, R, W, E), dt=dt, sparse=sparse, names=names)

    @classmethod
    def from_lqg(
        cls,
        A: Any,
        B: Any,
        C: Any,
        Q: Any,
        R: Any,
        W: Any,
        V: Any,
        dt: float = 0,
        *,
        E: Any = None,
        sparse: bool = False,
        names: Any = None,
    ) -> "Plant":
        """As from_lqr, but y = Cx is measured, under independent noise of covariance V."""
        lqr = matrices.lqr_matrices(A, B, Q, R, W, E)
        return cls(**matrices.lqg_matrices(lqr, C, V), dt=dt, sparse=sparse, names=names)

    @classmethod
    def from_network(
        cls,
        nodes: Any,
        couplings: Any,
        *,
        Q: Any = 1,
        R: Any = 1,
        W: Any = 1,
        V: Any = None,
        dt: float = 0,
        sparse: bool = False,
    ) -> "Plant":
        """Join subsystems into the problem of from_lqg, or without V into one with exact sensors.

        nodes:      maps each node's name to (A, B), (A, B, C) or a state-space system.
        couplings:  maps (to, source) to the matrix by which the source's state enters the state
                    equation of the other node.
        Q, R, W, V: each is one value for all nodes, or a dict by node.
        """
        dt, weights = as_timebase("dt", dt), {"Q": Q, "R": R, "W": W, "V": V}
        return cls(**network_arguments(nodes, couplings, weights, dt), dt=dt, sparse=sparse)

    @classmethod
    def from_system(cls, sys: Any, nmeas: int, ncon: int) -> "Plant":
        """Split a python-control or SciPy system: its last outputs are y, its last inputs u."""
        system, nz, nw, doubt = convert.partitioned(sys, nmeas, ncon)
        return _assembled(system, nz, nw, system_names(sys, nz, nw), doubt=doubt)

    @classmethod
    def from_loop(cls, G: Any, delays: Any = None) -> "Plant":
        """Return the tracking loop of the process G, which measures y = e = r − G(u + d).

        w = (r, d) and z = (e, u), and goals may select these groups by "r", "d", "e" and "u".
        `delays` holds the dead times of G, outputs × inputs: times, or steps if G is discrete.
        G may be a Measured, or a control.frd.
        """
        return _around(*process_loop(G, delays))

    def pattern(self, graph: Any = None, hops: int = 1) -> Pattern:
        """Return the pattern in which each node reads those that act on it within `hops` couplings.

        With a `graph`, the hops are counted there. It is a networkx graph, a dict of the nodes
        that each node reads, or a matrix in which entry (i, j) lets node i read node j.
        """
        return node_pattern(self.nodes, graph, hops)

    @classmethod
    def connect(cls, parts: Any, *, w: Any, u: Any, z: Any, y: Any) -> "Plant":
        """Join python-control systems, Delays and Measured by the names of their signals.

        w, u, z and y are lists of names. z and y may name any signal, one of w or u too.
        """
        return _around(*connected(parts, w=w, u=u, z=z, y=y))

    def weighted(self, w: Any = None, z: Any = None) -> "Plant":
        """Return the plant with the weight `w` before w, and `z` after z.

        The weights' states follow the plant's own, and are not measured. A weight must be stable;
        an integrator in it is moved slightly to the stable side.
        """
        if self.sparse:
            raise InputError("frequency weights are not supported with sparse=True")
        model = self._changed(partial(with_weights, w=w, z=z, names=self.names))
        names = self.names._asdict()
        names["w"] = distinct(signal_labels(w, "input")) if model.nw != self.nw else self.names.w
        names["z"] = distinct(signal_labels(z, "output")) if model.nz != self.nz else self.names.z
        return self._with_model(model, names)

    def without_hidden_modes(self, tol: float = hidden_modes.TOLERANCE) -> "Plant":
        """Return the plant without the modes on the stability boundary that feedback cannot reach.

        Such a mode is removed if neither y nor z sees it, or neither u nor w moves it. Any other
        is moved slightly to the stable side. `tol` is relative to the plant's typical rate.
        u and y stay the same signals, so a controller for the result fits this plant too.
        """
        tol = as_number("tol", tol, above=0, most=0.1)
        model = self._changed(partial(hidden_modes.without_hidden_modes, tol=tol))
        if not (model.system.order or self.dead_time):
            raise InputError("every mode of the plant is hidden, so no states would be left")
        return self if model.notes == self.notes else self._with_model(model, self.names)

    def sample(self, dt: float) -> "Plant":
        """Return the discrete-time plant, with u and w held between samples. Dead time is exact."""
        dt = as_number("dt", dt, above=0)
        advice = "; measure the sampled loop, and give control.frd its dt"
        require_model("sample", self, advice=advice)
        if self.discrete:
            raise InputError(f"sample needs a continuous-time plant; this one has dt={self.dt}")
        if self.dead_time:
            system, doubt = sampling.sampled_with_dead_time(self.dead_time, dt)
        else:
            system = whole(self) if self.E is None else descriptor.divided(whole(self), self.E)
            system, doubt = sampling.sampled(system, dt), False
        plant = _assembled(system, self.nz, self.nw, self.names, doubt=doubt)
        note = f"Sampled at dt={dt:g} with a zero-order hold on u and w."
        kept = (each for each in self.notes if each != _PADE)
        notes, approximate = (*kept, note, *plant.notes), self.approximate or plant.approximate
        return derive(plant, notes=notes, approximate=approximate, nodes=self.nodes)

    def replace(self, **changes: Any) -> "Plant":
        """Return a copy with some arguments changed: plant.replace(A=1.1 * plant.A)."""
        arguments = self._arguments()
        if unknown := set(changes) - set(arguments):
            raise InputError(f"a Plant has no argument {sorted(unknown)[0]}")
        if set(changes) - {"names", "nodes"}:
            require_model("replacing a matrix", self)
        arguments.update({"names": None, "nodes": None}, **changes)
        plant = Plant(**arguments)
        if self.nodes and "nodes" not in changes and (plant.m, plant.p) == (self.m, self.p):
            alike = "A" not in changes or nonzeros(plant.A) == nonzeros(self.A)
            nodes = self.nodes if alike else Nodes.of(self.nodes, self.nodes.names, None)
            plant = derive(plant, nodes=plant_nodes(nodes, plant._arguments()))
        kept = zip(self.names, plant.names, strict=True)
        names = Names(*(old if len(old) == len(new) else new for old, new in kept))
        carried = self._carried() | {"notes": self.notes + plant.notes}
        if plant.discrete and not self.discrete and "A" not in changes:
            warn(_RELABELLED)
        other_model = plant.sparse or plant.dt != self.dt or set(changes) & {*MATRICES, "E"}
        if self.dead_time and other_model:
            warn(_DROPPED)
            notes = tuple(_DROPPED if note == _PADE else note for note in carried["notes"])
            carried = {"notes": notes, "approximate": True}
        return derive(plant, names=plant.names if "names" in changes else names, **carried)

    def _changed(self, change: Callable[[HiddenModeModel], HiddenModeModel]) -> HiddenModeModel:
        """Change the exact model, and warn if a mode that was moved stays in the cost."""
        model = change(exact_model(self))
        # The ports of a dead time would pass for inputs that can cancel the mode.
        plain = change(exact_model(rational(self))) if self.dead_time and model.moved else model
        if plain.costly:
            warn(_COSTLY)
        return model

    def _with_model(self, model: HiddenModeModel, names: Any) -> "Plant":
        exact = self.dead_time and dataclasses.replace(self.dead_time, system=model.system)
        system = exact.approximation() if exact else model.system
        plant = _assembled(system, model.nz, model.nw, names, E=model.E)
        carried = {"notes": model.notes, "dead_time": exact, "nodes": self.nodes}
        return derive(plant, **carried, approximate=model.moved or self.approximate)

    @property
    def n(self) -> int:
        return self.A.shape[0]

    @property
    def m(self) -> int:
        return self.B2.shape[1]

    @property
    def p(self) -> int:
        return self.C2.shape[0]

    @property
    def nw(self) -> int:
        return self.B1.shape[1]

    @property
    def nz(self) -> int:
        return self.C1.shape[0]

    @property
    def discrete(self) -> bool:
        return bool(self.dt)

    @property
    def is_state_feedback(self) -> bool:
        """Whether y = x."""
        direct = self.p == self.n and is_zero(self.D21) and is_zero(self.D22)
        return bool(direct and (self.C2 != 0).sum() == self.n and np.all(self.C2.diagonal() == 1))

    def _arguments(self) -> dict[str, Any]:
        names = *MATRICES, "E", "dt", "sparse", "names", "nodes"
        return {name: getattr(self, name) for name in names}

    def _carried(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("notes", "dead_time", "approximate")}

    def __reduce__(self) -> tuple[Any, tuple[()], dict[str, Any]]:
        # Through the constructor, because unpickled arrays are writeable.
        return partial(Plant, **self._arguments()), (), self._carried()

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError(f"a Plant is immutable; use plant.replace({name}=...)")

    __delattr__ = __setattr__

    def __repr__(self) -> str:
        time = f"discrete, dt={self.dt}" if self.discrete else "continuous"
        time += ", measured" if measurement(self) else ", with dead time" if self.dead_time else ""
        feedback = "state feedback" if self.is_state_feedback else f"p={self.p}"
        return f"<Plant: n={self.n}, m={self.m}, {feedback}, {time}>"


def _assembled(
    system: System, nz: int, nw: int, names: Any, E: Any = None, doubt: bool = False
) -> Plant:
    sparse = sp.issparse(system.A)
    plant = Plant(**matrices.split(system, nz, nw), E=E, dt=system.dt, sparse=sparse, names=names)
    return derive(plant, notes=(_DOUBT,), approximate=True) if doubt else plant


def _around(exact: DeadTime, names: Any, doubt: bool) -> Plant:
    """Return the plant of a model whose ports, if it has any, its matrices approximate."""
    plant = _assembled(exact.approximation(), len(names["z"]), len(names["w"]), names, doubt=doubt)
    note = _FITTED if isinstance(exact, MeasuredModel) else exact.times and _PADE
    return derive(plant, dead_time=exact, notes=(*plant.notes, note)) if note else plant


def measurement(plant: Plant) -> MeasuredModel | None:
    """Return the exact model of a plant that holds measured data."""
    return plant.dead_time if isinstance(plant.dead_time, MeasuredModel) else None


def require_model(what: str, *plants: Plant, advice: str = "") -> None:
    """Refuse measured data where a state-space model is needed."""
    if any(map(measurement, plants)):
        raise InputError(f"{what} needs a model, but the plant is a measured response{advice}")


def require_dense(what: str, plant: Plant, advice: str = "") -> None:
    """Refuse a sparse plant where dense matrices are needed."""
    if plant.sparse:
        raise InputError(f"{what} needs a dense plant, but this has sparse=True{advice}")


def derive(plant: Plant, **changes: Any) -> Plant:
    """Return the plant with other matrices, which are neither checked nor copied.

    This is for the package's own transformations, which run too often to pay for the checks.
    A matrix may be empty, and the signal names are not brought up to date. New matrices
    leave the exact dead time behind, since it would no longer describe them.
    """
    if plant.dead_time and not changes.keys().isdisjoint(MATRICES):
        changes = {"dead_time": None, "approximate": True, **changes}
    derived = object.__new__(Plant)
    vars(derived).update(vars(plant), **changes)
    return derived


def is_exact(plant: Plant) -> bool:
    """Whether the matrices are the user's plant, so that what they prove holds for it."""
    return not (plant.approximate or plant.dead_time)


def pole_band(plant: Plant) -> float:
    """Return the frequency up to which all the modes of a loop around the plant are listed."""
    times = plant.dead_time.times if plant.dead_time else ()
    return known_band(max(times)) if times else math.inf


def exact_model(plant: Plant) -> HiddenModeModel:
    """Return the whole plant, in which the ports of any dead times count among u and y."""
    system = plant.dead_time.system if plant.dead_time else whole(plant)
    return HiddenModeModel(system, plant.E, plant.nz, plant.nw, plant.notes)


def rational(plant: Plant) -> Plant:
    """Return the plant that the matrices alone describe, without its exact dead time."""
    return derive(plant, dead_time=None, approximate=True) if plant.dead_time else plant


def at_order(plant: Plant, order: int) -> Plant:
    """Return the plant with Padé approximations of another order, if it has dead time."""
    if not plant.dead_time or plant.dead_time.order == order:
        return plant
    plant = derive(plant, dead_time=dataclasses.replace(plant.dead_time, order=order))
    return plant._with_model(exact_model(plant), plant.names)


def dense_plant(plant: Plant) -> Plant:
    """Return the plant with NumPy matrices."""
    return plant.replace(sparse=False) if plant.sparse else plant


def stored_like(plant: Plant, value: Any) -> Any:
    """Return a matrix or a system as the plant holds its own: in sparse arrays, or dense ones."""
    if isinstance(value, System):
        parts = "ABCD" if value.order or sp.issparse(value.A) else "D"
        changes = {part: stored_like(plant, getattr(value, part)) for part in parts}
        return dataclasses.replace(value, **changes)
    if plant.sparse:
        return sp.csr_array(value)
    check_dense_size("the controller", value.shape)
    return dense(value)


def whole(plant: Plant) -> System:
    """Return the plant as one system, from [w; u] to [z; y]."""
    return matrices.joined(vars(plant), plant.dt)


def channel(plant: Plant) -> System:
    """Return G, the plant from u to y."""
    return System(plant.A, plant.B2, plant.C2, plant.D22, plant.dt)
