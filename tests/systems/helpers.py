import json

import numpy as np

from lmisi.arguments import dense
from tests.plants import shared


def response(plant, s):
    """The transfer matrix from [w; u] to [z; y], from the plant's matrices."""
    A, B1, B2, C1, C2 = map(dense, (plant.A, plant.B1, plant.B2, plant.C1, plant.C2))
    D = np.block([[dense(plant.D11), dense(plant.D12)], [dense(plant.D21), dense(plant.D22)]])
    E = np.eye(plant.n) if plant.E is None else dense(plant.E)
    return np.vstack([C1, C2]) @ np.linalg.solve(s * E - A, np.hstack([B1, B2])) + D


def loop_case(name):
    cases = json.loads(shared("loop_cases.json").read_text(encoding="utf-8"))
    return next(case for case in cases if case["id"] == name)
