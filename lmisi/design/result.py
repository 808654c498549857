"""The verified result that a user gets."""

import os
from functools import cached_property
from html import escape
from typing import Any, NoReturn

import scipy.sparse as sp

from lmisi.arguments import as_choice, as_count, frozen
from lmisi.budget import Budget, Step
from lmisi.design.export import local_parts, node_parts, save, simulate
from lmisi.design.locality import node_controllers
from lmisi.design.report import report
from lmisi.design.sampling import sample
from lmisi.errors import Infeasible
from lmisi.files.designs import load_record
from lmisi.goals import Margin
from lmisi.goals.objectives import name_of
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.numerics import guarded
from lmisi.patterns import Pattern
from lmisi.printing import printable
from lmisi.problems.problem import Candidate
from lmisi.search.options import Options
from lmisi.search.outcome import has_youla_step
from lmisi.search.plans import YOULA_OBJECTS
from lmisi.search.runner import run
from lmisi.structures.locality import Locality
from lmisi.systems.convert import to_control
from lmisi.systems.names import control_labels
from lmisi.systems.plant import Plant, is_exact, rational, require_model
from lmisi.verify.evaluation import evaluate
from lmisi.verify.record import Record
from lmisi.verify.sparse.estimate import Estimate

# The seconds that a report waits for the estimate of the QI superset, which proves nothing.
_PATIENCE = 2.0


