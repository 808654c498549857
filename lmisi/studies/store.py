"""The folder in which a study keeps each result as soon as it has it.

study.json says whose store it is. results.jsonl only ever grows, by one line for each result, so
a kill can at worst cut the last line short. designs/ holds a saved Design for each point with one.
"""

import dataclasses
import errno
import hashlib
import json
import logging
import math
import os
import re
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from lmisi.errors import InputError
from lmisi.files.access import check_format, read_text, reading, write_atomically
from lmisi.files.jsonfile import parse_json
from lmisi.studies.identity import Fingerprint
from lmisi.studies.points import STATUSES, Outcome, Parameters
from lmisi.studies.tables import cell

logger = logging.getLogger("lmisi")

FORMAT, VERSION = "lmisi study", 1
HEADER, RESULTS, DESIGNS, LOCK = "study.json", "results.jsonl", "designs", ".lock"
DESIGN_NAME = re.compile(r"[0-9a-f]{32}\.npz")
# A kill loses nothing that was written. Against a power cut the disk is synchronised this often.
SYNC_SECONDS = 0.05
ELSEWHERE = "give this study another store, or delete that one"
logger = logging.getLogger("lmisi")

IN_USE = "is in use by a study that is still running"

# The operating system's lock belongs to a process, so its threads need a list of their own.
_held: set[Path] = set()
_guard = threading.Lock()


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

    def add(self, key: str, point: Parameters, outcome: Outcome) -> Record:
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


def finished(
    store: Store, keys: list[str], timeout: float | None, retry: bool
) -> dict[int, Record]:
    """Return the stored results that need not be made again, by their points' indices."""
    _check_makers(store)

    def stands(record: Record) -> bool:
        status, limit = record.outcome.status, record.outcome.limit
        if status == "error":  # a changed function may have been mended
            return not (retry or _differ(record.maker, store.maker))
        if status == "timeout":
            return not retry and (limit is None or (timeout or math.inf) <= limit)
        return True

    stored = {index: store.records[key] for index, key in enumerate(keys) if key in store.records}
    return {index: record for index, record in stored.items() if stands(record)}


def _differ(old: Fingerprint | None, new: Fingerprint) -> bool:
    return old is not None and old.python == new.python and old != new


def _check_makers(store: Store) -> None:
    """Notice results of a function that has this one's name, but not its code or settings."""
    new = store.maker
    makers = {record.maker for record in store.records.values() if record.outcome.status != "error"}
    others = [old for old in makers if old is not None and _differ(old, new)]
    if new.name == "<lambda>" and any(old.code != new.code for old in others):
        raise InputError(f"{store.folder}: is the store of another lambda; {ELSEWHERE}")
    if others:
        warnings.warn(
            f"{store.folder}: {new.name} or a value that it uses has changed since results were "
            f"stored. They are kept; if they no longer hold, {ELSEWHERE}",
            stacklevel=4,
        )


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock that ends with this process, however it ends, and that no child inherits."""
    path = path.resolve()
    with _guard:
        if path in _held:
            raise InputError(IN_USE)
        _held.add(path)
    try:
        with path.open("ab") as stream:
            _lock(stream)
            yield
    finally:
        _held.discard(path)


def _lock(stream: IO[bytes]) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InputError(IN_USE) from error
        logger.warning("%s cannot be locked: run only one study on it at a time", stream.name)
