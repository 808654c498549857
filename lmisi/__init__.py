"""Design of distributed linear controllers by sparsity invariance."""

import logging

from lmisi import patterns, plants
from lmisi.design.checking import check
from lmisi.design.entry import design_dynamic, design_static
from lmisi.design.explanation import explain
from lmisi.design.model import dynamic_model, static_model
from lmisi.design.result import Design, load_design
from lmisi.design.tradeoff import rank_links, tradeoff
from lmisi.design.tuning import tune
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.files.loading import load
from lmisi.goals import (
    Damping,
    DecayRate,
    DiskMargin,
    GainBound,
    LoopBound,
    MuBound,
    NormBound,
    PoleRadius,
    StepBound,
    StepResponse,
    Survives,
    Tracking,
)
from lmisi.patterns import Pattern
from lmisi.structures.blocks.element import Block
from lmisi.structures.blocks.library import PI, PID, Gain, LeadLag, Lowpass, Notch, Washout
from lmisi.structures.blocks.parameters import Parameter
from lmisi.studies.study import Study, sweep
from lmisi.systems.connect import Delay
from lmisi.systems.family import Family
from lmisi.systems.measured import Measured
from lmisi.systems.plant import Plant
from lmisi.verify.evaluation import evaluate, norm

__all__ = [
    "PI",
    "PID",
    "Block",
    "Damping",
    "DecayRate",
    "Delay",
    "Design",
    "DiskMargin",
    "Error",
    "Family",
    "Gain",
    "GainBound",
    "Infeasible",
    "InputError",
    "LeadLag",
    "LoopBound",
    "Lowpass",
    "Measured",
    "MuBound",
    "NormBound",
    "Notch",
    "Parameter",
    "Pattern",
    "Plant",
    "PoleRadius",
    "SolverFailure",
    "StepBound",
    "StepResponse",
    "Study",
    "Survives",
    "TimeLimit",
    "Tracking",
    "Washout",
    "check",
    "design_dynamic",
    "design_static",
    "dynamic_model",
    "evaluate",
    "explain",
    "load",
    "load_design",
    "norm",
    "patterns",
    "plants",
    "rank_links",
    "static_model",
    "sweep",
    "tradeoff",
    "tune",
]

logging.getLogger("lmisi").addHandler(logging.NullHandler())
