"""The former home of the frequency axis, for importers that have not moved yet."""

from lmisi.frequency.axis import Sweep, boundary, s_plane

__all__ = ["Sweep", "boundary", "s_plane"]
