"""Loops with exact delays, on both sides of a gain, a delay or a limit at which a verdict changes.

The loops and their oracle are those of edge_loops. lmisi gets each in one of the forms that users
write, with named signals, and the controller with those names in another order.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import control
import numpy as np

import lmisi
from benchmarks.edge_loops import Loop, edge_loop

FORMS = ("from_loop", "connect", "measured")
AIMS = ("gain", "limit", "delay", "step", "tuning")
Fault = tuple[str, str]


def draw(seed: int) -> tuple[str, str, Loop]:
    """Return a form and an aim, and the next loop that can take them, at the edge of stability."""
    form, aim = FORMS[seed % len(FORMS)], AIMS[seed % len(AIMS)]
    form = "connect" if form == "measured" and aim == "step" else form
    for number in np.random.default_rng(seed).integers(2**31, size=1000).tolist():
        loop = edge_loop(number)
        plain = loop.kind in ("lag", "unstable", "integrating") and loop.longest < 30
        if (plain or not (form == "measured" or aim == "step")) and (
            aim != "delay" or (len(loop.times) == 1 and loop.kind != "feedthrough")
        ):
            edge = loop.gain * min(loop.critical_gains(), key=lambda factor: abs(factor - 1))
            if len({is_stable(replace(loop, gain=side * edge)) for side in (0.999, 1.001)}) == 2:
                return form, aim, replace(loop, gain=edge)
    raise RuntimeError("no loop fits")


def faults(form: str, aim: str, loop: Loop, seed: int) -> Iterator[Fault]:
    rng = np.random.default_rng(seed)
    # Between its samples, a measured response is known to about 0.1%.
    sides = 1 + np.array([-1, 1]) * 10 ** rng.uniform(-2.3 if form == "measured" else -3, -2)
    if aim == "gain":
        for side in sides:
            yield from _verdict(form, replace(loop, gain=side * loop.gain))
        return
    inward = rng.uniform(0.6, 0.95) ** np.array([1, -1])
    inside = (replace(loop, gain=factor * loop.gain) for factor in inward)
    if (loop := next(filter(is_stable, inside), None)) is None:
        return
    if aim == "tuning":
        yield from _tuned(form, loop, sides)
    elif (report := signed_off(form, loop)) is None:
        yield "wrong verdict", "a stable loop was called unstable"
    elif aim == "delay" and 0 < (margin := report.loops[0].delay) < np.inf:
        for side in sides:
            later = replace(loop, times=loop.times + side * margin)
            if is_stable(later) != (side < 1):
                yield "wrong verdict", f"the delay margin {margin} is off, at {side} times it"
            yield from _verdict(form, later)
    elif aim == "step":
        peak = step_peak(loop)
        yield from _limits(form, loop, sides, lambda x: lmisi.StepBound(x * peak, "e", "d[u0]"))
    elif aim == "limit":
        peak = sensitivity_peak(loop)
        yield from _limits(form, loop, sides, lambda x: lmisi.LoopBound("S", x * peak))


def is_stable(loop: Loop) -> bool:
    # A loop that does not roll off may have its worst pole beyond the oracle's first sweep.
    return loop.abscissa(loop.poles(10 if loop.kind == "feedthrough" else 1)) < 0


def sensitivity_peak(loop: Loop) -> float:
    reach = 10 if loop.kind == "feedthrough" else 1
    return max(loop.peak(loop.poles(reach), reach), float(loop.kind != "feedthrough"))


def step_peak(loop: Loop) -> float:
    """Return the largest error after a step on the first input, by inverting Laplace transforms.

    Each inversion covers one time scale, from the slowest pole's down to the delays'.
    """
    alone = replace(loop, Kp=np.eye(len(loop.Kp)), Ki=0 * loop.Ki, links=0 * loop.links, gain=1)

    def transfer(s: np.ndarray) -> np.ndarray:
        L, G = (np.moveaxis(each.open_loop(s), 2, 0) for each in (loop, alone))
        return np.linalg.solve(np.eye(2) + L, G[:, :, :1])[..., 0]

    horizon = min(12 / -loop.poles().real.max(), 60 * (loop.longest + 2)) + 2 * loop.longest
    count, peak = 2**16, np.abs(transfer(np.array([1e-9]))).max()
    while horizon:
        period, line = 4 * horizon, 4 / horizon  # The next period wraps round by exp(-16).
        s = line + 2j * np.pi * np.arange(count // 2 + 1) / period
        times = np.arange(count // 4) * period / count
        steps = np.fft.irfft(transfer(s) / s[:, None], axis=0)[: count // 4] * count / period
        horizon = horizon / 10 if horizon > 10 * loop.longest else 0
        peak = max(peak, np.abs(steps.T * np.exp(line * times))[:, times >= horizon].max())
    return float(peak)


def plant(form: str, loop: Loop) -> lmisi.Plant:
    """Return the tracking loop with the inputs u0, u1 and the measurements y0, y1."""
    size = len(loop.times)
    u, y = ([f"{letter}{k}" for k in range(size)] for letter in "uy")
    G = control.tf(loop.tops, loop.bottoms, inputs=u, outputs=y)
    if form == "from_loop":
        return lmisi.Plant.from_loop(G, loop.times)
    if form == "measured":
        w = np.geomspace(1e-4 / max(loop.longest, 1), 100 / min(loop.longest, 1), 3000)
        data = control.frd(G(1j * w, squeeze=False), w, inputs=u, outputs=y)
        unstable, integrators = int((loop.roots.real > 0).sum()), int((loop.roots == 0).sum())
        return lmisi.Plant.from_loop(lmisi.Measured(data, unstable, integrators), loop.times)
    parts = [control.summing_junction([name, f"d[{name}]"], f"v{name}") for name in u]
    for i, j in np.ndindex(size, size):
        source = f"late{0 if loop.shared else i}{j}"  # One delay may serve a whole column.
        if not (loop.shared and i):
            parts.append(lmisi.Delay(loop.times[i, j], f"v{u[j]}", source))
        parts.append(
            control.tf(loop.tops[i][j], loop.bottoms[i][j], inputs=source, outputs=f"g{i}{j}")
        )
    for i, name in enumerate(y):
        parts.append(
            control.summing_junction([f"r[{name}]", *(f"-g{i}{j}" for j in range(size))], name)
        )
        parts.append(control.summing_junction([name], f"e[{name}]"))
    return lmisi.Plant.connect(parts, w=["r", "d"], u=u, z=["e"], y=y)


def blocks(loop: Loop) -> dict[tuple[str, str], Any]:
    found = {}
    for i, j in np.argwhere(loop.Kp):
        Kp, Ki = loop.gain * loop.Kp[i, j], loop.gain * loop.Ki[i, j]
        found[f"u{i}", f"y{j}"] = lmisi.PI(Kp, Ki) if Ki else lmisi.Gain(Kp)
    return found


def signed_off(form: str, loop: Loop, require: Any = None) -> Any:
    """Return lmisi's report on a loop, or None if it calls the loop unstable."""
    P = plant(form, loop)
    if loop.links.any():  # Only a design can hold the delays of its links.
        try:
            K = lmisi.tune(P, None, blocks(loop), lmisi.LoopBound("T", 1), delays=loop.links)
        except lmisi.Infeasible:
            return None
    else:
        back, states = np.arange(len(loop.times))[::-1], np.flatnonzero(loop.Ki.any(axis=1))
        Kp, Ki = loop.gain * loop.Kp[np.ix_(back, back)], loop.gain * loop.Ki[np.ix_(states, back)]
        labels = {"inputs": [f"y{k}" for k in back], "outputs": [f"u{k}" for k in back]}
        K = control.ss(np.zeros((len(states),) * 2), Ki, back[:, None] == states, Kp, **labels)
    report = lmisi.check(P, K, require=require)
    return report if report.stable else None


