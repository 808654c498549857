"""A design as a MAT file."""

import io
from typing import Any

import numpy as np
import scipy.io

from lmisi.files.timebase import UNSPECIFIED
from lmisi.goals.sampled import MEANING
from lmisi.systems.plant import MATRICES, Plant, measurement, stored_like
from lmisi.verify.record import Record

CONVENTION = (
    "u = K*y, with a plus sign, as lft(P, K) closes it. "
    "For the sign of lqr, place and feedback, u = -K*y, use -K."
)


def export(record: Record) -> bytes:
    """Return the file, in which what a design lacks is left out."""
    problem, K = record.problem, record.candidate.K
    plant = problem.plant
    variables: dict[str, Any] = {"K": K.D}
    if problem.structure.dynamic:
        variables = {f"{part}k": getattr(K, part) for part in "ABCD"}
    variables |= {"convention": CONVENTION, "objective": record.objective_text}
    variables |= {
        "method": record.method,
        "missed": "; ".join(map(str, record.verdict.missed)) or None,
    }
    if problem.sampled:
        variables |= {"sampled": 1.0, "cost_convention": MEANING}
    variables |= {"Ts": float(UNSPECIFIED if plant.dt is True else plant.dt)}
    variables |= {name: float(x) for name, x in record.figures().items() if x is not None}
    # Without a convex step, a sparse design's Lyapunov matrix could take minutes to find.
    lyapunov = record.lyapunov if record.candidate.restriction else record.candidate.lyapunov
    variables |= {"lyapunov": lyapunov, "delays": problem.delays}
    for name, pattern in zip(("S", "T_pattern", "R_pattern"), record.patterns, strict=True):
        # R may have rows of ones, which a large sparse design never spells out.
        if pattern is not None and not (plant.sparse and name == "R_pattern"):
            variables[name] = stored_like(plant, pattern.tocsr().astype(float))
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
    if measurement(plant):  # Its matrices are only a rough fit.
        return {}
    parts = {part: getattr(plant, part) for part in (*MATRICES, "E")}
    parts["notes"] = " ".join(plant.notes) or None
    return {name: value for name, value in parts.items() if value is not None}
