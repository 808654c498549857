"""Design of distributed linear controllers by sparsity invariance."""

import logging

from lmisi import patterns
from lmisi.analysis.loop import evaluate
from lmisi.analysis.norms import norm
from lmisi.design.entry import design_dynamic, design_static
from lmisi.design.model import static_model
from lmisi.design.result import Design
from lmisi.design.tradeoff import rank_links, tradeoff
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.files.loading import load
from lmisi.patterns import Pattern
from lmisi.systems.plant import Plant
from lmisi.systems.requirements import Damping, DecayRate, GainBound, NormBound, PoleRadius

__all__ = [
    "Damping",
    "DecayRate",
    "Design",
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
    "design_dynamic",
    "design_static",
    "evaluate",
    "load",
    "norm",
    "patterns",
    "rank_links",
    "static_model",
    "tradeoff",
]

logging.getLogger("lmisi").addHandler(logging.NullHandler())
