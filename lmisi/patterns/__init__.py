"""Binary patterns, and the tests for sparsity invariance and quadratic invariance."""

from lmisi.patterns.builders import banded, decentralized, from_graph
from lmisi.patterns.delays import is_delay_invariant, least_delay_r
from lmisi.patterns.graphs import closure
from lmisi.patterns.pattern import Pattern
from lmisi.patterns.quadratic import is_quadratically_invariant, qi_subset, qi_superset
from lmisi.patterns.restriction import counterexample, is_sparsity_invariant, least_sparse_r
from lmisi.patterns.transfer import structure

__all__ = [
    "Pattern",
    "banded",
    "closure",
    "counterexample",
    "decentralized",
    "from_graph",
    "is_delay_invariant",
    "is_quadratically_invariant",
    "is_sparsity_invariant",
    "least_delay_r",
    "least_sparse_r",
    "qi_subset",
    "qi_superset",
    "structure",
]
