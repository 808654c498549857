"""Design of distributed linear controllers by sparsity invariance."""

import logging

from lmisi import patterns
from lmisi.analysis.loop import evaluate
from lmisi.analysis.norms import norm
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.files.loading import load
from lmisi.patterns import Pattern
from lmisi.systems.plant import Plant
from lmisi.systems.requirements import Damping, DecayRate, GainBound, NormBound, PoleRadius

__all__ = [
    "Damping",
    "DecayRate",
    "Error",
    "GainBound",
    "Infeasible",
    "InputError",
    "NormBound",
    "Pattern",
    "Plant",
    "PoleRadius",
    "SolverFailure",
    "TimeLimit",
    "evaluate",
    "load",
    "norm",
    "patterns",
]

logging.getLogger("lmisi").addHandler(logging.NullHandler())
