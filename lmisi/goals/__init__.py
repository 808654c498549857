"""What a user may ask of a closed loop, as an objective or as a requirement."""

from lmisi.goals.goal import Goal, Margin
from lmisi.goals.norms import GainBound, NormBound
from lmisi.goals.poles import Damping, DecayRate, PoleGoal, PoleRadius

__all__ = [
    "Damping",
    "DecayRate",
    "GainBound",
    "Goal",
    "Margin",
    "NormBound",
    "PoleGoal",
    "PoleRadius",
]