def _verdict(form: str, loop: Loop) -> Iterator[Fault]:
    if (signed_off(form, loop) is not None) != (stable := is_stable(loop)):
        yield "wrong verdict", f"the loop is {'stable' if stable else 'unstable'} at {loop.gain}"


def _limits(form: str, loop: Loop, sides: Any, goal: Any) -> Iterator[Fault]:
    for side, margin in zip(
        sides, signed_off(form, loop, [*map(goal, sides)]).margins, strict=True
    ):
        if margin.met != (side > 1):
            yield "wrong verdict", f"{margin}, where the limit is {side} times the true value"


def _tuned(form: str, loop: Loop, sides: Any) -> Iterator[Fault]:
    """Tune for speed until a limit on S binds. The loop's own gains meet that limit."""
    limit, speed = sides[1] * sensitivity_peak(loop), lmisi.Tracking(loop.longest + 1, offset=0.01)
    free = {key: type(block)() for key, block in blocks(loop).items()}
    options = {"start": blocks(loop), "delays": loop.links, "time_limit": 3}
    try:
        design = lmisi.tune(
            plant(form, loop), None, free, speed, require=lmisi.LoopBound("S", limit), **options
        )
    except lmisi.Infeasible as error:
        yield "false proof" if error.proven else "wrong verdict", f"a valid start was lost: {error}"
        return
    Kp, Ki = np.zeros((2, *loop.Kp.shape))
    for at, block in design.tuned.items():
        Kp[at], Ki[at] = (block.k, 0) if isinstance(block, lmisi.Gain) else (block.Kp, block.Ki)
    tuned = replace(loop, Kp=Kp, Ki=Ki, gain=1)
    if not is_stable(tuned):
        yield "wrong controller", "unstable"
    elif (peak := sensitivity_peak(tuned)) > limit * (1.003 if form == "measured" else 1.0002):
        yield "wrong controller", f"the peak of S is {peak}, above its limit {limit}"
    with TemporaryDirectory() as folder:
        design.save(path := Path(folder, "design.npz"))
        if not np.isclose(cost := lmisi.load_design(path).cost, design.cost, rtol=1e-6):
            yield "wrong controller", f"the cost {design.cost} is {cost} once saved"
