"""What a user may ask of a closed loop, as an objective or as a requirement."""

from lmisi.goals.frequency import LoopBound, Tracking
from lmisi.goals.goal import Goal, Margin
from lmisi.goals.mu import DiskMargin, MuBound
from lmisi.goals.norms import GainBound, NormBound
from lmisi.goals.poles import Damping, DecayRate, PoleGoal, PoleRadius
from lmisi.goals.steps import StepBound, StepResponse
from lmisi.goals.survival import Survives

__all__ = [
    "Damping",
    "DecayRate",
    "DiskMargin",
    "GainBound",
    "Goal",
    "LoopBound",
    "Margin",
    "MuBound",
    "NormBound",
    "PoleGoal",
    "PoleRadius",
    "StepBound",
    "StepResponse",
    "Survives",
    "Tracking",
]