class Design:
    """A controller that was verified from the plant and K alone, and how good it is.

    It is immutable and pickles. `print(design)` gives a short report.
    """

    _record: Record
    _dynamic: bool

    def __init__(self, record: Record) -> None:
        for matrix in (record.candidate.K.D, record.candidate.lyapunov):
            if matrix is not None:
                frozen(matrix)
        vars(self).update(_record=record, _dynamic=record.problem.structure.dynamic)

    @property
    def plant(self) -> Plant | tuple[Plant, ...]:
        """The plant, or the plants where there are several."""
        plants = self._record.problem.plants
        return plants if len(plants) > 1 else plants[0]

    @property
    def S(self) -> Pattern:
        return self._record.problem.S

    @property
    def objective(self) -> Any:
        """The word "h2", "hinf" or "stabilize"; or else the goal, or a tuple of several."""
        goals = self._record.problem.objective
        return name_of(goals) or (goals if len(goals) > 1 else goals[0])

    @property
    def K(self) -> Any:
        """The controller, for u = K y: a matrix, or a control.StateSpace if it is dynamic.

        For a sparse plant a dynamic one has sparse matrices A, B, C and D, and `dt`.
        """
        K, names = self._record.candidate.K, self._record.problem.plant.names
        if not self._dynamic:
            return K.D
        if sp.issparse(K.D):
            A, B, C, D = (sp.csr_array(M, copy=True) for M in (K.A, K.B, K.C, K.D))
            return System(A, B, C, D, K.dt)
        return to_control(K, names.y, names.u)

    @property
    def tuned(self) -> Any:
        """From `tune`: each link's block with its numbers, by (input, measurement); else None."""
        problem = self._record.problem
        return problem.structure.tuned(problem.plant)

    @property
    def cost(self) -> float:
        """The true norm or the largest ratio; for "stabilize", the spectral abscissa or radius."""
        return self._record.cost

    @property
    def bound(self) -> float | None:
        """The verified upper bound on the cost that the convex step gave.

        Where a dynamic design of free order had no need of that step, it is the cost.
        """
        return self._record.verdict.bound

    @property
    def lower_bound(self) -> float | None:
        """No controller that obeys S costs less. None where no bound is proven."""
        return self._record.lower_bound

    @property
    def gap(self) -> float | None:
        """cost / lower_bound − 1: the most that any other controller could gain."""
        return self._record.gap

    @property
    def estimate(self) -> Estimate | None:
        """Sparse H2 designs: `cost` and `gap` from probes, with `cost_error` and `gap_error`."""
        return self._record.estimate

    @cached_property
    def qi_estimate(self) -> float | None:
        """Dynamic: the cost of the nearest QI superset in a finite basis. It is no proof."""
        return self._qi_cost(Budget())

    def _qi_cost(self, budget: Budget) -> float | None:
        problem = self._record.problem
        if not self._dynamic or problem.norm is None or len(problem.plants) > 1:
            return None
        if self.tuned or problem.sampled or self._record.verdict.cost is None:
            return None
        from lmisi.convex.youla.solve import qi_estimate

        with guarded(problem.plant.n):
            return qi_estimate(problem, budget)

    @property
    def convex_is_exact(self) -> bool | None:
        """Dynamic: whether the convex restriction loses nothing, as under QI."""
        return self._convex_step.exact if self._dynamic else None

    @property
    def convergence(self) -> tuple[tuple[int, float], ...]:
        """Dynamic: the convex step's cost against its number of basis terms."""
        own = self._record.candidate.convergence
        return own or (self._youla_step.convergence if self._youla_step else ())

    @cached_property
    def _youla_step(self) -> Candidate | None:
        """The Youla step that "auto" had no need of, for those who ask for its objects."""
        problem, budget = self._record.problem, Budget()
        if self._record.method != "auto" or not has_youla_step(problem):
            return None
        best = run(problem, Options(refine=False), budget, YOULA_OBJECTS).best
        if budget.interrupted:
            raise KeyboardInterrupt
        return best.candidate if best else None

    @property
    def _convex_step(self) -> Candidate:
        """The candidate that holds the convex step's restriction, if there is one."""
        own, problem = self._record.candidate, self._record.problem
        plain = name_of(problem.objective) and is_exact(problem.plant) and not problem.sampled
        return own if own.restriction or not plain else self._youla_step or own

    @cached_property
    def youla(self) -> Any:
        """Dynamic: Q, Y, X, T1, T2, T3 and the coprime `factors` of the convex step."""
        K = self._record.convex_controller or (self._youla_step and self._youla_step.K)
        if not isinstance(K, System):
            return None
        from lmisi.convex.youla.youla import Youla

        return Youla(rational(self._record.problem.plant), K)

    @property
    def T(self) -> Pattern | None:
        """The pattern of Y in the convex step."""
        restriction = self._convex_step.restriction
        return None if restriction is None else restriction.T

    @property
    def R(self) -> Pattern | None:
        """The pattern of X in the convex step."""
        restriction = self._convex_step.restriction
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
    def worst_case(self) -> dict[str, float] | None:
        """For a Family: the parameters at which a search found the controller to do worst."""
        box = self._record.problem.box
        return dict(zip(box.names, box.points[box.worst], strict=True)) if box else None

    @property
    def margins(self) -> tuple[Margin, ...]:
        """For each `requirement`, the `value` reached and the relative `slack` that is left."""
        return self._record.verdict.margins

    @property
    def lyapunov(self) -> Any:
        """Static: a matrix P for which xᵀPx decreases under K, on every plant."""
        return self._record.lyapunov

    def closed_loop(self, index: int | None = None) -> Any:
        """Return the control.StateSpace from w to z: of plant `index`, or of the costliest."""
        plants, K = self._record.problem.plants, self._record.candidate.K
        require_model("closed_loop", *plants)
        if index is not None:
            plant = plants[as_count("index", index, most=len(plants) - 1)]
        elif len(plants) > 1:
            plant = max(plants, key=lambda each: evaluate(each, K, self.objective))
        else:
            plant = plants[0]
        return to_control(closed_loop(plant, K), plant.names.w, plant.names.z)

    def local_controllers(self, by: str = "input") -> Any:
        """Return a list with a control.StateSpace for each input, fed by the measurements that it
        may read; or with by="node" a dict with one for each node that has inputs.

        With `locality` each system is a node, and `control.interconnect` joins their messages.
        """
        problem, by_input = self._record.problem, as_choice("by", by, ("input", "node")) == "input"
        if isinstance(problem.structure, Locality):
            nodes = node_controllers(problem, self._record.candidate.K)
            return list(nodes.values()) if by_input else nodes
        names = problem.plant.names
        y, u = control_labels(names.y), control_labels(names.u)
        parts = dict(enumerate(local_parts(self._record))) if by_input else node_parts(self._record)
        systems = {
            key: to_control(system, [y[j] for j in reads], [u[i] for i in inputs])
            for key, (inputs, reads, system) in parts.items()
        }
        return list(systems.values()) if by_input else systems

    def sample(self, dt: float, method: str = "tustin", *, retune: bool = False) -> "Design":
        """Return the digital controller, by "tustin" or "zoh", verified on `plant.sample(dt)`.

        The cost and every goal keep their continuous-time meaning. If sampling loses stability or
        a requirement, this raises Infeasible, which names a step that works. With `retune`, the
        controller is tuned again on the sampled plant, so that a requirement that binds is kept.
        """
        found, fault = sample(self._record, dt, method, retune)
        if found is not None and fault is None:
            return Design(found)
        error = Infeasible(fault or "")
        error.best = found and Design(found)
        raise error

    def simulate(self, time: Any, w: Any, *, limits: Any = None, rate_limits: Any = None) -> Any:
        """Return the control.TimeResponseData of z, y and u, with the anti-windup of the C code.

        time:         a final time, or increasing times. The loop starts at rest.
        w:            a dict from names to a step's size, or to a value at each time.
        limits:       one (low, high) for all inputs, or a dict by name.
        rate_limits:  the same for their slopes.
        """
        return simulate(self._record, time, w, limits, rate_limits)

    def plot(
        self,
        kind: str | None = None,
        *,
        ax: Any = None,
        w: Any = None,
        z: Any = None,
        loop: Any = None,
    ) -> Any:
        """Draw the design, and return matplotlib's objects. See docs/signoff.md."""
        from lmisi.plots.designs import draw

        return draw(self._record, kind, ax, w, z, loop)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file for `load_design`, or export to .mat, .json, .c or .csv."""
        save(self._record, path)

    def __str__(self) -> str:
        clock, record = Budget(self._record.allowance), self._record.in_time
        if "qi_estimate" not in vars(self) and not record.candidate.exact:
            estimate = self._qi_cost(budget := Budget(min(_PATIENCE, clock.remaining)))
            if not budget.expired:
                vars(self)["qi_estimate"] = estimate
        return printable(report(record, vars(self).get("qi_estimate")))

    def __repr__(self) -> str:
        record = self._record
        figures = {"cost": record.verdict.cost, "bound": record.verdict.bound}
        known = "".join(f", {name} {x:.6g}" for name, x in figures.items() if x is not None)
        kind = "dynamic" if self._dynamic else "static"
        return printable(f"<Design: {kind}, {record.objective_text}{known}>")

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f"<div><pre>{escape(str(self))}</pre>{self.S._repr_html_()}</div>"

    def __reduce__(self) -> tuple[Any, ...]:
        known = {name: value for name, value in vars(self).items() if name != "youla"}
        return Design, (known.pop("_record"),), known

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError("a Design is immutable")

    __delattr__ = __setattr__


def record_of(design: Design) -> Record:
    """Return the data behind a design, for the package's own use."""
    return design._record


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a design that `Design.save` wrote to a .npz file.

    The controller is verified again, and its cost is computed, not read.
    """
    return Design(load_record(path))
