"""Binary patterns, and the tests for sparsity invariance and quadratic invariance."""

from lmisi.patterns.graphs import closure
from lmisi.patterns.invariance import counterexample, is_sparsity_invariant, least_sparse_r
from lmisi.patterns.pattern import Pattern

__all__ = ["Pattern", "closure", "counterexample", "is_sparsity_invariant", "least_sparse_r"]
