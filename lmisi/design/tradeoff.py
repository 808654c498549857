"""Which links are worth having: the front of cost against links, and a ranking of missing ones."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_count
from lmisi.budget import Budget
from lmisi.design.entry import solve
from lmisi.design.network import Network, as_network
from lmisi.design.progress import timed
from lmisi.design.result import Design, record_of
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.numerics import guarded
from lmisi.patterns import Pattern
from lmisi.problems.posing import pose
from lmisi.problems.problem import Problem
from lmisi.search.descent import Tuner
from lmisi.search.options import Options
from lmisi.search.outcome import result
from lmisi.search.runner import run
from lmisi.search.stage import Proposals, Stage, State
from lmisi.systems.family import refuse_family
from lmisi.systems.plant import Plant
from lmisi.tuning.descent import Descent
from lmisi.tuning.links import LinkModel

# The share of the links that goes or comes between two points of the front.
_STRIDE = 0.12
_MOST_ENTRIES = 20_000
_MOST_REFUSALS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Front(Sequence[Design]):
    """Designs from few links to many, each cheaper in cost than the one before.

    `links` counts the links of each design, and `prices` sums their prices where any were given.
    """

    _designs: tuple[Design, ...]
    links: tuple[int, ...]
    prices: tuple[float, ...] | None

    def __getitem__(self, index: Any) -> Any:
        return self._designs[index]

    def __len__(self) -> int:
        return len(self._designs)

    def plot(self, ax: Any = None) -> Any:
        """Draw the cost against the links, or against their price."""
        from lmisi.plots.designs import draw_front

        return draw_front([record_of(design) for design in self], self.links, self.prices, ax)

    def __repr__(self) -> str:
        lines = [f"{'links':>7}{'price' if self.prices else '':>12}{'cost':>14}{'excess':>10}"]
        for i, design in enumerate(self):
            price = f"{self.prices[i]:.6g}" if self.prices else ""
            excess = design.cost / self[-1].cost - 1 if self[-1].cost else math.nan
            lines.append(f"{self.links[i]:>7}{price:>12}{design.cost:>14.6g}{excess:>10.2%}")
        return "\n".join(lines)


@dataclass(frozen=True)
class LinkGain:
    """A missing link, the verified `cost` with it added, and the share of the cost that it saves.

    `link` is (input, measurement), or the pair of their nodes.
    """

    link: tuple[Any, Any]
    cost: float
    gain: float


def tradeoff(
    plant: Plant | list[Plant],
    S: Any = None,
    objective: Any = "h2",
    *,
    nodes: Any = None,
    prices: Any = None,
    require: Any = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Front:
    """Return the front of cost against the number of links within S, for static gains.

    nodes:   a pair of lists, giving the node of each input and of each measurement. A link is
             then all the gains from one node to another.
    prices:  the price of each link: m×p, or nodes × nodes. A link of price 0 is always kept.

    When time runs out the front is returned as far as it has got, from its dense end.
    """
    with timed(time_limit, progress) as budget:
        problem = pose(plant, S, objective, require)
        _check(problem)
        network, options = as_network(problem, nodes, prices), Options(seed=as_count("seed", seed))
        best = solve(problem, options, budget.share(0.5))
        with guarded(problem.plant.n):
            walk = _Walk(problem, network, options, budget)
            designs = [best, *walk.thinner(best)]
            designs += walk.thicker(designs[-1], designs)
    front: list[Design] = []
    for design in sorted(designs, key=lambda each: (network.price(each.S), each.cost)):
        if not front or design.cost < front[-1].cost:
            front.append(design)
    links = tuple(len(network.links(design.S)) for design in front)
    totals = None if prices is None else tuple(network.price(design.S) for design in front)
    return Front(tuple(front), links, totals)


def rank_links(
    design: Design,
    count: int = 10,
    *,
    nodes: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> list[LinkGain]:
    """Return the `count` links outside a static design's S that would each gain most, best first.

    All are screened by a model of the cost. Twice as many as asked for are then added, one at a
    time, and the gain is refined and verified. `nodes` is as in `tradeoff`.
    """
    if not isinstance(design, Design) or record_of(design).problem.structure.dynamic:
        raise InputError("design must be a static Design")
    problem, count = record_of(design).problem, as_count("count", count, least=1)
    _check(problem)
    everything = problem.restructured(S=Pattern(np.ones(problem.S.shape, bool)))
    network, ranked = as_network(everything, nodes, None), []
    with timed(time_limit, progress) as budget, guarded(problem.plant.n):
        walk, S = _Walk(everything, network, Options(), budget), np.asarray(problem.S, dtype=bool)
        # What descent alone would gain must not be credited to the links.
        base = walk.tuned(S, design.K) or design
        for link in walk.promising(base)[: 2 * count]:
            if better := walk.tuned(S | (network.groups == link), base.K):
                gain = 1 - better.cost / base.cost if base.cost else 0.0
                ranked.append(LinkGain(network.ends(link), better.cost, gain))
        if not ranked and not S.all():
            budget.check()
    return sorted(ranked, key=lambda each: each.cost)[:count]


def _check(problem: Problem) -> None:
    refuse_family(problem.family)
    if problem.only_stability:
        raise InputError('objective must be "h2", "hinf" or a goal, to weigh links against a cost')
    if problem.plant.sparse:
        raise InputError("plant has sparse=True, but weighing links needs dense matrices")
    if problem.S.nnz > _MOST_ENTRIES:
        raise InputError(f"S has {problem.S.nnz} links, past the limit of {_MOST_ENTRIES} to weigh")


class _Walk:
    """Greedy moves between the patterns within a problem's S."""

    def __init__(
        self, problem: Problem, network: Network, options: Options, budget: Budget
    ) -> None:
        self._problem, self._network = problem, network
        self._options, self._budget = options, budget
        self._allowed = np.asarray(problem.S, dtype=bool)

    def tuned(self, S: Array, K: Array) -> Design | None:
        """Return the design on S that descent reaches from K."""

        def refine(state: State, budget: Budget) -> Proposals[None]:
            origin = "a neighbouring pattern"
            yield from Tuner(state, budget).refine(origin, System.gain(K), brief=True)

        problem, plan = self._problem.restructured(S=Pattern(S)), (Stage("refinement", refine),)
        try:
            state = run(problem, self._options, self._budget, plan)
        except InputError:  # no gain on this pattern has a finite H2 cost
            return None
        return Design(record) if state.found and (record := result(state)) else None

    def _model(self, design: Design) -> LinkModel:
        descent = Descent(record_of(design).problem, self._options.seed)
        return LinkModel(descent, design.K, np.asarray(design.S, dtype=bool), self._network.groups)

    def thinner(self, design: Design) -> Iterator[Design]:
        """Drop links for as long as a controller can be found."""
        prices, refusals, most = self._network.prices.copy(), 0, math.inf
        while refusals < _MOST_REFUSALS and not self._budget.expired:
            live = np.count_nonzero(prices[self._network.links(design.S)])
            stride = int(max(1, min(_STRIDE * live, most)))
            moves = zip(range(stride), self._model(design).removals(prices), strict=False)
            move = None
            for _, move in moves:  # noqa: B007
                if self._budget.expired:
                    return
            if move is None:
                return
            if thinner := self.tuned(*move):
                design, most = thinner, 2 * most
                yield design
            elif stride > 1:
                most = stride // 2
            else:
                prices[self._network.links(np.asarray(design.S) & ~move[0])] = 0
                refusals += 1

    def promising(self, design: Design) -> Array:
        """Return the missing links, by falling estimated gain for their price."""
        missing = self._allowed & ~np.asarray(design.S, dtype=bool)
        links = self._network.links(missing)
        gains = self._model(design).gains(missing)[links]
        return np.asarray(links[np.argsort(-gains / self._network.prices[links], kind="stable")])

    def thicker(self, design: Design, known: list[Design]) -> list[Design]:
        """Add links back, always from the best design so far: it mends greedy mistakes."""
        network, found, losses = self._network, [], 0
        while losses < 2 * _MOST_REFUSALS and not self._budget.expired:
            stride = max(1, int(_STRIDE * len(network.links(design.S)) / 2))
            added = np.isin(network.groups, self.promising(design)[:stride]) & self._allowed
            grown = self.tuned(np.asarray(design.S) | added, design.K) if added.any() else None
            if grown is None:
                break
            found.append(grown)
            rivals = (each for each in known if network.price(each.S) <= network.price(grown.S))
            design = min(grown, *rivals, key=lambda each: each.cost)
            losses += design is not grown or design.cost < known[0].cost * (1 + 1e-5)
            if design is not grown:
                ahead = (each for each in known if network.price(each.S) >= network.price(grown.S))
                design = min(ahead, key=lambda each: network.price(each.S))
        return found
