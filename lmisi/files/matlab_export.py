"""A design as a MAT file."""

import io
from typing import Any

import numpy as np
import scipy.io

from lmisi.design.result import Design, record_of
from lmisi.files.summary import figures
from lmisi.files.timebase import UNSPECIFIED
from lmisi.linalg.system import System
from lmisi.systems.plant import MATRICES, Plant

CONVENTION = (
    "u = K*y, with a plus sign, as lft(P, K) closes it. "
    "For the sign of lqr, place and feedback, u = -K*y, use -K."
)


def export(design: Design) -> bytes:
    """Return the file, in which what a design lacks is left out."""
    record = record_of(design)
    problem, K = record.problem, record.candidate.K
    plant = problem.plant
    variables = (
        {f"{part}k": getattr(K, part) for part in "ABCD"} if isinstance(K, System) else {"K": K}
    )
    variables |= {"convention": CONVENTION, "objective": design.objective, "method": design.method}
    variables |= {"Ts": float(UNSPECIFIED if plant.dt is True else plant.dt)}
    variables |= {name: float(x) for name, x in figures(design).items() if x is not None}
    variables |= {"lyapunov": design.lyapunov, "delays": problem.delays}
    for name, pattern in {"S": design.S, "T_pattern": design.T, "R_pattern": design.R}.items():
        # R may have rows of ones, which a large sparse design never spells out.
        if pattern is not None and not (plant.sparse and name == "R_pattern"):
            variables[name] = (pattern.tocsr() if plant.sparse else np.asarray(pattern)).astype(
                float
            )
    for side, names in plant.names._asdict().items():
        variables[f"{side}_names"] = np.array(names, dtype=object)
    if len(problem.plants) == 1:
        variables |= _matrices(plant)
    else:
        variables |= {f"plant{k}": _matrices(each) for k, each in enumerate(problem.plants, 1)}
    stream = io.BytesIO()
    present = {name: value for name, value in variables.items() if value is not None}
    scipy.io.savemat(stream, present, do_compression=True, oned_as="column")
    return stream.getvalue()


def _matrices(plant: Plant) -> dict[str, Any]:
    return {part: getattr(plant, part) for part in MATRICES}
