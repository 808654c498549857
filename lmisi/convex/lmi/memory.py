"""Refusal of programs that would not fit in memory."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from lmisi.errors import InputError

# For each pair of unknowns: the Schur complement, its factor, and room to work.
SCHUR_BYTES = 24

_SHARE = 0.5  # The rest is for the plant, the checks and other programs.
_ASSUMED_BYTES = 16e9  # where the system does not say
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def allowance() -> float:
    """Return the bytes that one program may take: half of the machine's, or the container's."""
    total = _ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            total = min(total, int(Path(path).read_text()))
    return _SHARE * total


def check_memory(needed: float) -> None:
    """Raise InputError, with the estimate, unless this many bytes are allowed."""
    if needed > allowance():
        raise InputError(
            f"the convex program would need about {needed / 1e9:,.1f} GB of memory, past the "
            f"limit of {allowance() / 1e9:,.1f} GB (half of this machine's); use a sparser S or "
            "T, smaller blocks in R, or a plant with fewer states"
        )
