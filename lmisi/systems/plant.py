"""The generalised plant."""

from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmisi.arguments import as_count, as_flag, as_matrix, as_timebase, is_zero, shape_text
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.systems import convert
from lmisi.systems.convert import Names, as_weight, block_diagonal, signal_labels
from lmisi.systems.quadratic import square_root

MATRICES = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")
_PORTS = (("z", "w"), ("z", "u"), ("y", "w"), ("y", "u"))


class Plant:
    """An immutable linear plant, to be closed by u = K y, with a plus sign.

        ẋ (or x⁺) = A x  + B1 w  + B2 u
                z = C1 x + D11 w + D12 u
                y = C2 x + D21 w + D22 u

    Without C2 the whole state is measured, and a D that is left out is zero. `dt` is 0 in
    continuous time, and a sample time or True in discrete time. With `sparse=True` the matrices
    are held as SciPy sparse arrays. `names` labels the signals: {"u": ["valve", "pump"]}.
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
        dt: float = 0,
        sparse: bool = False,
        names: Any = None,
    ) -> None:
        sparse = as_flag("sparse", sparse)
        A = _state_matrix(A, sparse)
        n = A.shape[0]
        B1, B2 = _port_matrix("B1", B1, n, sparse), _port_matrix("B2", B2, n, sparse)
        C1 = _port_matrix("C1", C1, n, sparse)
        C2 = _port_matrix("C2", sp.eye_array(n) if C2 is None else C2, n, sparse)
        vars(self).update(A=A, B1=B1, B2=B2, C1=C1, C2=C2, dt=as_timebase("dt", dt), sparse=sparse)
        size = {"w": self.nw, "u": self.m, "z": self.nz, "y": self.p}
        for name, D, (row, column) in zip(MATRICES[5:], (D11, D12, D21, D22), _PORTS, strict=True):
            vars(self)[name] = _feedthrough(name, D, (size[row], size[column]), sparse)
        vars(self)["names"] = convert.as_names(names, size)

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
        sparse: bool = False,
        names: Any = None,
    ) -> "Plant":
        """State feedback for the cost xᵀQx + uᵀRu, under noise of covariance W (default I) on x."""
        sparse = as_flag("sparse", sparse)
        A = _state_matrix(A, sparse)
        n = A.shape[0]
        B = _port_matrix("B", B, n, sparse)
        weights = sp.block_diag([square_root("Q", Q, n), square_root("R", R, B.shape[1])], "csc")
        B1 = square_root("W", 1 if W is None else W, n).T
        return cls(A, B1, B, weights[:, :n], D12=weights[:, n:], dt=dt, sparse=sparse, names=names)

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
        names: Any = None,
    ) -> "Plant":
        """As from_lqr, but y = Cx is measured, under independent noise of covariance V."""
        lqr = cls.from_lqr(A, B, Q, R, W, dt)
        C = _port_matrix("C", C, lqr.n, sparse=False)
        noise = la.block_diag(lqr.B1, square_root("V", V, len(C)).T.toarray())
        B1, D21 = noise[: lqr.n], noise[lqr.n :]
        return cls(lqr.A, B1, lqr.B2, lqr.C1, C2=C, D12=lqr.D12, D21=D21, dt=dt, names=names)

    @classmethod
    def from_system(cls, sys: Any, nmeas: int, ncon: int) -> "Plant":
        """Split a python-control or SciPy system: its last outputs are y, its last inputs u."""
        if not convert.is_system(sys):
            raise InputError(f"sys must be a python-control or SciPy system, not {type(sys)}")
        system = convert.as_system("sys", sys)
        outputs, inputs = system.D.shape
        nz = outputs - as_count("nmeas", nmeas, least=1)
        nw = inputs - as_count("ncon", ncon, least=1)
        if nz < 1:
            raise InputError(f"nmeas={nmeas} leaves none of the {outputs} outputs of sys for z")
        if nw < 1:
            raise InputError(f"ncon={ncon} leaves none of the {inputs} inputs of sys for w")
        if system.order == 0:
            raise InputError("sys has no states; a plant needs at least one")
        names: dict[str, list[str]] = {}
        if labels := signal_labels(sys, "input"):
            names.update(w=labels[:nw], u=labels[nw:])
        if labels := signal_labels(sys, "output"):
            names.update(z=labels[:nz], y=labels[nz:])
        return cls._split(system, nz, nw, names)

    @classmethod
    def _split(cls, system: System, nz: int, nw: int, names: Any) -> "Plant":
        (B1, B2), (C1, C2) = np.hsplit(system.B, [nw]), np.vsplit(system.C, [nz])
        (D11, D12), (D21, D22) = (np.hsplit(D, [nw]) for D in np.vsplit(system.D, [nz]))
        direct: dict[str, Any] = {"D11": D11, "D12": D12, "D21": D21, "D22": D22}
        return cls(system.A, B1, B2, C1, C2=C2, **direct, dt=system.dt, names=names)

    def weighted(self, w: Any = None, z: Any = None) -> "Plant":
        """Return the plant with the stable weight `w` before w, and `z` after z.

        The weights' states follow the plant's own, and are not measured.
        """
        if self.sparse:
            raise InputError("frequency weights are not supported with sparse=True")
        before, after = as_weight("w", w, self.nw, self.dt), as_weight("z", z, self.nz, self.dt)
        u, y = (System.gain(np.eye(size), self.dt) for size in (self.m, self.p))
        system = whole(self) @ block_diagonal([before, u])
        # The transposes put the states of the output weight last.
        system = (system.transposed() @ block_diagonal([after, y]).transposed()).transposed()
        nz, nw = after.D.shape[0], before.D.shape[1]
        names = self.names._asdict()
        names["w"] = signal_labels(w, "input") if nw != self.nw else self.names.w
        names["z"] = signal_labels(z, "output") if nz != self.nz else self.names.z
        return self._split(system, nz, nw, names)

    def replace(self, **changes: Any) -> "Plant":
        """Return a copy with some arguments changed: plant.replace(A=1.1 * plant.A)."""
        arguments = self._arguments()
        if unknown := set(changes) - set(arguments):
            raise InputError(f"a Plant has no argument {sorted(unknown)[0]}")
        arguments.update({"names": None}, **changes)
        plant = Plant(**arguments)
        if "names" in changes:
            return plant
        kept = zip(self.names, plant.names, strict=True)
        vars(plant)["names"] = Names(*(old if len(old) == len(new) else new for old, new in kept))
        return plant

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

    @cached_property
    def is_state_feedback(self) -> bool:
        """Whether y = x."""
        direct = self.p == self.n and is_zero(self.D21) and is_zero(self.D22)
        return direct and is_zero(sp.csr_array(self.C2) - sp.eye_array(self.n))

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*MATRICES, "dt", "sparse", "names")}

    def __reduce__(self) -> tuple[Any, tuple[()]]:
        # Through the constructor, because unpickled arrays are writeable.
        return partial(Plant, **self._arguments()), ()

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError(f"a Plant is immutable; use plant.replace({name}=...)")

    __delattr__ = __setattr__

    def __repr__(self) -> str:
        time = f"discrete, dt={self.dt}" if self.discrete else "continuous"
        feedback = "state feedback" if self.is_state_feedback else f"p={self.p}"
        return f"<Plant: n={self.n}, m={self.m}, {feedback}, {time}>"


def as_plants(value: Any) -> tuple[Plant, ...]:
    """Return a plant, or a list of plants that one controller can serve, as a tuple.

    A plant with dt=True takes the sample time that another one states.
    """
    plants = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not plants:
        raise InputError("plant is an empty list")
    for i, plant in enumerate(plants):
        name = f"plant[{i}]" if len(plants) > 1 else "plant"
        if not isinstance(plant, Plant):
            raise InputError(
                f"{name} must be a lmisi.Plant, not a {type(plant).__name__}; "
                "see Plant.from_system and Plant.from_lqr"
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
        if not convert.same_timebase(plant.dt, dt):
            raise InputError(f"plant[{i}] has dt={plant.dt}, but plant[{stated}] has dt={dt}")
    return tuple(derive(P, dt=dt) if P.dt is True and dt is not True else P for P in plants)


def derive(plant: Plant, **changes: Any) -> Plant:
    """Return the plant with other matrices, which are neither checked nor copied.

    This is for the package's own transformations, which run too often to pay for the checks.
    A matrix may be empty, and the signal names are not brought up to date.
    """
    derived = object.__new__(Plant)
    vars(derived).update(vars(plant), **changes)
    vars(derived).pop("is_state_feedback", None)
    return derived


def dense_plant(plant: Plant) -> Plant:
    """Return the plant with NumPy matrices."""
    return plant.replace(sparse=False) if plant.sparse else plant


def whole(plant: Plant) -> System:
    """Return the plant as one system, from [w; u] to [z; y]."""
    B, C = np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2])
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D22]])
    return System(plant.A, B, C, D, plant.dt)


def channel(plant: Plant) -> System:
    """Return G, the plant from u to y."""
    return System(plant.A, plant.B2, plant.C2, plant.D22, plant.dt)


def _state_matrix(value: Any, sparse: bool) -> Any:
    A = as_matrix("A", value, sparse=sparse)
    if A.shape[0] != A.shape[1] or A.shape[0] == 0:
        raise InputError(f"A must be square, with at least one state, not {shape_text(A.shape)}")
    return A


def _port_matrix(name: str, value: Any, n: int, sparse: bool) -> Any:
    """Return a B, which has a row for each state, or a C, which has a column for each."""
    axis = "BC".index(name[0])
    matrix = as_matrix(name, value, sparse=sparse, column=n == 1 if axis else n > 1)
    if matrix.shape[axis] != n or 0 in matrix.shape:
        needed = "columns, as A has, and a row" if axis else "rows, as A has, and a column"
        raise InputError(f"{name} must have {n} {needed} or more; not {shape_text(matrix.shape)}")
    return matrix


def _feedthrough(name: str, value: Any, shape: tuple[int, int], sparse: bool) -> Any:
    if value is not None:
        D = as_matrix(name, value, sparse=sparse, column=shape[1] == 1)
        if D.shape == shape:
            return D
        if D.shape != (1, 1) or not is_zero(D):
            raise InputError(
                f"{name} must be {shape_text(shape)}, to fit C{name[1]} and B{name[2]}, "
                f"not {shape_text(D.shape)}"
            )
    return as_matrix(name, sp.csr_array(shape), sparse=sparse)
