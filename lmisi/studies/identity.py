"""How a store recognises a point, and the function, from one run to the next.

Keys are part of the store's format: what this module makes of a value must never change.
"""

import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import json
import numbers
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import PurePath
from types import CodeType
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.errors import InputError
from lmisi.patterns.pattern import Pattern
from lmisi.studies.points import Parameters
from lmisi.systems.dead_time import DeadTime
from lmisi.systems.plant import Plant

PYTHON = f"{sys.implementation.name}{sys.version_info.major}.{sys.version_info.minor}"
# Every plant's key holds these parts. Its other attributes count where they are set, unless they
# only describe it, so that a plant which does not use a newer feature keeps its key.
PLANT_PARTS = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22", "dt")
DESCRIPTIVE = ("sparse", "names", "notes")
# For the same reason a field of lmisi's own classes is left out while it has its default. These
# fields are the exceptions, since the first stores held them.
ALWAYS_COUNTED = ("z", "w", "notes")
# Lists and dicts that a function refers to are often logs or caches, which change as it runs.
SETTINGS = (numbers.Number, str, tuple, np.ndarray, Plant, Pattern)


def digest(value: Any) -> str:
    """Return a short name for a value, the same for values that are equal as data."""
    return hashlib.sha256(json.dumps(canonical(value)).encode()).hexdigest()[:32]


def point_keys(points: list[Parameters]) -> list[str]:
    """Return a key for each point. A point that is listed again is a repeat, with its own key."""
    seen: Counter[str] = Counter()
    keys = []
    for point in points:
        try:
            key = digest(point)
        except (TypeError, RecursionError) as error:
            raise InputError(
                f"grid has a value that a store cannot recognise next time ({error}); "
                "use a name or an index as the parameter, and look the object up in run"
            ) from error
        keys.append(f"{key}-{seen[key]}" if seen[key] else key)
        seen[key] += 1
    return keys


def canonical(value: Any) -> Any:
    """Return plain data that stands for a value: 2, 2.0 and numpy.int64(2) all give 2."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, enum.Enum):
        return {"enum": [type(value).__name__, value.name]}
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, numbers.Real):
        return int(float(value)) if float(value).is_integer() else float(value)
    if isinstance(value, complex):
        return {"complex": canonical([value.real, value.imag])}
    if isinstance(value, list | tuple | range):
        return [canonical(item) for item in value]
    if isinstance(value, Mapping):
        return {"dict": sorted((canonical(item) for item in value.items()), key=json.dumps)}
    if isinstance(value, set | frozenset):
        return {"set": sorted(map(canonical, value), key=json.dumps)}
    return _canonical_object(value)


def _canonical_object(value: Any) -> Any:
    if isinstance(value, PurePath):
        return value.as_posix()
    if isinstance(value, Pattern) or sp.issparse(value):
        rows, columns, entries = sp.find(value.tocsr())
        order = np.lexsort((columns, rows))
        return {"sparse": canonical([value.shape, rows[order], columns[order], entries[order]])}
    if isinstance(value, Plant):
        return {"plant": canonical(_plant_parts(value))}
    if isinstance(value, DeadTime) and value.inner:  # The first stores called all such copied.
        value = dataclasses.replace(value, copied=True, inner=False)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if _counts(value, field)]
        return {"class": [type(value).__name__, canonical({k: getattr(value, k) for k in names})]}
    if inspect.isfunction(value) and "<" not in value.__qualname__:
        return {"function": value.__qualname__}
    raise TypeError(f"a {type(value).__name__}")


def _plant_parts(plant: Plant) -> list[Any]:
    newer = sorted(Plant.__annotations__.keys() - {*PLANT_PARTS, *DESCRIPTIVE})
    used = [(name, part) for name in newer if (part := getattr(plant, name, None)) is not None]
    return [getattr(plant, name) for name in PLANT_PARTS] + used


def _counts(value: Any, field: dataclasses.Field[Any]) -> bool:
    given, own = getattr(value, field.name), type(value).__module__.startswith("lmisi.")
    unset = own and type(given) is type(field.default) and given == field.default
    return not unset or field.name in ALWAYS_COUNTED


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """A function's name, with digests of its code and of the settings that it refers to."""

    name: str
    python: str
    code: str
    settings: str

    def differs(self, other: "Fingerprint") -> bool:
        """Whether the functions are known to differ. Code is comparable only within one Python."""
        return self.python == other.python and self != other


def fingerprint(run: Callable[..., Any]) -> Fingerprint:
    bound: list[Any] = []
    settings: list[Any] = []
    while isinstance(run, functools.partial):
        bound += [*run.args, *run.keywords.values()]
        run = run.func
    name = getattr(run, "__name__", type(run).__name__)
    function = inspect.unwrap(getattr(run, "__func__", run))
    code = None
    if inspect.isfunction(function):
        code = _code_parts(function.__code__)
        settings += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        settings += [function.__globals__.get(name) for name in _names(function.__code__)]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                settings.append(cell.cell_contents)
    digests = []
    for value in [*bound, *(value for value in settings if isinstance(value, SETTINGS))]:
        with contextlib.suppress(TypeError, RecursionError):
            digests.append(_quick_digest(value))
    return Fingerprint(name, PYTHON, digest(code)[:12], digest(digests)[:12])


def _quick_digest(value: Any) -> str:
    if isinstance(value, Plant):
        return digest([_quick_digest(part) for part in _plant_parts(value)])
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return hashlib.sha256(value.tobytes()).hexdigest()
    return digest(value)


def _nested(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


def _names(code: CodeType) -> list[str]:
    """Return the global variables that code reads."""
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    return own + [name for inner in _nested(code) for name in _names(inner)]


def _code_parts(code: CodeType) -> list[Any]:
    """Return what code does, leaving out where it stands in its file."""
    constants = [
        sorted(map(repr, constant)) if isinstance(constant, frozenset) else repr(constant)
        for constant in code.co_consts
        if not isinstance(constant, CodeType)
    ]
    return [code.co_code.hex(), code.co_names, constants, [*map(_code_parts, _nested(code))]]
