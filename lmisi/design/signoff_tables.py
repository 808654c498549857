"""The tables of a sign-off: the verdict, the goals, the loop margins and the modes."""

import math
from collections.abc import Iterator, Sequence

from lmisi.errors import SolverFailure
from lmisi.goals import Margin
from lmisi.goals.objectives import name_of
from lmisi.goals.sampled import MEANING
from lmisi.loops.delays.controller import delays_of
from lmisi.printing import Table
from lmisi.problems.problem import Problem
from lmisi.structures.structure import counted
from lmisi.systems.plant import measurement
from lmisi.verify.loop_margins import MOST_SCALED, LoopMargin, covered_by_disk
from lmisi.verify.signoff import SETTLED, Signoff

# Longer lists are cut to their worst entries. The report's attributes hold them all.
_MOST_ROWS, _MOST_MODES = 12, 6


def tables(found: Signoff) -> list[Table]:
    """Return the whole sign-off."""
    failed = "; ".join(faults(found))
    objective = () if failed or name_of(found.problem.objective) else found.verdict.reached
    short = ", ".join(str(each.requirement) for each in objective if not each.met)
    passed = f"Passed, but the objective {short} is not reached" if short else "Passed"
    summary = Table(f"Failed: {failed}" if failed else passed, (), list(_summary(found)))
    return [summary, *_goals(found), *details(found)]


def faults(found: Signoff) -> list[str]:
    """Return a clause for each reason why the controller fails."""
    if not found.closed:
        return ["the closed loop is not stable"]
    return [f"it misses {margin}" for margin in found.verdict.missed]


def details(found: Signoff) -> Iterator[Table]:
    """Yield the tables of the failures, the loop margins and the modes."""
    if found.failures:
        worst = sorted(found.failures, key=lambda each: -each.value)
        rows = [("met" if each.met else "NOT met", each.detail) for each in worst[:_MOST_ROWS]]
        yield Table(f"Failures, one at a time{_cut(worst, _MOST_ROWS)}", (), rows)
    if found.closed and found.has_quick_loops:
        try:
            yield from _loop_margins(found)
        except SolverFailure as error:
            yield Table(f"Margins are left out, since {error}.", (), [])
        yield from _steps(found)
    elif found.closed:
        yield Table("Margins are left out of so large a report; check(...).loops has them.", (), [])
    if found.modes:
        yield _modes(found)


def _summary(found: Signoff) -> Iterator[tuple[str, str]]:
    yield "stable", f"{'yes' if found.closed else 'NO'}, under u = K y"
    if found.has_unstable_chains:
        yield (
            "reason",
            (
                "the loop does not roll off: its gain at high frequency is so large that "
                "the least changes of the delays can make it unstable"
            ),
        )
    if found.has_wrong_sign:
        yield "sign", "with the other sign it is stable: for u = -K y, as lqr gives it, check -K"
    if times := [each.time for each in delays_of(found.K)]:
        yield "links", f"K includes their exact delays, of up to {max(times):g}"
    yield from plant_lines(found.problem)


def plant_lines(problem: Problem) -> Iterator[tuple[str, str]]:
    """Yield the labelled lines that say on which plants a controller was checked."""
    plant = problem.plant
    time = f"discrete time, dt={plant.dt}" if plant.discrete else "continuous time"
    delayed = any(each.dead_time and each.dead_time.times for each in problem.plants)
    time += ", with exact dead time" if delayed else ""
    yield "plant", f"{counted(plant.m, 'input')}, {counted(plant.p, 'measurement')}, {time}"
    if text := data_text(problem):
        yield "measured", text
    if box := problem.box:
        yield "worst case", f"{box.text(box.points[box.worst])} (searched for, not proven)"
    if len(problem.plants) > 1:
        which = "that the search of the family kept" if box else "listed, and none between them"
        yield "plants", f"each figure is the worst on the {len(problem.plants)} plants {which}"
    if problem.sampled:
        yield "sampled", MEANING


