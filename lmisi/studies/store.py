"""The folder in which a study keeps each result as soon as it has it.

study.json says whose store it is. results.jsonl only ever grows, by one line for each result, so
a kill can at worst cut the last line short. designs/ holds a saved Design for each point with one.
"""

import dataclasses
import hashlib
import json
import logging
import os
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from lmisi.errors import InputError
from lmisi.files.access import check_format, read_text, reading, write_atomically
from lmisi.files.jsonfile import parse_json
from lmisi.studies.cells import cell
from lmisi.studies.identity import Fingerprint
from lmisi.studies.locking import locked
from lmisi.studies.outcome import STATUSES, Outcome
from lmisi.studies.points import Point

logger = logging.getLogger("lmisi")

FORMAT, VERSION = "lmisi study", 1
HEADER, RESULTS, DESIGNS, LOCK = "study.json", "results.jsonl", "designs", ".lock"
DESIGN_NAME = re.compile(r"[0-9a-f]{32}\.npz")
# A kill loses nothing that was written. Against a power cut the disk is synchronised this often.
SYNC_SECONDS = 0.05
ELSEWHERE = "give this study another store, or delete that one"


@dataclasses.dataclass(frozen=True)
class Record:
    """A result and, if it is stored, the file of its design and the function that made it."""

    outcome: Outcome
    design: Path | None = None
    maker: Fingerprint | None = None


@contextmanager
def open_store(folder: Path, maker: Fingerprint, parameters: list[str]) -> Iterator["Store"]:
    """Open or create a store, and keep other studies out of it meanwhile."""
    with ExitStack() as stack:
        with reading(folder):
            if folder.exists() and not (folder / HEADER).exists():
                _check_unused(folder)
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder / LOCK))
            _claim(folder, maker, sorted(parameters))
            stream = stack.enter_context((folder / RESULTS).open("a+b", buffering=0))
            stack.callback(os.fsync, stream)
            store = Store(folder, stream, maker)
        yield store


class Store:
    """An open store. `records` holds the latest result under each key."""

    def __init__(self, folder: Path, stream: IO[bytes], maker: Fingerprint) -> None:
        self.folder, self._stream, self.maker = folder.absolute(), stream, maker
        self._synchronised = -SYNC_SECONDS
        self.records: dict[str, Record] = {}
        stream.seek(0)
        *lines, unfinished = stream.read().split(b"\n")
        for number, line in enumerate([*lines, unfinished], 1):
            try:
                key, record = self._record(json.loads(line))
                self.records[key] = record
            except (ValueError, TypeError, LookupError, RecursionError):
                if line:
                    logger.info("%s: skipped the damaged line %d of %s", folder, number, RESULTS)
        if unfinished:
            stream.write(b"\n")

    def add(self, key: str, point: Point, outcome: Outcome) -> Record:
        """Keep a result. Its design is written first, so a line never names a missing file."""
        entry: dict[str, Any] = {"key": key, "point": {k: cell(v) for k, v in point.items()}}
        entry |= vars(outcome) | {"maker": vars(self.maker), "design": None}
        try:
            if outcome.design is not None:
                entry["design"] = name = hashlib.sha256(outcome.design).hexdigest()[:32] + ".npz"
                (self.folder / DESIGNS).mkdir(exist_ok=True)
                write_atomically(self.folder / DESIGNS / name, outcome.design)
            self._append(json.dumps(entry).encode() + b"\n")
        except OSError as error:
            raise InputError(f"{self.folder}: cannot be written: {error.strerror}") from error
        return self._record(entry)[1]

    def _append(self, line: bytes) -> None:
        while line:
            line = line[self._stream.write(line) :]
        if time.monotonic() - self._synchronised >= SYNC_SECONDS:
            os.fsync(self._stream.fileno())
            self._synchronised = time.monotonic()

    def _record(self, entry: Any) -> tuple[str, Record]:
        name, limit, values = entry["design"], entry["limit"], dict(entry["values"])
        design = None if name is None else self.folder / DESIGNS / name
        if design is not None and not (DESIGN_NAME.fullmatch(name) and design.is_file()):
            raise ValueError("the design is missing")
        if entry["status"] not in STATUSES:
            raise ValueError("unknown status")
        seconds, limit = float(entry["seconds"]), limit and float(limit)
        outcome = Outcome(entry["status"], str(entry["message"]), seconds, values, None, limit)
        return entry["key"], Record(outcome, design, Fingerprint(**entry["maker"]))


def _check_unused(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError("is a file, but a store is a folder")
    for path in folder.iterdir():
        if not path.name.startswith("."):
            raise InputError(f"holds {path.name} but is no store; give a new or empty folder")


def _claim(folder: Path, maker: Fingerprint, parameters: list[str]) -> None:
    """Write the header of a new store, or check that an old one belongs to this study."""
    path = folder / HEADER
    if not path.exists():
        header = {"format": FORMAT, "version": VERSION, "function": maker.name}
        write_atomically(path, json.dumps(header | {"parameters": parameters}, indent=1).encode())
        return
    with reading(Path(HEADER)):
        header = parse_json(read_text(path))
        check_format(header, FORMAT, VERSION)
    if (header.get("function"), header.get("parameters")) != (maker.name, parameters):
        raise InputError(
            f"is the store of another study, {header.get('function')} over "
            f"{header.get('parameters')}, not of {maker.name} over {parameters}; {ELSEWHERE}"
        )
