"""The verified result that a user gets."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from lmisi.arguments import as_count, dense, frozen
from lmisi.budget import Budget, Step, logger
from lmisi.design.outlets import outlet
from lmisi.design.report import report
from lmisi.errors import Infeasible
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.numerics import guarded
from lmisi.patterns import Pattern
from lmisi.problems.problem import Candidate, Problem
from lmisi.systems.convert import to_control
from lmisi.systems.plant import Plant
from lmisi.verify import bounds
from lmisi.verify.evaluation import check_order, evaluate
from lmisi.verify.judge import Verdict, judge
from lmisi.verify.margins import Margin

_PATIENCE = 10.0


@dataclass(frozen=True, eq=False)
class Record:
    """All that a Design is made of, as plain data. Everything else is derived from it.

    `candidate` holds the final controller, with the claims of the convex step that still hold
    for it, and every step tried. `verdict` is the judge's word on that candidate.
    `convex_controller` is the controller of a dynamic design's convex step.
    """

    problem: Problem
    candidate: Candidate
    verdict: Verdict
    method: str
    convex_controller: System | None = None


class Design:
    """A controller that was verified from the plant and K alone, and how good it is.

    It is immutable and pickles. `print(design)` gives a short report.
    """

    _record: Record

    def __init__(self, record: Record) -> None:
        for matrix in (record.candidate.K, record.candidate.lyapunov):
            if matrix is not None and not isinstance(matrix, System):
                frozen(matrix)
        vars(self)["_record"] = record

    @property
    def plant(self) -> Plant | tuple[Plant, ...]:
        """The plant, or the plants where there are several."""
        plants = self._record.problem.plants
        return plants if len(plants) > 1 else plants[0]

    @property
    def S(self) -> Pattern:
        return self._record.problem.S

    @property
    def objective(self) -> str:
        return self._record.problem.objective

    @property
    def K(self) -> Any:
        """The controller, for u = K y: a matrix, or a control.StateSpace if it is dynamic."""
        K, names = self._record.candidate.K, self._record.problem.plant.names
        return to_control(K, names.y, names.u) if isinstance(K, System) else K

    @cached_property
    def cost(self) -> float:
        """The closed loop's true norm; for "stabilize", its spectral abscissa or radius."""
        record = self._record
        if record.verdict.cost is not None:
            return record.verdict.cost
        return evaluate(list(record.problem.plants), record.candidate.K, self.objective)

    @property
    def bound(self) -> float | None:
        """The verified upper bound on the cost that the convex step gave."""
        return self._record.verdict.bound

    @cached_property
    def _floor(self) -> bounds.LowerBound | None:
        problem = self._record.problem
        if problem.objective == "stabilize":
            return None
        check_order("the plant", problem.plant.n)
        with guarded(problem.plant.n):
            floor = bounds.lower_bound(problem, Budget())
        if floor is not None and floor.value > self.cost * (1 + 1e-5):
            logger.warning("dropped the lower bound %g: the verified cost is lower", floor.value)
            return None
        return floor

    @property
    def lower_bound(self) -> float | None:
        """No controller that obeys S costs less. None where no bound is proven."""
        return None if self._floor is None else min(float(self._floor.value), self.cost)

    @property
    def gap(self) -> float | None:
        """cost / lower_bound − 1: the most that any other controller could gain."""
        return self.cost / self.lower_bound - 1 if self.lower_bound else None

    @cached_property
    def qi_estimate(self) -> float | None:
        """Dynamic: the cost of the nearest QI superset in a finite basis. It is no proof."""
        return self._qi_cost(Budget())

    def _qi_cost(self, budget: Budget) -> float | None:
        problem = self._record.problem
        if not problem.dynamic or problem.objective == "stabilize" or len(problem.plants) > 1:
            return None
        from lmisi.convex.youla.solve import qi_estimate

        with guarded(problem.plant.n):
            return qi_estimate(problem, budget)

    @property
    def convex_is_exact(self) -> bool | None:
        """Dynamic: whether the convex restriction loses nothing, as under QI."""
        return self._record.candidate.exact if self._record.problem.dynamic else None

    @property
    def convergence(self) -> tuple[tuple[int, float], ...]:
        """Dynamic: the convex step's cost against its number of basis terms."""
        return self._record.candidate.convergence

    @cached_property
    def youla(self) -> Any:
        """Dynamic: Q, Y, X, T1, T2, T3 and the coprime `factors` of the convex step."""
        if self._record.convex_controller is None:
            return None
        from lmisi.convex.youla.youla import Youla

        return Youla(self._record.problem.plant, self._record.convex_controller)

    @property
    def T(self) -> Pattern | None:
        """The pattern of Y in the convex step."""
        restriction = self._record.candidate.restriction
        return None if restriction is None else restriction.T

    @property
    def R(self) -> Pattern | None:
        """The pattern of X in the convex step."""
        restriction = self._record.candidate.restriction
        return None if restriction is None else restriction.R

    @property
    def method(self) -> str:
        """The method that was asked for."""
        return self._record.method

    @property
    def start(self) -> str:
        """Where the winning controller came from, before any descent."""
        return self._record.candidate.origin

    @property
    def steps(self) -> tuple[Step, ...]:
        """What was tried, each with its `name`, `outcome`, `seconds` and `cost`."""
        return self._record.candidate.steps

    @property
    def margins(self) -> tuple[Margin, ...]:
        """For each `requirement`, the `value` reached and the relative `slack` that is left."""
        return self._record.verdict.margins

    @property
    def lyapunov(self) -> Any:
        """Static: a matrix P for which xᵀPx decreases under K, on every plant."""
        return self._record.candidate.lyapunov

    def closed_loop(self, index: int | None = None) -> Any:
        """Return the control.StateSpace from w to z: of plant `index`, or of the costliest."""
        plants, K = self._record.problem.plants, self._record.candidate.K
        if index is not None:
            plant = plants[as_count("index", index, most=len(plants) - 1)]
        elif len(plants) > 1:
            plant = max(plants, key=lambda each: evaluate(each, K, self.objective))
        else:
            plant = plants[0]
        return to_control(closed_loop(plant, K), plant.names.w, plant.names.z)

    def local_controllers(self) -> list[Any]:
        """Return one control.StateSpace per input, fed by the measurements that it may read."""
        problem, K = self._record.problem, self._record.candidate.K
        names, S = problem.plant.names, problem.S.tocsr()
        reads = [np.sort(row) for row in np.split(S.indices, S.indptr[1:-1])]
        if isinstance(K, System):
            parts = _verified_split(problem, K)
        else:
            dt = problem.plant.dt
            parts = [System.gain(dense(K[[i]])[:, row], dt) for i, row in enumerate(reads)]
        return [
            to_control(part, [names.y[j] for j in row], [name])
            for part, row, name in zip(parts, reads, names.u, strict=True)
        ]

    def plot(self, *args: Any, **options: Any) -> Any:
        """Draw the design, and return matplotlib's objects. See docs/plots.md."""
        return outlet("plot")(self, *args, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design to a .npz file for `load_design`, or export it to a .mat file."""
        outlet("save")(self, path)

    def __str__(self) -> str:
        record = self._record
        floor = None if record.problem.plant.sparse else self._floor
        if "qi_estimate" not in vars(self) and not record.candidate.exact:
            # A report must not hang on a figure that proves nothing.
            estimate = self._qi_cost(budget := Budget(_PATIENCE))
            if not budget.expired:
                vars(self)["qi_estimate"] = estimate
        estimate = vars(self).get("qi_estimate")
        return report(
            record.problem, record.candidate, record.verdict, self.method, floor, estimate
        )

    def __repr__(self) -> str:
        record = self._record
        figures = {"cost": record.verdict.cost, "bound": self.bound}
        known = "".join(f", {name} {x:.6g}" for name, x in figures.items() if x is not None)
        kind = "dynamic" if record.problem.dynamic else "static"
        return f"<Design: {kind}, {self.objective}{known}>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return str(outlet("html")(self))

    def __reduce__(self) -> tuple[Any, ...]:
        known = {name: value for name, value in vars(self).items() if name != "youla"}
        return Design, (known.pop("_record"),), known

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError("a Design is immutable")

    __delattr__ = __setattr__


def _verified_split(problem: Problem, K: System) -> list[System]:
    from lmisi.convex.youla.local import joined, split

    # Each split checks the loop of its plant. Its copies of poles are hidden from that loop's
    # response, but not from a requirement on the poles.
    parts, *_ = [split(plant, K, problem.S) for plant in problem.plants]
    if problem.requirements:
        with guarded(problem.plant.n):
            verdict = judge(problem, Candidate(joined(parts, problem.S), "local controllers"))
        if not verdict.met:
            missed = "; ".join(str(margin) for margin in verdict.margins if not margin.met)
            raise Infeasible(
                f"this controller cannot be split: with separate copies of its poles it misses "
                f"{missed}. Run it as one system, or design with order="
            )
    return parts


def record_of(design: Design) -> Record:
    """Return the data behind a design, for the layers that store and draw it."""
    return design._record
