"""The folder in which a study keeps each result as soon as it has it.

study.json says whose store it is. results.jsonl only ever grows, by one line for each result, so
a kill can at worst cut the last line short. designs/ holds a saved Design for each point with one,
named by its digest. JSON has no NaN or infinity, so a result that is one is written as null, and
as text under "nonfinite".
"""

import hashlib
import json
import math
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from lmisi.budget import logger
from lmisi.errors import InputError, warn
from lmisi.files.access import check_format, read_text, reading, write_atomically, writing
from lmisi.files.formats.arrays import parse_json
from lmisi.studies.identity import Fingerprint, fingerprint, point_keys
from lmisi.studies.points import STATUSES, Outcome, Parameters
from lmisi.studies.tables import cell

FORMAT, VERSION = "lmisi study", 1
HEADER, RESULTS, DESIGNS, LOCK = "study.json", "results.jsonl", "designs", ".lock"
DESIGN_NAME = re.compile(r"[0-9a-f]{32}\.npz")
# A kill loses nothing that was written. Against a power cut the disk is synchronised this often.
SYNC_SECONDS = 0.05
ELSEWHERE = "give this study another store, or delete that one"


@contextmanager
def open_store(
    folder: Path, run: Callable[..., Any], points: list[Parameters]
) -> Iterator["Store"]:
    """Open or create a store, and keep other studies out of it meanwhile."""
    keys, maker = point_keys(points), fingerprint(run)
    with ExitStack() as stack:
        with reading(folder):
            if folder.exists() and not (folder / HEADER).exists():
                _check_unused(folder)
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            _lock(folder, stack)
            _check_header(folder, maker, sorted(points[0]))
            stream = stack.enter_context((folder / RESULTS).open("a+b", buffering=0))
        stack.callback(os.fsync, stream)
        yield Store(folder.absolute(), stream, maker, points, keys)


@dataclass
class Store:
    """An open store, for the function `maker` and for points that have these keys."""

    folder: Path
    stream: IO[bytes]
    maker: Fingerprint
    points: list[Parameters]
    keys: list[str]
    synchronised: float = -SYNC_SECONDS

    def finished(self, timeout: float | None, retry: bool) -> dict[int, Outcome]:
        """Return the stored results that need not be made again, by their points' indices."""

        def stands(outcome: Outcome, maker: Fingerprint) -> bool:
            if outcome.status == "error":  # a changed function may no longer fail
                return not (retry or maker.differs(self.maker))
            if outcome.status == "timeout":
                return not retry and (timeout or math.inf) <= (outcome.limit or math.inf)
            return not isinstance(outcome.design, Path) or _is_intact(outcome.design)

        records = self._read()
        self._check_makers({maker for each, maker in records.values() if each.status != "error"})
        stored = {index: records[key] for index, key in enumerate(self.keys) if key in records}
        return {index: record[0] for index, record in stored.items() if stands(*record)}

    def add(self, index: int, outcome: Outcome) -> Outcome:
        """Keep a result. Its design is written first, so a line never names a missing file."""
        point = {name: cell(value) for name, value in self.points[index].items()}
        entry = {"key": self.keys[index], "point": point | _nonfinite(point), **vars(outcome)}
        if nonfinite := _nonfinite(outcome.values):
            entry |= {"values": outcome.values | dict.fromkeys(nonfinite), "nonfinite": nonfinite}
        with writing(self.folder):
            if isinstance(outcome.design, bytes):
                entry["design"] = name = _design_name(outcome.design)
                (self.folder / DESIGNS).mkdir(exist_ok=True)
                write_atomically(self.folder / DESIGNS / name, outcome.design)
            self._append(json.dumps(entry | {"maker": vars(self.maker)}).encode() + b"\n")
        return self._outcome(entry)

    def _append(self, line: bytes) -> None:
        while line:
            line = line[self.stream.write(line) :]
        if time.monotonic() - self.synchronised >= SYNC_SECONDS:
            os.fsync(self.stream.fileno())
            self.synchronised = time.monotonic()

    def _read(self) -> dict[str, tuple[Outcome, Fingerprint]]:
        """Return the latest result under each key, with the function that made it."""
        records = {}
        with writing(self.folder):
            self.stream.seek(0)
            lines = self.stream.read().split(b"\n")
            if lines[-1]:  # it was cut short, and the next result needs a line of its own
                self.stream.write(b"\n")
        for number, line in enumerate(filter(None, lines), 1):
            try:
                entry = json.loads(line)
                records[entry["key"]] = self._outcome(entry), Fingerprint(**entry["maker"])
            except (ValueError, TypeError, LookupError, RecursionError):
                logger.info("%s: skipped the damaged line %d of %s", self.folder, number, RESULTS)
        return records

    def _outcome(self, entry: Any) -> Outcome:
        name, limit, values = entry["design"], entry["limit"], dict(entry["values"])
        values |= {key: float(text) for key, text in dict(entry.get("nonfinite", {})).items()}
        design = None if name is None else self.folder / DESIGNS / name
        if design is not None and not DESIGN_NAME.fullmatch(name):
            raise ValueError("not the name of a design")
        if entry["status"] not in STATUSES:
            raise ValueError("unknown status")
        seconds, limit = float(entry["seconds"]), limit and float(limit)
        cpu, late = entry.get("cpu_seconds"), entry.get("timed_out")  # Older stores lack these.
        later = cpu and float(cpu), late and bool(late)
        message = str(entry["message"])
        return Outcome(entry["status"], message, seconds, values, design, limit, *later)

    def _check_makers(self, makers: set[Fingerprint]) -> None:
        """Notice results of a function that has this one's name, but not its code or settings."""
        new = self.maker
        others = list(filter(new.differs, makers))
        if new.name == "<lambda>" and any(old.code != new.code for old in others):
            raise InputError(f"{self.folder}: is the store of another lambda; {ELSEWHERE}")
        if others:
            warn(
                f"{self.folder}: {new.name} or a value that it uses has changed since results "
                f"were stored. They are kept; if they no longer hold, {ELSEWHERE}"
            )


