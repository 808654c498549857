"""JSON files: an object of matrices written as lists of rows, or a single matrix."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from lmisi.errors import InputError
from lmisi.files.access import read_text
from lmisi.files.contents import Contents, Unreadable, check_limit, text_variable


def read_json(path: Path) -> Contents:
    document = parse_json(read_text(path))
    if isinstance(document, list) and len(document) == 1 and isinstance(document[0], dict):
        document = document[0]
    contents = Contents()
    _collect("", document if isinstance(document, dict) else {path.stem: document}, contents)
    return contents


def parse_json(text: str) -> Any:
    """Parse JSON, refusing a key that is given twice, since either might be meant."""
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}; "
            "JSON has no comments, trailing commas or single quotes"
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError("is nested too deeply, or has a number that is too long") from error


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"gives {key!r} twice; remove one")
    return result


def _collect(prefix: str, document: dict[str, Any], contents: Contents, depth: int = 0) -> None:
    check_limit("nested levels", depth)
    for key, value in document.items():
        if isinstance(value, dict) and value:
            _collect(f"{prefix}{key}.", value, contents, depth + 1)
        elif value is not None:
            contents.add(prefix + key, _matrix(value))


def _matrix(value: Any) -> Any:
    rows = value if isinstance(value, list) else [value]
    if rows and all(isinstance(row, str) for row in rows):
        return text_variable(rows)
    rows = [row if isinstance(row, list) else [row] for row in rows]
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            return Unreadable(
                f"has {len(row)} entries in row {number}, but {len(rows[0])} in row 1"
            )
        for entry in row:
            if not isinstance(entry, int | float):
                return Unreadable(
                    f"holds {json.dumps(entry)[:30]}, which is not a number; "
                    "write a matrix as a list of rows of numbers, without quotes"
                )
    try:
        return np.array(value, dtype=bool if isinstance(value, bool) else float)
    except (OverflowError, ValueError):
        return Unreadable("is not a list of rows of floating-point numbers")
