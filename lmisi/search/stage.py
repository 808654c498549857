"""What a stage of the search reads, and what it may yield.

A stage is a generator. It reads the `State`, and yields proposals to the runner, which alone judges
and records them. A stage that does not apply to a problem returns without yielding.

    it yields      the runner                                        and sends back
    Candidate      judges it                                         Judged, or None if rejected
    Attempt        makes the candidate, and records any failure      the same
    Subsearch      searches a related problem                        the State of that search
    Start          keeps a controller for later stages to start from
    Choice         makes a judged controller the result
    Step           shows it in `design.steps`, as for a skipped step
    Solved         takes it that nothing better can be found
"""

from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lmisi.budget import Budget, Step
from lmisi.errors import Error
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.problems.problem import Candidate, Problem
from lmisi.search import effort
from lmisi.search.options import Options
from lmisi.structures.dynamic import Dynamic
from lmisi.tuning.descent import Descent, is_sampled
from lmisi.verify.bounds import LowerBound
from lmisi.verify.judge import Verdict
from lmisi.verify.record import proven_bound

_T = TypeVar("_T")

GIVEN = "the given start"
# A stability margin is ample above this fraction of the loop's median frequency.
_AMPLE_MARGIN = 1e-3


class Judged(NamedTuple):
    """A stabilising controller of the right structure. It may still miss a requirement.

    It is `refined` if descent has run to its end on it.
    """

    candidate: Candidate
    verdict: Verdict
    refined: bool = False

    @property
    def cost(self) -> float:
        """The cost, or else what is known of it."""
        known = self.verdict.cost, self.verdict.rough_cost, self.verdict.bound, 0.0
        return next(each for each in known if each is not None)

    def beats(self, other: "Judged | None", by: float = 0.0) -> bool:
        """Whether this is better by the fraction `by`: in its worst miss, or else in cost."""
        if other is None:
            return True
        miss, other_miss = self.verdict.shortfall, other.verdict.shortfall
        if miss or other_miss:
            return miss == 0 or miss < other_miss * (1 - by)
        if self.verdict.cost is None:  # Estimates from probes cannot tell closer costs apart.
            by = max(by, effort.GAP / 10)
        return self.cost < other.cost - by * abs(other.cost)


class Attempt(NamedTuple):
    """A step that may fail. If it refuses the problem it is skipped, unless it is `required`.

    `latest` returns what the step has reached so far, which is judged after Ctrl-C.
    """

    name: str
    make: Callable[[], Candidate]
    required: bool = False
    refined: bool = False
    latest: Callable[[], Candidate | None] = lambda: None


class Start(NamedTuple):
    """A controller to start descent from. It need not obey the structure."""

    origin: str
    K: System
    cost: float = 0.0


class Subsearch(NamedTuple):
    """A search of another problem, by `plan` or else by the plan that suits it."""

    label: str
    problem: Problem
    options: Options
    budget: Budget
    plan: "Plan | None" = None


class Choice(NamedTuple):
    """The controller to return, though another may cost a little less."""

    chosen: Judged


class Solved:
    """The claim that no other stage can do noticeably better than the best controller."""


Proposal = Candidate | Attempt | Subsearch | Start | Choice | Step | Solved
Proposals = Generator[Proposal, Any, _T]
Entry = Judged | Start | Choice | Step | Solved | Error


class Stage(NamedTuple):
    """One way to make candidates, within a `share` of the time that is left.

    It is left out once the search is done or out of time, unless it runs `always`.
    """

    name: str
    run: Callable[["State", Budget], Proposals[object]]
    share: float = 1.0
    always: bool = False


Plan = tuple[Stage, ...]


@dataclass(frozen=True, eq=False)
class State:
    """A read-only view of a search. All of it follows from the `log`, which the runner extends."""

    problem: Problem
    options: Options
    budget: Budget
    log: Sequence[Entry]

    def entries(self, kind: type[_T]) -> list[_T]:
        """Return the log's entries of one kind, such as Judged, Start, Step or Error."""
        return [each for each in self.log if isinstance(each, kind)]

    @property
    def best(self) -> Judged | None:
        best = None
        for each in self.log:
            if isinstance(each, Choice):
                best = each.chosen
            elif isinstance(each, Judged) and each.beats(best):
                best = each
        return best

    @property
    def origin(self) -> str:
        """The first start that reached the best controller's optimum."""
        if (best := self.best) is None or self.entries(Choice):
            return best.candidate.origin if best else ""
        first = next(each for each in self.entries(Judged) if not best.beats(each, effort.GAP))
        return first.candidate.origin

    @property
    def convex(self) -> Judged | None:
        """The result of a convex step that meets the requirements, and has the lowest bound."""
        held = None
        for each in self.entries(Judged):
            if each.candidate.restriction is not None and each.verdict.met:
                bound, to_beat = each.verdict.bound, (held and held.verdict.bound) or np.inf
                if not held or (bound is not None and bound < to_beat * (1 - effort.SMOOTH_GAP)):
                    held = each
        return held

    @property
    def found(self) -> bool:
        """Whether some controller meets every requirement."""
        return (best := self.best) is not None and best.verdict.met

    @property
    def done(self) -> bool:
        """Whether no controller can be noticeably better than the best."""
        if (best := self.best) is None or not best.verdict.met:
            return False
        if self.entries(Solved):
            return True
        if self.problem.only_stability:
            return self._is_safely_stable(best)
        if all(goal.smooth for goal in self.problem.objective):
            return self.is_within(effort.SMOOTH_GAP)
        if best.refined and not getattr(self.problem.structure, "order", None):
            gap = min(effort.GAP_PER_STATE * self.problem.plant.n, effort.COMPETITIVE)
            if is_sampled(self.problem) and self.is_within(gap):
                return True
        # A dynamic design would give up the rest again, for a lower order.
        is_dynamic = isinstance(self.problem.structure, Dynamic)
        return self.is_within(effort.BACK_OFF if is_dynamic else effort.GAP)

    def is_within(self, gap: float) -> bool:
        """Whether the best controller meets the requirements, this near the lower bound."""
        if (best := self.best) is None or not best.verdict.met or self.problem.only_stability:
            return False
        return best.verdict.cost is not None and best.cost <= self.floor * (1 + gap)

    def _is_safely_stable(self, best: Judged) -> bool:
        """Descent leaves a margin, but a convex step may stabilise a plant barely."""
        met = (each for each in self.entries(Judged) if each.verdict.met)
        if best.verdict.cost is None or any(each.candidate.restriction is None for each in met):
            return True
        plant = self.problem.plant
        poles = np.linalg.eigvals(closed_loop(plant, best.candidate.K).A)
        typical = np.median(np.abs(poles - plant.discrete))
        return bool(plant.discrete - best.cost > _AMPLE_MARGIN * typical)

    @property
    def floor(self) -> float:
        """The value of `lower_bound`, or 0."""
        return self.lower_bound.value if self.lower_bound else 0.0

    @cached_property
    def lower_bound(self) -> LowerBound | None:
        """The centralised lower bound on the cost, if there is time for it."""
        problem = self.problem
        with suppress(Error):
            norm = problem.norm or "hinf"
            if effort.affords_riccati(problem, self.budget, norm):
                return proven_bound(problem, self.budget.share(effort.MINOR_SHARE), tight=False)
        return None

    @cached_property
    def descent(self) -> Descent:
        """The parameters of the problem's structure, which are slow to set up."""
        with self.budget.setting_up():
            return Descent(self.problem, self.options.seed)
