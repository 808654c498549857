"""Step responses with a panel for each signal, and the limits that the goals set on them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lmisi.goals.steps import StepBound, StepResponse
from lmisi.linalg.step_response import step_trace
from lmisi.loops.channel import Channel
from lmisi.plots.canvas import BLUE, LIGHT, RED, label
from lmisi.plots.responses import SETTLED
from lmisi.verify.signoff import Signoff


def draw_steps(found: Signoff, axes: Sequence[Any], z: Sequence[int], w: int) -> None:
    """Draw each z after a step in one w, on every plant and with exact delays."""
    plant, models = (
        found.problem.plant,
        [loop.exact(Channel(tuple(z), (w,))) for loop in found.closed],
    )
    traces = [step_trace(model.system, model.times) for model in models]
    limits = [list(_limits(found, row, w)) for row in z]
    ends = [after for lines in limits for after, _ in lines]
    for times, values, *_ in traces:
        away = np.abs(values - values[-1])
        ends.append(
            times[(away >= SETTLED * away.max(axis=0))[:, away.any(axis=0)].any(axis=1)].max(
                initial=0
            )
        )
    horizon = 1.3 * max(ends) or float(plant.dt) or 1.0
    style = {"color": BLUE, "drawstyle": "steps-post" if plant.discrete else "default"}
    for k, (ax, lines) in enumerate(zip(axes, limits, strict=True)):
        for number, (times, values, *_) in enumerate(traces):
            curve = (
                np.append(times, max(horizon, times[-1])),
                np.append(values[:, k], values[-1, k]),
            )
            ax.plot(*curve, linewidth=0.7 if number else 1.5, **style)
        for after, level in lines:
            ax.plot([after, horizon], [level, level], "--", color=RED)
        ax.set(xlim=(0, horizon), xlabel="sample" if plant.dt is True else "time")
        ax.set(title=f"Step in {label(plant.names.w[w])}", ylabel=label(plant.names.z[z[k]]))
        ax.grid(color=LIGHT)


def _limits(found: Signoff, z: int, w: int) -> Iterator[tuple[float, float]]:
    """Yield the start and the level of each line that a goal draws for one response."""
    loop, problem = found.closed[0], found.problem
    frequencies = loop.grid(Channel())[::10]
    own = loop.response(Channel((z,), (w,)), frequencies)[:, 0, 0]
    for goal in (*problem.objective, *problem.requirements):
        if isinstance(goal, StepBound) and not goal.rate:
            if z in (goal.z or [z]) and w in (goal.w or [w]):
                yield from ((after, sign * goal.limit) for sign, after, _ in goal.sides)
        elif isinstance(goal, StepResponse):
            # The goal knows no z or w. It applies where this response is a loop's error or output.
            errors = np.diagonal(loop.response(goal.channel, frequencies), axis1=1, axis2=2).T
            for target, way in ((0, 1), (1, -1)):
                if np.isclose(target + way * errors, own, atol=1e-6).all(axis=1).any():
                    yield from ((t, target + way * sign * unit) for sign, t, unit in goal.sides)
