"""The former home of two helpers, until the fixed-mode search imports them from linalg."""

from lmisi.linalg.scaling import column_norms, norm_or_one

__all__ = ["column_norms", "norm_or_one"]
