"""The function of a study that a file describes: a design command, or the user's own."""

import difflib
import hashlib
import runpy
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lmisi.arguments import as_choice, as_flag
from lmisi.cli.designing import prepare
from lmisi.cli.parser import METHODS, Parser, add_design
from lmisi.design.result import Design
from lmisi.errors import InputError
from lmisi.files.access import as_path, check_file, reading
from lmisi.files.contents import Unreadable
from lmisi.files.readers import read_contents
from lmisi.studies.identity import digest
from lmisi.studies.points import Parameters, describe

FILES = ("plant", "pattern", "T", "R", "gamma", "delays")
FLAGS = {
    "refine": ("--no-refine", "--refine"),
    "sparse": (None, "--sparse"),
    "no_pattern": (None, "--no-pattern"),
}
VALUES = (
    "design", "objective", "method", "dt", "names", "rho", "time_limit", "seed", "solver", "order",
    "terms", "pole", "decay_rate", "damping", "pole_radius", "gain_bound", "norm_bound",
)  # fmt: skip
SETTINGS = (*FILES, *FLAGS, *VALUES)


@dataclass(frozen=True)
class Source:
    """A file with a digest of what it holds, so that a store notices when that changes."""

    name: str
    contents: str

    def __str__(self) -> str:
        return self.name

    __repr__ = __str__


class Recipe:
    """Makes the design of a point, from the options of the static or the dynamic command."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self._folder = folder.absolute()
        self._sources: dict[str, Source] = {}
        self._settings = self.identified(settings)
        # A store belongs to a function's name, so this name stands for everything that is fixed.
        self.__name__ = f"settings {digest(self._settings)[:12]}"

    def __call__(self, **point: Any) -> Design:
        with warnings.catch_warnings(action="ignore"):  # `check` has shown them
            make = prepare(self._options(point))
        return make(progress=False)

    def identified(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Check the names of some settings, and tie each file among them to its contents."""
        for name in settings:
            if name not in SETTINGS:
                near = difflib.get_close_matches(name.replace("-", "_"), SETTINGS, 1)
                raise InputError(
                    f"has the unknown setting {name!r} here; "
                    + (f"did you mean {near[0]}?" if near else f"use {', '.join(SETTINGS)}")
                )
        return {k: self._source(k, v) if k in FILES else v for k, v in settings.items()}

    def check(self, points: list[Parameters]) -> None:
        """Try every value of every parameter once, so that a slip shows before the study starts."""
        seen: set[tuple[str, str]] = set()
        for point in points:
            if new := {(name, repr(value)) for name, value in point.items()} - seen:
                options = self._options(point)
                if not seen or any(name in (*FILES, "names") for name, _ in new):
                    prepare(options)
                seen |= new

    def _source(self, setting: str, name: Any) -> Any:
        if setting == "plant" and isinstance(name, list):
            return [self._source("each plant", each) for each in name]
        path = self._folder / as_path(setting, name)
        if name not in self._sources:
            with reading(path):
                self._sources[name] = Source(name, _contents(path))
        return self._sources[name]

    def _options(self, point: Parameters) -> Namespace:
        settings = self._settings | point
        command = as_choice("design", settings.pop("design", "static"), METHODS)
        if "plant" not in settings:
            raise InputError('needs plant = "FILE", or function = "script.py:run"')
        parser = Parser(prog=f"lmisi {command}")
        add_design(parser, command)
        words = [word for name, value in settings.items() for word in self._words(name, value)]
        return parser.parse_args(words, Namespace(command=command, verbose=False))

    def _words(self, name: str, value: Any) -> list[str]:
        if name in FLAGS:
            return list(filter(None, [FLAGS[name][as_flag(name, value)]]))
        if name == "names" and isinstance(value, dict):
            value = ",".join(f"{role}={variable}" for role, variable in value.items())
        several = isinstance(value, list) and name in ("plant", "norm_bound")
        items = [
            str(self._folder / as_path(name, item.name) if isinstance(item, Source) else item)
            for item in (value if several else [value])
        ]
        return items if name == "plant" else [f"--{name.replace('_', '-')}={x}" for x in items]


def _contents(path: Path) -> str:
    """Return a digest of a file, or of the matrices in a folder, where results may lie too."""
    if path.is_dir():
        matrices = read_contents(path).variables.items()
        return digest({name: m for name, m in matrices if not isinstance(m, Unreadable)})
    check_file(path)
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def users_function(folder: Path, settings: dict[str, Any]) -> Callable[..., Any]:
    """Return the function "script.py:run", with the other settings as fixed arguments."""
    settings = dict(settings)
    script, _, name = str(settings.pop("function")).rpartition(":")
    if not script.endswith(".py"):
        raise InputError('function must look like "script.py:run"')
    path = (folder / script).absolute()
    with reading(path):
        check_file(path)
    sys.path.insert(0, str(path.parent))  # as Python does for a script, and workers inherit it
    try:
        # Under a name that cannot be imported, its functions travel to the workers by value.
        function = runpy.run_path(str(path), run_name="<study>").get(name)
    except (Exception, SystemExit) as error:
        raise InputError(f"{script} cannot be run: {describe(error)}") from error
    if not callable(function):
        raise InputError(f"{script} has no function {name}")
    return partial(function, **settings)
