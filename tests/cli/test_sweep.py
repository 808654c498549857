"""The command sweep."""

import sys
from pathlib import Path

import numpy as np
import pytest

from tests import oracle
from tests.plants import chain
from tests.studies.helpers import quick_sweep

STUDY = """
plant = "../chain.npz"
no_pattern = true
method = "si"
store = "results"
workers = 1
[grid]
rho = [1, 4]
"""


def write(text):
    Path("work").mkdir(exist_ok=True)
    Path("work/study.toml").write_text(text, encoding="utf-8-sig")


def test_a_study_of_designs_resumes_and_notices_changes(run):
    write(STUDY)
    status, out, _ = run("sweep work/study.toml --json --out rows.csv --plot rows.svg")
    plant = chain(3)[0]
    expected = [oracle.lqr_cost(plant.replace(D12=root * plant.D12)) for root in (1, 2)]
    assert [row["cost"] for row in out["rows"]] == pytest.approx(expected, rel=1e-5)
    assert (status, out["cost"]) == (0, out["rows"][0]["cost"])
    assert Path("rows.csv").read_text().startswith("rho,status,cost") and Path("rows.svg").exists()
    assert run("sweep work/study.toml --json")[1] == out
    np.savez("chain.npz", A=-1, B=1, Q=1, R=1, dt=0)
    status, _, err = run("sweep work/study.toml")
    assert status == 2 and "another study" in err


def test_a_study_of_the_users_function(run, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    write('function = "model.py:run"\nscale = 10\n[[points]]\nk = 2\n[[points]]\nk = 0')
    Path("work/model.py").write_text(
        "print(1)\ndef run(k, scale):\n    print(k)\n    return {'cost': scale / k}"
    )
    status, out, _ = run("sweep work/study.toml --workers 1 --json")
    assert status == 0
    assert [(row["status"], row["cost"]) for row in out["rows"]] == [("ok", 5), ("error", None)]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[grid]", "[grid", "not valid TOML"),
        ("[grid]", "", "needs either a [grid]"),
        ("method", "methd", "did you mean method?"),
        ('"si"', '"best"', "invalid choice"),
        ("[1, 4]", "[1, -4]", "must be positive"),
        ("[1, 4]", "1", "must be a list"),
        ("true", '"no"', "must be True or False"),
        ("workers = 1", "rho = 1", "sets rho both"),
        ("workers = 1", "workers = 1.5", "whole number"),
        ("chain", "missing", "no such file"),
        ('plant = "../chain.npz"', "", "needs plant"),
    ],
)
def test_slips_are_caught_before_the_study_starts(run, old, new, cause):
    write(STUDY.replace(old, new))
    status, _, err = run("sweep work/study.toml")
    assert status == 2 and "study.toml: " in err and cause in err
    assert not Path("work/results").exists()


def test_a_store_notices_a_change_of_labels_or_of_a_file_that_names_asks_for(run, monkeypatch):
    monkeypatch.setattr("lmisi.cli.studying.sweep", lambda *x, workers, **y: quick_sweep(*x, **y))
    write(STUDY.replace("chain.npz", "tank").replace("[1, 4]", '[1]\nnames = ["R=effort"]'))
    Path("tank").mkdir()
    Path("tank/A.csv").write_text(",p,v\np,0,1\nv,0,0")
    Path("tank/B.csv").write_text("p,0\nv,1")
    np.save("tank/effort.npy", 1)
    assert run("sweep work/study.toml")[0] == 0
    np.save("tank/effort.npy", 2)
    assert "another study" in run("sweep work/study.toml")[2]
    np.save("tank/effort.npy", 1)
    Path("tank/B.csv").write_text("v,0\np,1")
    assert "another study" in run("sweep work/study.toml")[2]
