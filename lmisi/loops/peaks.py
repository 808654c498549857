"""Users' own goals import `s_plane` from here, as an earlier manual showed."""

from lmisi.frequency.axis import s_plane

__all__ = ["s_plane"]
