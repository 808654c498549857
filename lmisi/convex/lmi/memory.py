"""Refusal of programs that would not fit in memory."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from lmisi.errors import InputError

# For each pair of unknowns: the Schur complement, its factor, and work space.
SCHUR_BYTES = 24
# For each pair of entries of a clique, which Clarabel holds as a dense block.
CLIQUE_BYTES = 100
# For each coefficient, counting the copies that are made on the way to a solver.
COEFFICIENT_BYTES = 200

_SHARE = 0.5  # The rest is for the plant, the checks and other programs.
_ASSUMED_BYTES = 16e9  # where the system does not say
_ALWAYS_ALLOWED = 1e6  # Less than this is not worth asking the system about.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def allowance() -> float:
    """Return the bytes that one program may take."""
    return _SHARE * min(_installed_bytes(), _bytes_left_under_ulimit())


def check_memory(needed: float) -> None:
    """Raise InputError, with the estimate, unless this many bytes are allowed."""
    if needed > _ALWAYS_ALLOWED and needed > (allowed := allowance()):
        is_limited = allowed < _SHARE * _installed_bytes()
        whole = "what ulimit leaves this process" if is_limited else "this machine's"
        raise InputError(
            f"the convex program is too large: it would need about {needed / 1e9:,.1f} GB of "
            f"memory, past the limit of {allowed / 1e9:,.1f} GB (half of {whole}); use a sparser S "
            "or T, smaller blocks in R, or a plant with fewer states"
        )


@cache
def _installed_bytes() -> float:
    """Return the machine's memory, or the container's."""
    total = _ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            total = min(total, int(Path(path).read_text()))
    return total


def _bytes_left_under_ulimit() -> float:
    """Return what `ulimit -v` and `ulimit -d` leave, beside what the process holds already."""
    if sys.platform == "win32":
        return math.inf
    import resource

    left = math.inf
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit, pages = resource.getrlimit(kind)[0], 0
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):  # Only Linux has this file.
                pages = int(Path("/proc/self/statm").read_text().split()[field])
            left = min(left, max(0, limit - pages * resource.getpagesize()))
    return left
