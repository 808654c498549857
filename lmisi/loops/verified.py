"""The judge's verdict on stability, and the kind of loop that it measures from then on."""

from contextlib import suppress

from lmisi.linalg.system import System
from lmisi.loops.closing import IllPosedLoop, stable_loop
from lmisi.loops.delays.judged import DelayedLoop, has_delays
from lmisi.loops.loop import RationalLoop, VerifiedLoop
from lmisi.systems.plant import Plant


def verified_loop(plant: Plant, K: System) -> VerifiedLoop | None:
    """Return the loop, or None unless it is well posed and internally stable.

    Where that cannot be decided, SolverFailure is raised.
    """
    if has_delays(plant, K):
        with suppress(IllPosedLoop):
            return loop if (loop := DelayedLoop(plant, K)).spectrum.is_stable else None
        return None
    system = stable_loop(plant, K)
    return None if system is None else RationalLoop(plant, K, system)
