"""Fixed modes: the poles that no linear time-invariant controller on the pattern can move."""

from lmisi.verify.fixed_modes.proofs import hidden_mode_advice, obstruction

__all__ = ["hidden_mode_advice", "obstruction"]
