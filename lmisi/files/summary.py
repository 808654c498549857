"""The figures of a design, as a study's rows, the command line and an export give them."""

import contextlib
from typing import Any

from lmisi.design.result import Design, record_of
from lmisi.errors import Error


def figures(design: Design) -> dict[str, Any]:
    """Return the costs and the size. A sparse design has no cost here: it would take dense work."""
    record = record_of(design)
    costs = {"cost": record.verdict.cost, "bound": design.bound, "lower_bound": None, "gap": None}
    if not record.problem.plant.sparse:
        with contextlib.suppress(Error):  # a verified design stands without its lower bound
            costs |= {"lower_bound": design.lower_bound, "gap": design.gap}
    values: dict[str, Any] = {name: x if x is None else float(x) for name, x in costs.items()}
    values["links"] = design.S.nnz
    if record.problem.dynamic:
        values["states"] = record.candidate.K.order
    return values
