"""Small plants from other tools' bug reports, where that data lies beside the checkout."""

import json

import control
import pytest

import lmisi
from tests import oracle
from tests.plants import DATA, shared

FILE = DATA / "hard_cases.json"
CASES = json.loads(FILE.read_text()) if FILE.exists() else [{"id": "absent"}]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_hard_case(case):
    shared(FILE.name)
    matrices, dt, objective = dict(case["matrices"]), case["dt"], case["objective"]
    if case["kind"] == "norm":
        found = lmisi.norm(control.ss(*(matrices[name] for name in "ABCD"), dt), objective)
    else:
        S = matrices.pop("S", None)
        plant = lmisi.Plant(**matrices, dt=dt)
        design = getattr(lmisi, f"design_{case['kind']}")
        if case["expect"] == "infeasible":
            with pytest.raises(lmisi.Infeasible):
                design(plant, S, objective)
            return
        found = oracle.cost(plant, design(plant, S, objective).K, objective)
    assert found == pytest.approx(float(case["expect"]), rel=case["rtol"], abs=case.get("atol", 0))
