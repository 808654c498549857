"""A study's TOML file: where results go, the options of the design, and the grid over them."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lmisi.arguments import as_count, as_number
from lmisi.errors import InputError
from lmisi.files.access import as_path, read_text

PATHS = ("store", "out", "plot")


@dataclass(frozen=True)
class StudyFile:
    """`running` has sweep's own settings, and `settings` those of the function."""

    folder: Path
    running: dict[str, Any]
    settings: dict[str, Any]
    grid: Any


def read_study(path: Path) -> StudyFile:
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {error}") from error
    if ("grid" in document) == ("points" in document):
        raise InputError("needs either a [grid] table of lists, or [[points]] tables")
    grid = document.pop("grid") if "grid" in document else document.pop("points")
    running: dict[str, Any] = {
        name: path.parent / as_path(name, document.pop(name)) for name in PATHS if name in document
    }
    if "workers" in document:
        running["workers"] = as_count("workers", document.pop("workers"), least=1)
    if "timeout" in document:
        running["timeout"] = as_number("timeout", document.pop("timeout"), above=0)
    return StudyFile(path.parent, running, document, grid)
