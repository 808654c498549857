"""A stage of the search, the loop that runs a list of them, and the stages that all lists share."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from lmisi.budget import Budget, Step
from lmisi.errors import SolverFailure
from lmisi.problems.problem import Candidate, Problem
from lmisi.search.history import History, Judged
from lmisi.search.multistart import MultiStart
from lmisi.search.options import Options
from lmisi.verify.judge import judge


class Skip(NamedTuple):
    """A test under which a stage does not run. A `reason` is shown among the design's steps."""

    test: Callable[["Search"], object]
    reason: str | None = None


class Stage(NamedTuple):
    """One way to make candidates. It may take a `share` of the time that is left."""

    name: str
    run: Callable[["Search"], object]
    unless: tuple[Skip, ...] = ()
    share: float = 1.0

    def skipped(self, *skips: Skip) -> "Stage":
        """Return the stage with more tests under which it does not run."""
        return self._replace(unless=(*self.unless, *skips))


class Search(History):
    """A history, with the user's options and what the stages hand on to each other.

    `guides` are the verified controllers that later stages may imitate. `cut_short` says whether
    some stage has used up its share of the time.
    """

    def __init__(self, problem: Problem, options: Options, budget: Budget) -> None:
        super().__init__(problem, budget)
        self.options = options
        self.guides: list[Judged] = []
        self.cut_short = False

    def run(self, stages: Iterable[Stage]) -> None:
        """Run each stage that applies, in turn."""
        for stage in stages:
            if skip := next((skip for skip in stage.unless if skip.test(self)), None):
                self.steps += [Step(stage.name, f"skipped: {skip.reason}", 0)] * bool(skip.reason)
                continue
            whole, self.budget = self.budget, self.budget.share(stage.share)
            try:
                stage.run(self)
            finally:
                self.cut_short |= self.budget.expired
                self.budget = whole

    @property
    def refines(self) -> bool:
        return self.options.refine

    @cached_property
    def tuner(self) -> MultiStart:
        """The multi-start descent over the problem's own structure."""
        return MultiStart(self, self.options.seed)

    @contextmanager
    def branch(
        self, problem: Problem, options: Options, label: str = "", share: float = 1.0
    ) -> Iterator["Search"]:
        """Search a related problem apart. Its best controller is then judged for this one."""
        branch = Search(problem, options, self.budget.share(share))
        try:
            yield branch
        finally:
            prefix = f"{label} / " if label else ""
            self.steps += [replace(step, name=prefix + step.name) for step in branch.steps]
            self.errors += branch.errors
            self.cut_short |= branch.cut_short or branch.budget.expired
            self.refusals += branch.refusals
            self.restarts, self.idle = self.restarts + branch.restarts, self.idle + branch.idle
            if branch.best is not None:
                origin = f"{branch.winner} ({label})" if label else branch.winner
                candidate = Candidate(branch.best.candidate.K, origin)
                with suppress(SolverFailure):
                    self.offer(Judged(candidate, judge(self.problem, candidate)))


def _judge_start(search: Search) -> None:
    """Judge the user's start before anything else, so that no result can be worse."""
    if (K := search.options.start) is not None:
        found = search.attempt(GIVEN, lambda: Candidate(K, GIVEN))
        search.guides += [found] if found else []


def _refine_start(search: Search) -> None:
    if search.options.start is not None:
        search.tuner.explore(GIVEN, search.options.start)


GIVEN = "the given start"
FINISHED = Skip(lambda search: search.finished)
UNREFINED = Skip(lambda search: not search.refines)

JUDGE_START = Stage(GIVEN, _judge_start)
REFINE_START = Stage(GIVEN, _refine_start, (UNREFINED, FINISHED))
RESTARTS = Stage("restarts", lambda s: s.tuner.restart(s.options.persistence), (UNREFINED,))
POLISH = Stage("polish", lambda search: search.tuner.polish(), (UNREFINED,))
