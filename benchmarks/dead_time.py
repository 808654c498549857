"""The judge on loops with exact delays: its verdicts at the edge of stability, and its speed.

    python -m benchmarks.dead_time edge [COUNT [FIRST_SEED]]   # against the oracle of edge_loops
    python -m benchmarks.dead_time large                       # from_loop and check, up to 10×10

Times are CPU seconds.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import control
import numpy as np

import lmisi
from benchmarks.common import print_table
from benchmarks.edge_loops import KINDS, Loop, edge_loop
from lmisi.loops.channel import Channel
from lmisi.loops.verified import verified_loop
from lmisi.structures.blocks.structure import Blocks


class Comparison(NamedTuple):
    """The outcome "stable", "unstable", "undecided" or "wrong", and two relative errors."""

    outcome: str
    decay: float = 0.0
    peak: float = 0.0


def judged(loop: Loop) -> tuple[float, float] | None:
    """Return lmisi's abscissa and peak of the sensitivity, or None for an unstable loop."""
    plant = lmisi.Plant.from_loop(control.tf(loop.tops, loop.bottoms), loop.times)
    blocks = {
        (i, j): lmisi.PI(loop.gain * Kp, loop.gain * Ki)
        if (Ki := loop.Ki[i, j])
        else lmisi.Gain(loop.gain * Kp)
        for (i, j), Kp in np.ndenumerate(loop.Kp)
        if Kp
    }
    structure = Blocks(None, blocks, delays=loop.links).resolved([plant])
    found = verified_loop(plant, structure.with_delays(structure.controller(0)))
    return found and (found.poles.real.max(), found.peak(Channel(None, None, "y", "y")))


def compare(seed: int) -> Comparison:
    with np.errstate(all="ignore"):
        loop = edge_loop(seed)
        try:
            found = judged(loop)
        except lmisi.SolverFailure:
            return Comparison("undecided")
        # A loop that does not roll off may have its worst pole beyond the oracle's first sweep.
        for reach in (1, 30):
            abscissa = loop.abscissa(poles := loop.poles(reach))
            if (abscissa < 0) != (found is not None):
                result = Comparison("wrong")
            elif found is None:
                return Comparison("unstable")
            else:
                errors = found[0] / abscissa - 1, found[1] / loop.peak(poles, reach) - 1
                result = Comparison("stable", *np.abs(errors))
                if result.decay < 1e-2 and result.peak < 1e-4:
                    break
        return result


def edge(count: str = "5000", first: str = "0") -> Iterator[list[object]]:
    results: dict[str, list[Comparison]] = {kind: [] for kind in KINDS}
    for seed in range(int(first), int(first) + int(count)):
        results[KINDS[seed % len(KINDS)]].append(result := compare(seed))
        if result.outcome in ("wrong", "undecided") or result.decay > 1e-2 or result.peak > 1e-4:
            print(f"seed {seed}: {result}", file=sys.stderr, flush=True)
    outcomes = "stable", "unstable", "undecided", "wrong"
    yield ["plants", *outcomes, "worst decay rate", "worst peak"]
    for kind, found in (*results.items(), ("all", list(chain(*results.values())))):
        counts, errors = (
            Counter(each.outcome for each in found),
            np.max([each[1:] for each in found], 0),
        )
        yield [kind, *(counts[each] for each in outcomes), *(f"{each:.1e}" for each in errors)]


def matrix_of_lags(size: int) -> tuple[control.TransferFunction, np.ndarray]:
    random, shape = np.random.default_rng(0), (size, size)
    gains, lags = 4 * np.eye(size) + random.uniform(-0.5, 0.5, shape), random.uniform(5, 20, shape)
    G = control.tf(gains[..., None].tolist(), [[[lag, 1] for lag in row] for row in lags])
    return G, random.uniform(0.5, 4, shape)


def large() -> Iterator[list[object]]:
    yield ["size", "from_loop", "against 3×3", "check", "passed", "peak of S"]
    lmisi.Plant.from_loop(*matrix_of_lags(2))  # The first call pays for imports.
    building = []
    for size in (3, 6, 10):
        model, began = matrix_of_lags(size), time.process_time()
        plant = lmisi.Plant.from_loop(*model)
        building.append((built := time.process_time()) - began)
        K = {(k, k): lmisi.PI(0.3, 0.02) for k in range(size)}
        report = lmisi.check(plant, K, require=lmisi.LoopBound("S", 2))
        times = building[-1], building[-1] / building[0], time.process_time() - built
        figures = report.ok, f"{report.margins[0].value:.5g}"
        yield [f"{size}×{size}", *(f"{each:.2f}" for each in times), *figures]


if __name__ == "__main__":
    print_table({"edge": edge, "large": large}[sys.argv[1]](*sys.argv[2:]))
