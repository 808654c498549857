"""Keeping a second study out of a store."""

import errno
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from lmisi.errors import InputError

logger = logging.getLogger("lmisi")

IN_USE = "is in use by a study that is still running"

# The operating system's lock belongs to a process, so its threads need a list of their own.
_held: set[Path] = set()
_guard = threading.Lock()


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
