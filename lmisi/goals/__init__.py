"""What a user may ask of a closed loop."""

from lmisi.goals.requirements import (
    Damping,
    DecayRate,
    GainBound,
    NormBound,
    PoleRadius,
    Requirement,
)

__all__ = ["Damping", "DecayRate", "GainBound", "NormBound", "PoleRadius", "Requirement"]
