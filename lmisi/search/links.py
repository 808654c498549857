"""Greedy walks between the patterns within a problem's S, from many links down and from few up."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any, cast

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.errors import InputError, SolverFailure, TimeLimit
from lmisi.linalg.shifts import Diverged
from lmisi.linalg.system import System
from lmisi.loops.closing import dense_system
from lmisi.patterns.pattern import Pattern, links
from lmisi.problems.links import Network
from lmisi.problems.problem import Problem
from lmisi.search import blocks, sparse
from lmisi.search.descent import Tuner
from lmisi.search.options import Options
from lmisi.search.outcome import result, search
from lmisi.search.runner import run
from lmisi.search.stage import Plan, Proposals, Stage, Start, State
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.blocks.table import start_values
from lmisi.tuning.links import LinkModel
from lmisi.verify.record import Record

# The share of the links that goes or comes in one step: where a design takes a moment, and where
# it takes probes. Halving the first changes no front of the benchmark by 0.1%.
_STRIDE, _PROBED_STRIDE = 0.12, 0.5
# A walk down ends after this many links could not be spared.
_MOST_REFUSALS = 4
_ORIGIN = "a neighbouring pattern"


def known_cost(record: Record) -> float:
    """Return the cost, or on a sparse plant its value for the probes that all designs share."""
    return cast(float, record.verdict.rough_cost or record.verdict.cost)


class Walk:
    """`table` holds the user's block for each entry of S, where blocks are tuned.

    Every walk stops at each of the numbers of links in `stops`.
    """

    def __init__(
        self,
        problem: Problem,
        network: Network,
        options: Options,
        budget: Budget,
        table: Mapping[tuple[int, int], Any] | None = None,
        stops: Sequence[int] = (),
    ) -> None:
        self._problem, self._network, self._table = problem, network, table
        self._options, self._budget, self._stops = options, budget, stops
        self._all = network.links(problem.S)
        self._free = self._all[network.prices(self._all) == 0]

    def explore(self, top: Record) -> list[Record]:
        """Return designs for many numbers of links, given the one that has them all."""
        found = [top, *self._down(top)]
        # The walk down may end far from the optima that a walk up leads to, as on the microgrid.
        own = np.union1d(self._network.own(self._all), self._free)
        if 0 < len(own) < len(self._all) and (few := self._afresh(own)):
            return [*found, few, *self._up(few), *self._down(few)]
        return [*found, *self._up(found[-1])]

    def count(self, record: Record) -> int:
        return len(self._network.links(record.problem.S))

    def model(self, record: Record) -> LinkModel:
        return LinkModel(record.problem, record.candidate, self._problem.S, self._network)

    def tuned(self, S: Pattern, near: Record, K: System) -> Record | None:
        """Return the design on S that descent reaches from K, or from the blocks of `near`."""
        problem, options = self._posed(S, near), replace(self._options, persistence=0)

        def start(state: State, budget: Budget) -> Proposals[None]:
            yield Start(_ORIGIN, K)

        def refine(state: State, budget: Budget) -> Proposals[None]:
            yield from Tuner(state, budget).refine(_ORIGIN, dense_system(K), brief=True)

        if near.verdict.cost is None:
            plan: Plan = Stage(_ORIGIN, start), sparse.CLOSE_DESCENT
        else:
            plan = (blocks.GIVEN_VALUES,) if self._table else (Stage(_ORIGIN, refine),)
        with suppress(InputError):  # No controller on this pattern has a finite H2 cost.
            state = run(problem, options, self._budget, (*plan, sparse.SLOW_MODES))
            if self._budget.interrupted:
                raise KeyboardInterrupt
            return result(state) if state.found else None
        return None

    def _posed(self, S: Pattern, near: Record | None) -> Problem:
        if self._table is None:
            return self._problem.restructured(S=S)
        plant, entries = self._problem.plant, zip(*(at.tolist() for at in links(S)), strict=True)
        table = {at: self._table[at] for at in entries if at in self._table}
        fewer = type(cast(Blocks, self._problem.structure))(S, table).resolved(self._problem.plants)
        tuned = dict(near.problem.structure.tuned(plant)) if near else {}
        if kept := {at: tuned[at] for at in table if at in tuned}:
            fewer = replace(
                fewer, values=start_values(kept, fewer.links, len(fewer.ranges), plant.names)
            )
        return replace(self._problem, structure=fewer)

    def _afresh(self, chosen: Array) -> Record | None:
        problem = self._posed(self._network.within(self._problem.S, chosen), None)
        with suppress(InputError):
            record, error = search(problem, self._options, self._budget.share(0.3))
            return None if error else record
        return None

    def _stride(self, record: Record, sign: int) -> int:
        """Return how many links the next step may add or drop."""
        count, share = self.count(record), _STRIDE if record.verdict.cost else _PROBED_STRIDE
        ahead = [sign * (stop - count) for stop in self._stops if sign * (stop - count) > 0]
        if self._stops and not ahead:
            return 0
        return min([max(1, int(share * (count - len(self._free)))), *ahead])

    def _down(self, record: Record) -> Iterator[Record]:
        """Drop links for as long as a controller can be found."""
        kept, most = self._free, math.inf
        with suppress(Diverged, SolverFailure, TimeLimit):
            while len(kept) < len(self._free) + _MOST_REFUSALS and not self._budget.expired:
                model, chosen = self.model(record), self._network.links(record.problem.S)
                stride = int(min(self._stride(record, -1), most, len(chosen) - bool(self._table)))
                if not (moves := list(islice(model.removals(kept), stride))):
                    return
                lost = [move.link for move in moves]
                S = self._network.within(record.problem.S, np.setdiff1d(chosen, lost))
                if thinner := self.tuned(S, record, model.controller(moves)):
                    record, most = thinner, 2 * most
                    yield record
                elif len(moves) > 1:
                    most = len(moves) // 2
                else:
                    kept = np.append(kept, lost)

    def _up(self, record: Record) -> Iterator[Record]:
        """Add the links that gain most for their price, until all are there."""
        with suppress(Diverged, SolverFailure, TimeLimit):
            while (stride := self._stride(record, 1)) and not self._budget.expired:
                new = [move.link for move in islice(self.model(record).additions(), stride)]
                S = record.problem.S | self._network.within(self._problem.S, np.array(new))
                if not new or (thicker := self.tuned(S, record, record.candidate.K)) is None:
                    return
                yield (record := thicker)
