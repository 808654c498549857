"""What the commands print and write."""

import io
import json
import math
import re
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lmisi.errors import InputError
from lmisi.files.access import check_writable, write_atomically
from lmisi.goals import Margin

Writer = Callable[[Any], Any]

PICTURES = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
FIGURES = ("cost", "bound", "lower_bound", "gap")
# The library's advice names Python arguments; here it names the options.
OPTIONS = (
    (
        re.compile(r"names=\{([^}]*)\}"),
        lambda m: "--names " + re.sub(r"['\" ]", "", m[1]).replace(":", "="),
    ),
    (re.compile(r"(Plant\(\.\.\., )?sparse=True(?(1)\))"), lambda m: "--sparse"),
    (re.compile(r"\bgive dt=?"), lambda m: "give --dt" + " " * m[0].endswith("=")),
    (
        re.compile(r"(design for )?(plant\.)?without_hidden_modes\(\)"),
        lambda m: "give " * bool(m[1]) + "--without-hidden-modes",
    ),
    (re.compile(r"\braise time_limit\b"), lambda m: "raise --time-limit"),
)


def complain(text: str) -> None:
    """Print one line on standard error."""
    for pattern, option in OPTIONS:
        text = pattern.sub(option, text)
    print("lmisi:", *text.split(), file=sys.stderr)


def print_json(fields: dict[str, Any]) -> None:
    """Print one object of strict JSON, in which what is missing or not finite is null."""
    fields = {"status": "ok"} | dict.fromkeys(FIGURES) | fields
    print(json.dumps(_strict(fields), allow_nan=False), flush=True)


def _strict(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, complex):
        return _strict([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def margin_fields(margin: Margin) -> dict[str, Any]:
    return {"requirement": str(margin.requirement), "value": margin.value, "met": margin.met}


def picture_writer(path: Path, draw: Callable[[Any, Any], Any]) -> Writer:
    """Return the writer of the figure `draw(result, make)`, where `make` opens no window."""
    if path.suffix[1:].lower() not in PICTURES:
        raise InputError(f"{path}: a picture's name must end in .{', .'.join(PICTURES)}")
    check_writable(path)

    def write(result: Any) -> None:
        from matplotlib.figure import Figure

        figure, stream = draw(result, partial(Figure, layout="constrained")), io.BytesIO()
        figure.savefig(stream, format=path.suffix[1:], dpi=120)
        write_atomically(path, stream.getvalue())

    return write


def deliver(result: Any, writers: Iterable[Writer]) -> int:
    """Write each file, even if another fails, and return the exit status."""
    status = 0
    for write in writers:
        try:
            write(result)
        except InputError as error:
            complain(f"error: {error}")
            status = 2
    return status


def present(result: Any, fields: Any, writers: Iterable[Writer]) -> int:
    """Print a result, or `fields(result)` as JSON. Then `deliver` it, even if printing fails."""
    try:
        if fields:
            print_json(fields(result))
        else:
            print(result, flush=True)
    finally:
        status = deliver(result, writers)
    return status
