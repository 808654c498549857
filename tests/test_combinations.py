"""The manual's table of what can be combined says what the code does."""

import re
from functools import cache, partial
from pathlib import Path

import control
import numpy as np
import pytest

import lmisi
from lmisi.goals import Goal

SECTION = (Path(__file__).parents[1] / "docs" / "limits.md").read_text(encoding="utf-8")
LINES = re.findall(r"^\| (.*) \|$", SECTION.split("\n## ")[1], re.M)
HEADER, *ROWS = (line.split(" | ") for line in LINES)
TABLE = {row[0]: dict(zip(HEADER[1:], row[1:], strict=True)) for row in ROWS}
NOW = {"time_limit": 1e-9}  # What is refused, is refused before the search.


def designing(call, *controller, **options):
    return lambda plant, cost: call(plant, None, *controller, cost, **NOW, **options)


CALLS = {
    "`design_static`": designing(lmisi.design_static),
    "`design_dynamic`": designing(lmisi.design_dynamic, order=1),
    "`design_dynamic` with a named `method`": designing(lmisi.design_dynamic, method="si"),
    "`design_dynamic` with `locality`": lambda P, _: lmisi.design_dynamic(P, locality=1, **NOW),
    "`tune`": designing(lmisi.tune, lmisi.Gain() * lmisi.LeadLag()),
    "`tune` with `delays`": designing(lmisi.tune, lmisi.Gain(), delays=0.1),
    "`tradeoff`": designing(lmisi.tradeoff),
    "`static_model`": lambda plant, cost: lmisi.static_model(plant, None, cost),
    "`dynamic_model`": lambda plant, cost: lmisi.dynamic_model(plant, None, cost),
    "`explain`": lambda plant, _: lmisi.explain(plant, [[1]]),
    "`check`, `evaluate`": lambda plant, _: lmisi.check(plant, -0.1),
}
GOALS = {
    "`DecayRate`": [lmisi.DecayRate(0.1)],
    "`Damping`": [lmisi.Damping(0.1)],
    "`PoleRadius`": [lmisi.PoleRadius(9)],
    "`GainBound`": [lmisi.GainBound(9)],
    "`NormBound`, `LoopBound`, `Tracking`": [
        lmisi.NormBound("hinf", 9),
        lmisi.NormBound("h2", 9, z=0, w=1),
        lmisi.LoopBound("S", 9),
        lmisi.Tracking(9),
    ],
    "`DiskMargin`, `MuBound`": [lmisi.DiskMargin(), lmisi.MuBound([1], 9, z=0, w=0)],
    "`Survives`": [lmisi.Survives(inputs=True)],
    "`StepResponse`, `StepBound`": [lmisi.StepResponse(9), lmisi.StepBound(9)],
}


@cache
def plants():
    G, model = control.ss(-1, 1, 1, 0), lmisi.Plant.from_lqr(-1, 1, 1, 1)
    model = model.replace(B1=[[1, 1]], D11=0, D21=0)
    return {
        "a model": model,
        "dead time": lmisi.Plant.from_loop(G, 0.5),
        "measured": lmisi.Plant.from_loop(control.frd(G, np.geomspace(0.01, 100, 60))),
        "sparse": model.replace(sparse=True),
        "a list": [model, model.replace(A=-2)],
        "a `Family`": lmisi.Family(lambda a: model.replace(A=a), {"a": (-2, -1)}),
    }


def accepted(call):
    try:
        call()
    except lmisi.InputError:
        return "no"
    except lmisi.TimeLimit:
        pass
    return "yes"


def cost(kind):
    """A tracking loop has no finite H2 norm, and descent on a sparse plant needs one."""
    return "hinf" if kind in ("dead time", "measured") else "h2"


def test_the_table_lists_every_goal():
    assert TABLE.keys() == CALLS.keys() | GOALS.keys()
    exported = (getattr(lmisi, name) for name in lmisi.__all__)
    goals = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, Goal)}
    assert goals == {type(goal) for listed in GOALS.values() for goal in listed}


@pytest.mark.parametrize("row", CALLS)
def test_calls(row):
    found = {k: accepted(partial(CALLS[row], plant, cost(k))) for k, plant in plants().items()}
    assert found == {kind: TABLE[row][kind] for kind in found}


@pytest.mark.parametrize("row", GOALS)
def test_goals(row, monkeypatch):
    def search(*_):
        raise lmisi.TimeLimit

    for module in ("entry", "tuning"):
        monkeypatch.setattr(f"lmisi.design.{module}.solve", search)
    for goal in GOALS[row]:
        found, model = {}, plants()["a model"]
        for kind, plant in plants().items():
            call = designing(lmisi.design_static, require=goal)
            call = designing(lmisi.tune, lmisi.Gain(), require=goal) if kind == "measured" else call
            found[kind] = accepted(partial(call, plant, cost(kind)))
        found["dynamic K"] = accepted(partial(lmisi.design_dynamic, model, require=goal))
        assert found == TABLE[row]
