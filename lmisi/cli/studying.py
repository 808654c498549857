"""The command sweep: a study's TOML file, and the function that it runs at each point."""

import difflib
import hashlib
import os
import re
import runpy
import sys
import tomllib
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lmisi.arguments import as_choice, as_count, as_flag, as_number
from lmisi.cli.designing import prepare
from lmisi.cli.output import FIGURES, Writer, picture_writer, present
from lmisi.cli.parser import METHODS, design_parser
from lmisi.design.result import Design
from lmisi.errors import InputError, silently
from lmisi.files.access import as_path, check_file, check_writable, read_text, reading
from lmisi.files.contents import Unreadable, plain
from lmisi.files.formats import read_contents
from lmisi.studies.identity import digest
from lmisi.studies.points import Parameters, as_points, check_call, describe
from lmisi.studies.study import Study, sweep
from lmisi.studies.tables import cell, is_finite

# A study file may choose the design command, and set any of its options.
SETTINGS: dict[str, Any] = {"design": None}
SETTINGS |= design_parser("static").settings() | design_parser("dynamic").settings()


def run_sweep(args: Namespace) -> int:
    with reading(args.study), redirect_stdout(sys.stderr):
        try:
            settings = tomllib.loads(read_text(args.study))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"is not valid TOML: {error}") from error
        running = _pop_running(settings, args)
        run, points = _function(args.study.parent, settings)
    writers = _writers(running.pop("out", None), running.pop("plot", None))
    progress = False if args.quiet else None
    with _prints_aside() if args.json else nullcontext():
        study = sweep(run, points, retry=args.retry, progress=progress, **running)
    return present(study, args.json and _fields, writers)


def _pop_running(settings: dict[str, Any], args: Namespace) -> dict[str, Any]:
    """Remove and return the settings of sweep itself. The command's options override them."""
    readers: dict[str, Callable[[str, Any], Any]] = dict.fromkeys(
        ("store", "out", "plot"), lambda name, value: args.study.parent / as_path(name, value)
    )
    readers |= {"workers": partial(as_count, least=1), "timeout": partial(as_number, above=0)}
    stored = {key: read(key, settings.pop(key)) for key, read in readers.items() if key in settings}
    return stored | {key: getattr(args, key) for key in readers if getattr(args, key) is not None}


def _function(folder: Path, settings: dict[str, Any]) -> tuple[Any, list[Parameters]]:
    """Return the function of a study, and its points."""
    if ("grid" in settings) == ("points" in settings):
        raise InputError("needs either a [grid] table of lists, or [[points]] tables")
    points = as_points(settings.pop("grid" if "grid" in settings else "points"))
    if twice := settings.keys() & points[0].keys():
        raise InputError(f"sets {min(twice)} both for the whole study and for each point")
    if "function" in settings:
        run = _users_function(folder, settings)
        check_call(run, points[0])
        return run, points
    recipe = Recipe(folder, settings, points)
    points = [recipe.identified(point) for point in points]
    recipe.check(points)
    return recipe, points


@contextmanager
def _prints_aside() -> Iterator[None]:
    """Send what the workers print to standard error, so that standard output is only JSON."""
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def _writers(out: Path | None, plot: Path | None) -> list[Writer]:
    writers: list[Writer] = []
    if out:
        if out.suffix.lower() != ".csv":
            raise InputError(f"{out}: the rows are saved as CSV, so the name must end in .csv")
        check_writable(out)
        writers.append(lambda study: study.to_csv(out))
    if plot:
        writers.append(picture_writer(plot, lambda s, make: s.plot(ax=make().subplots()).figure))
    return writers


def _fields(study: Study) -> dict[str, Any]:
    """Return the rows, under the figures of the point that costs least."""
    rows = [{name: cell(value) for name, value in row.items()} for row in study.rows]
    costed = [row for row in rows if is_finite(row["cost"])]
    best = min(costed, key=lambda row: row["cost"], default={})
    return {name: best.get(name) for name in FIGURES} | {"rows": rows}


