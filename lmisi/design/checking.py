"""The entry point that checks anyone's controller, and the report that it returns."""

from dataclasses import dataclass, replace
from typing import Any

from lmisi.design.result import Design, record_of
from lmisi.design.signoff_tables import tables
from lmisi.errors import InputError
from lmisi.goals import Margin
from lmisi.goals.objectives import as_goals
from lmisi.goals.survival import warn_of_unused_links
from lmisi.printing import as_html, as_text
from lmisi.problems.controller import as_controller
from lmisi.systems.names import group_members
from lmisi.verify.evaluation import bare_problem
from lmisi.verify.loop_margins import LoopMargin
from lmisi.verify.signoff import Mode, Signoff, sign_off


class Loops(tuple[LoopMargin, ...]):
    """The margins at each input, by its index or its name."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            names = [each.name for each in self]
            if len(found := group_members(key, names)) != 1 or found[0] not in names:
                raise KeyError(f"no one input is named {key!r}; the inputs are {', '.join(names)}")
            key = names.index(found[0])
        return super().__getitem__(key)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `check` found. It is immutable and pickles, and prints as a few tables."""

    _signoff: Signoff

    @property
    def ok(self) -> bool:
        """Whether the loop is stable on every plant, and meets every requirement."""
        return self.stable and self._signoff.verdict.met

    @property
    def stable(self) -> bool:
        """Whether the loop is internally stable on every plant."""
        return bool(self._signoff.closed)

    @property
    def margins(self) -> tuple[Margin, ...]:
        """For each `requirement`, the `value` reached and the relative `slack` that is left."""
        return self._signoff.verdict.margins

    @property
    def failures(self) -> tuple[Margin, ...]:
        """The margin under each failure of a Survives. Its `detail` says what was lost."""
        return self._signoff.failures

    @property
    def loops(self) -> Loops:
        """For each input, with the other loops closed: `gain_db`, `phase_deg`, `delay`, `disk`."""
        return Loops(self._signoff.loops)

    @property
    def disk(self) -> float:
        """The balanced disk margin α for independent changes at all the inputs at once."""
        return self._signoff.disk

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The `frequency` and `damping` of each closed-loop mode, the least damped first."""
        return self._signoff.modes

    @property
    def worst_case(self) -> dict[str, float] | None:
        """For a Family: the parameters at which a search found the controller to do worst."""
        box = self._signoff.problem.box
        return dict(zip(box.names, box.points[box.worst], strict=True)) if box else None

    def plot(
        self,
        kind: str | None = None,
        *,
        ax: Any = None,
        w: Any = None,
        z: Any = None,
        loop: Any = None,
    ) -> Any:
        """Draw the step response, the poles and each goal, or one `kind`. See docs/signoff.md."""
        from lmisi.plots.signoff import draw

        return draw(self._signoff, kind, ax, w, z, loop)

    def __repr__(self) -> str:
        return as_text(tables(self._signoff))

    def _repr_html_(self) -> str:
        return as_html(tables(self._signoff))

    def __reduce__(self) -> tuple[Any, ...]:
        return Report, (replace(self._signoff),)


def check(plant: Any, K: Any = None, *, require: Any = None) -> Report:
    """Sign off anyone's controller, closed as u = K y: its goals, loop margins and modes.

    plant:    a Plant, a list of them or a Family. A Design alone brings its own plants, controller
              and requirements.
    K:        a gain, a python-control or SciPy system, a Design, or blocks with numbers: one, or a
              dict like `design.tuned`. Signals that both K and the plant name are matched by name.
    require:  goals that must hold, beside those of a Design that is given alone.

    An unstable loop is a finding and no error: `ok` is then False, and every margin is 0.

    >>> from lmisi import Plant
    >>> report = check(Plant.from_lqr(1, 1, Q=1, R=1), [[-2]])
    >>> report.ok, round(report.loops[0].gain_db, 2), round(report.loops[0].phase_deg, 2)
    (True, 6.02, 60.0)
    """
    if isinstance(plant, Design):
        if K is not None:
            raise InputError("give either a Design alone, or a plant and K")
        problem, controller = record_of(plant).problem, record_of(plant).candidate.K
    elif K is None:
        raise InputError("K is missing: give a plant and a controller, or a Design alone")
    else:
        problem = bare_problem(plant)
        controller = as_controller("K", K, *problem.plants)
    added = as_goals("require", require, problem.plants, dynamic=controller.order > 0)
    warn_of_unused_links(added, controller)
    found = sign_off(replace(problem, requirements=(*problem.requirements, *added)), controller)
    found.verdict  # noqa: B018  (what cannot be measured must fail here, and not in a print)
    return Report(found)