def _nonfinite(values: dict[str, Any]) -> dict[str, str]:
    floats = {name: value for name, value in values.items() if isinstance(value, float)}
    return {name: str(value) for name, value in floats.items() if not math.isfinite(value)}


def _design_name(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32] + ".npz"


def _is_intact(design: Path) -> bool:
    try:
        return design.is_file() and _design_name(design.read_bytes()) == design.name
    except OSError:
        return False


def _check_unused(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError("is a file, but a store is a folder")
    for path in folder.iterdir():
        if not path.name.startswith("."):
            raise InputError(f"holds {path.name} but is no store; give a new or empty folder")


def _check_header(folder: Path, maker: Fingerprint, parameters: list[str]) -> None:
    """Write the header of a new store, or check that an old one belongs to this study."""
    path = folder / HEADER
    if not path.exists():
        header = {"format": FORMAT, "version": VERSION, "function": maker.name}
        write_atomically(path, json.dumps(header | {"parameters": parameters}, indent=1).encode())
        return
    with reading(path):
        header = parse_json(read_text(path))
        check_format(header, FORMAT, VERSION)
    if (header.get("function"), header.get("parameters")) != (maker.name, parameters):
        raise InputError(
            f"{folder}: is the store of another study, {header.get('function')} over "
            f"{header.get('parameters')}, not of {maker.name} over {parameters}; {ELSEWHERE}"
        )


def _lock(folder: Path, stack: ExitStack) -> None:
    """Hold a lock that ends with the stack, or with this process however it ends."""
    from filelock import FileLock, Timeout

    try:
        stack.enter_context(FileLock(folder / LOCK, timeout=0))
    except Timeout as error:
        raise InputError(f"{folder}: is in use by a study that is still running") from error
    except (OSError, NotImplementedError) as error:
        if getattr(error, "filename", None):
            raise
        # The file opened, but some network file systems have no locks.
        logger.warning("%s cannot be locked: run only one study on it at a time", folder)