@dataclass(frozen=True)
class Source:
    """A file with a digest of what it holds, so that a store notices a change.

    The names of this class and of its fields are part of a store's keys, and must not change.
    """

    name: str
    contents: str

    def __str__(self) -> str:
        return self.name

    __repr__ = __str__


class Recipe:
    """Makes the design of a point, from the options of the static or the dynamic command."""

    def __init__(self, folder: Path, settings: dict[str, Any], points: list[Parameters]) -> None:
        # A folder's files may be read because `names` asks for them.
        names = [str(each["names"]) for each in (settings, *points) if "names" in each]
        self._wanted = set(re.findall(r"[^=,:{}'\"]+", ",".join(names)))
        self._folder = folder.absolute()
        self._sources: dict[str, Source] = {}
        self._settings = self.identified(settings)
        # A store belongs to a function's name, so this name stands for everything that is fixed.
        self.__name__ = f"settings {digest(self._settings)[:12]}"

    def __call__(self, **point: Any) -> Design:
        with silently():  # `check` has shown them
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
        return {k: self._source(k, v) if _is_file(k) else v for k, v in settings.items()}

    def check(self, points: list[Parameters]) -> None:
        """Try every value of every parameter once, so that a slip shows before the study starts."""
        seen: set[tuple[str, str]] = set()
        for point in points:
            if new := {(name, repr(value)) for name, value in point.items()} - seen:
                options = self._options(point)
                if not seen or any(_is_file(name) or name == "names" for name, _ in new):
                    prepare(options)
                seen |= new

    def _source(self, setting: str, name: Any) -> Any:
        if setting == "plant" and isinstance(name, list):
            return [self._source("each plant", each) for each in name]
        path = self._folder / as_path(setting, name)
        if name not in self._sources:
            with reading(path):
                self._sources[name] = Source(name, _contents(path, self._wanted))
        return self._sources[name]

    def _options(self, point: Parameters) -> Namespace:
        settings = self._settings | point
        command = as_choice("design", settings.pop("design", "static"), METHODS)
        if "plant" not in settings:
            raise InputError('needs plant = "FILE", or function = "script.py:run"')
        words = [word for name, value in settings.items() for word in self._words(name, value)]
        return design_parser(command).parse_args(words, Namespace(command=command, verbose=False))

    def _words(self, name: str, value: Any) -> list[str]:
        option = SETTINGS[name]
        if option.nargs == 0:  # a flag, with or without a --no- form
            return option.option_strings[:1] if as_flag(name, value) else option.option_strings[1:]
        if name == "names" and isinstance(value, dict):
            value = ",".join(f"{role}={variable}" for role, variable in value.items())
        several = isinstance(value, list) and name in ("plant", "norm_bound")
        items = [
            str(self._folder / as_path(name, item.name) if isinstance(item, Source) else item)
            for item in (value if several else [value])
        ]
        return items if name == "plant" else [f"{option.option_strings[0]}={x}" for x in items]


def _is_file(setting: str) -> bool:
    return getattr(SETTINGS[setting], "type", None) is Path


def _contents(path: Path, wanted: set[str]) -> str:
    """Return a digest of a file, or of the matrices in a folder, where results may lie too."""
    if path.is_dir():
        contents = read_contents(path, wanted)
        matrices = {k: m for k, m in contents.variables.items() if not isinstance(m, Unreadable)}
        # Labels count only where they may rearrange a matrix, so that older stores still match.
        orders = {
            tuple(map(plain, side)) for pair in contents.labels.values() for side in pair if side
        }
        rearranged = len(set(map(frozenset, orders))) < len(orders)
        return digest([matrices, contents.labels] if rearranged else matrices)
    check_file(path)
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _users_function(folder: Path, settings: dict[str, Any]) -> Callable[..., Any]:
    """Return the function "script.py:run", with the other settings as fixed arguments."""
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
