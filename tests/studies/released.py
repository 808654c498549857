"""The studies whose stores in store_v1_objects/ were written by release f37f9a9.

They must not be written again. The release ran `write` on an empty folder.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

import lmisi
from lmisi.cli import main
from tests.studies.helpers import quick_sweep

A = np.array([[0.0, 1.0], [-2.0, 0.5]])
PLANT = lmisi.Plant.from_lqr(A, np.eye(2), 4, 1)
GOALS = (lmisi.DecayRate(0.5), lmisi.Damping(0.1))
STUDY_FILE = 'plant = "plant.json"\nworkers = 1\nstore = "command"\n[grid]\npattern = ["S.csv"]\n'


@dataclass(frozen=True)
class UsersOwn:
    mass: float
    band: tuple | None = None


def values(folder):
    return [
        PLANT,
        lmisi.Plant.from_lqr(A, np.eye(2), 4, 1, dt=0.1, sparse=True),
        lmisi.Plant.from_lqg(A, np.eye(2), [[1, 0]], 1, 1, 1, 0.25, names={"y": ["level"]}),
        [PLANT, PLANT.replace(A=-A)],
        lmisi.load(folder / "plant.json").plant,
        lmisi.patterns.banded(3),
        *GOALS,
        lmisi.PoleRadius(10),
        lmisi.GainBound(3),
        lmisi.NormBound("h2", 5),
        lmisi.NormBound("hinf", 2.5, z=[0, 1], w="w[0]"),
        list(GOALS),
        A,
        sp.csr_array(A),
        {"order": 2, "pole": -1 + 2j},
        UsersOwn(2),
    ]


def run(value):
    """Its global variables are part of what a store remembers."""
    return {"cost": PLANT.n + len(GOALS)}


def studies(folder):
    quick_sweep(run, {"value": values(folder)}, store=folder / "python")
    assert main(["sweep", str(folder / "study.toml")]) == 0


def write(folder):
    (folder / "plant.json").write_text('{"A": [[0, 1], [-2, 0.5]], "B": [[1, 0], [0, 1]]}\n')
    (folder / "S.csv").write_text("1,0\n0,1\n")
    (folder / "study.toml").write_text(STUDY_FILE)
    studies(folder)
