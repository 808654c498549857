"""What a goal may ask of a loop, and which plants give loops that can answer it."""

from enum import Flag, auto

from lmisi.systems.plant import Plant, measurement


class Need(Flag):
    """The questions that only some kinds of loop can answer."""

    RESPONSE = auto()  # The transfer matrix along the frequency axis.
    TRANSFER = auto()  # The transfer matrix at any complex point.
    H2 = auto()
    POLES = auto()  # The slowest poles, and all those in a band.
    ALL_POLES = auto()


def refusal(needs: Need, plant: Plant, late_links: bool = False) -> str | None:
    """Say why a loop around this plant cannot answer, or return None if it can."""
    if measurement(plant) and needs & ~(Need.RESPONSE | Need.H2):
        return "needs a model, but the plant is a measured response; use goals on that response"
    if (plant.dead_time or late_links) and Need.ALL_POLES in needs:
        return "cannot hold with dead time, whose poles lie at every radius"
    return None
