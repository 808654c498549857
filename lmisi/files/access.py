"""Opening files to read and to write: limits, encodings, atomic replacement and error messages."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from lmisi.errors import InputError

# Larger files would fill the memory. Text takes many times its size while it is read.
MAX_BINARY_BYTES = 2**30
MAX_TEXT_BYTES = 32 * 2**20


def as_path(name: str, value: Any) -> Path:
    """Return `value` as a path, with ~ expanded."""
    text = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"{name} must be the name of a file or folder, not {value!r:.60}")
    return Path(os.path.expanduser(text))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name before every complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file or folder") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write as an InputError that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Run another library's decoder, which may raise anything, or overflow, on damaged input."""
    try:
        with np.errstate(all="raise", under="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"is damaged, or is not {kind} ({cause}); save it again") from error


def check_size(size: float, limit: int) -> None:
    """Refuse a file that takes more than `limit` bytes, once unpacked."""
    if size > limit:
        raise InputError(
            f"holds {size / 2**20:,.0f} MB, past the limit of {limit / 2**20:,.0f} MB for its "
            "format; save only the matrices that are needed, large ones as sparse in a MAT file"
        )


def check_file(path: Path, limit: int = MAX_BINARY_BYTES) -> None:
    """Refuse what is missing, empty, too large or, like a device, may never end."""
    size = path.stat().st_size
    if not path.is_file():
        raise InputError("is a folder, not a file" if path.is_dir() else "is not a regular file")
    if not size:
        raise InputError("is empty")
    check_size(size, limit)


def read_text(path: Path) -> str:
    """Return a text file in whichever encoding Windows or a spreadsheet gave it."""
    check_file(path, MAX_TEXT_BYTES)
    data = path.read_bytes()
    try:  # A statistical detector takes one short UTF-8 table in ten for Windows-1252.
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError("is not text in a known encoding; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def check_writable(path: Path) -> None:
    """Refuse a path that cannot be written, so that long work need not start."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: cannot be written: it is not a regular file")
    if not os.path.isdir(path.parent):
        raise InputError(f"{path}: cannot be written: there is no folder {path.parent}")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written: permission denied")


def write_atomically(path: Path, data: bytes) -> None:
    """Write a whole file or nothing: whatever happens, an older one is never left damaged."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".lmisi-{secrets.token_hex(8)}.tmp")
    with writing(path), ExitStack() as cleanup:
        with draft.open("xb") as stream:
            cleanup.callback(draft.unlink, missing_ok=True)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        with suppress(OSError):  # The file may be new, or on a network share that has no modes.
            shutil.copymode(target, draft)
        os.replace(draft, target)


def check_format(header: Any, name: str, newest: int) -> None:
    """Refuse a header of another format, or of a version that is newer than this package."""
    if not isinstance(header, dict) or header.get("format") != name:
        raise InputError(f"is not an {name}")
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"is an {name} without a valid version")
    if version > newest:
        raise InputError(
            f"is an {name} of format version {version}, but this lmisi reads only up to version "
            f"{newest}; upgrade lmisi"
        )