def data_text(problem: Problem) -> str | None:
    """Say what was verified on measured plants, if there are any."""
    if not (data := [each.frequencies for each in map(measurement, problem.plants) if each]):
        return None
    low, high = max(each[0] for each in data), min(each[-1] for each in data)
    return (
        "stability is by Nyquist's criterion on the data, and goals are on their interpolation; "
        f"this holds only as far as the data go, from the frequency {low:.4g} to {high:.4g}"
    )


def _goals(found: Signoff) -> Iterator[Table]:
    objective = () if name_of(found.problem.objective) else found.verdict.reached
    rows = [_goal(each, "met" if each.met else "NOT met") for each in found.verdict.margins]
    rows += [_goal(each, "objective") for each in objective]
    if rows:
        yield Table("Goals", ("", "reached", "limit", "slack", "goal"), rows)


def _goal(margin: Margin, word: str) -> tuple[str, ...]:
    goal, slack = margin.requirement, max(margin.slack, 0) if margin.met else margin.slack
    limit = f"{'≥' if goal.at_least else '≤'} {goal.level:.4g}"
    left = f"{slack:.2%}" if math.isfinite(slack) else ""
    return word, f"{margin.value:.6g}", limit, left, str(goal)


def _loop_margins(found: Signoff) -> Iterator[Table]:
    loops = found.loops
    shown = sorted(loops, key=lambda each: each.disk) if len(loops) > _MOST_ROWS else loops
    header = "input", "gain", "phase", "at frequency", "delay", "disk", "stable gain factors"
    caption = f"Margins of each loop, with the others closed{_cut(loops, _MOST_ROWS)}"
    yield Table(caption, header, [*map(_loop, shown[:_MOST_ROWS])])
    if len(loops) > 1:
        gain, phase = covered_by_disk(found.disk)
        least = "at least " * (len(loops) > MOST_SCALED)
        text = f"{least}{found.disk:.3g}, which covers ±{gain:.3g} dB or ±{phase:.3g}°"
        yield Table("Margin for all loops at once", (), [("disk", text)])


def _loop(loop: LoopMargin) -> tuple[str, ...]:
    crossover = "" if math.isnan(loop.crossover) else f"{loop.crossover:.3g}"
    phase = f"{loop.phase_deg:.3g}°" if crossover else "inf"
    margins = f"{loop.gain_db:.3g} dB", phase, crossover, f"{loop.delay:.3g}"
    return loop.name, *margins, f"{loop.disk:.3g}", "{:.3g} to {:.3g}".format(*loop.gain_range)


def _steps(found: Signoff) -> Iterator[Table]:
    steps = found.steps
    shown = sorted(steps, key=lambda each: -each.overshoot) if len(steps) > _MOST_ROWS else steps
    if rows := [(name, f"{over:.1%}", f"{time:.4g}") for name, over, time in shown[:_MOST_ROWS]]:
        header = "measurement", "overshoot", f"settling time to {SETTLED:.0%}"
        yield Table(f"Set-point steps of each tracking loop{_cut(steps, _MOST_ROWS)}", header, rows)


def _modes(found: Signoff) -> Table:
    band = f" up to the frequency {found.band:.3g}" if found.band < math.inf else ""
    caption = f"Modes{band}, least damped first{_cut(found.modes, _MOST_MODES)}"
    box, rows = found.problem.box, []
    for frequency, damping, pole, plant in found.modes[:_MOST_MODES]:
        place = f"{pole.real:.4g}" + f" ± {pole.imag:.4g}j" * bool(pole.imag)
        where = box.text(box.points[plant]) if box else str(plant)
        rows.append((f"{damping:.3g}", f"{frequency:.4g}", place, where))
    columns = 4 if len(found.problem.plants) > 1 else 3
    header = "damping", "frequency", "pole", "plant"
    return Table(caption, header[:columns], [row[:columns] for row in rows])


def _cut(items: Sequence[object], most: int) -> str:
    return f" (the worst {most} of {len(items)})" if len(items) > most else ""
