"""Which links are worth having: the front of cost against links, and a ranking of missing ones."""

import math
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import filterfalse, islice, pairwise
from typing import Any

import numpy as np

from lmisi.arguments import as_count
from lmisi.design.entry import solve
from lmisi.design.progress import timed
from lmisi.design.report import extreme_warnings
from lmisi.design.result import Design, record_of
from lmisi.errors import Infeasible, InputError, TimeLimit
from lmisi.numerics import guarded
from lmisi.patterns import Pattern
from lmisi.patterns.pattern import links as entries_of
from lmisi.printing import printable
from lmisi.problems.links import Network, as_network, nearby
from lmisi.problems.posing import as_problem, pose
from lmisi.problems.problem import Problem
from lmisi.problems.sparse import require_probes
from lmisi.search.links import Walk, known_cost
from lmisi.search.options import Options
from lmisi.structures.blocks.element import Block, Element
from lmisi.structures.blocks.link import Link
from lmisi.structures.blocks.parameters import Parameter
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.blocks.table import as_table
from lmisi.structures.dynamic import Dynamic
from lmisi.structures.gain import StaticGain
from lmisi.structures.structure import counted
from lmisi.systems.family import as_plants, refuse_family
from lmisi.systems.nodes import node_text
from lmisi.systems.plant import Plant
from lmisi.verify.record import Record

# Where S has more entries than this, only those nearest to their inputs are weighed: twice as
# many as are asked for, or else this many.
_MOST_ENTRIES = 20_000
_LISTED_LINKS = 3
Pairs = tuple[tuple[Any, Any], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Front(Sequence[Design]):
    """Designs from few links to many, none of which costs more than the one before.

    `links` counts the links of each design, and `prices` sums their prices where any were given.
    `chosen` lists them, as pairs of names (to, source).
    """

    _designs: tuple[Design, ...]
    links: tuple[int, ...]
    prices: tuple[float, ...] | None
    chosen: tuple[Pairs, ...]

    @property
    def added(self) -> tuple[Pairs, ...]:
        """The links that each design has beyond the one before."""
        return tuple(_without(after, before) for before, after in pairwise([(), *self.chosen]))

    def __getitem__(self, index: Any) -> Any:
        return self._designs[index]

    def __len__(self) -> int:
        return len(self._designs)

    def plot(self, ax: Any = None) -> Any:
        """Draw the cost against the links, or against their price, and name the links added."""
        from lmisi.plots.designs import draw_front

        costs, texts = [known_cost(record_of(d)) for d in self], [_listed(a, 1) for a in self.added]
        return draw_front(record_of(self[-1]), costs, self.links, self.prices, texts, ax)

    def __repr__(self) -> str:
        records = [*map(record_of, self)]
        title = "cost" if records[0].verdict.cost is not None else "rough cost"
        lines = [
            f"{'links':>7}{'price' if self.prices else '':>12}{title:>14}{'excess':>10}  added"
        ]
        for i, (cost, added) in enumerate(zip(map(known_cost, records), self.added, strict=True)):
            price = f"{self.prices[i]:.6g}" if self.prices else ""
            excess = cost / least - 1 if (least := known_cost(records[-1])) else math.nan
            figures = f"{self.links[i]:>7}{price:>12}{cost:>14.6g}{excess:>10.2%}"
            dropped = _listed(_without(self.chosen[i - 1], self.chosen[i]) if i else ())
            lines.append(f"{figures}  {_listed(added)}{dropped and '; drops '}{dropped}".rstrip())
        for count, record in zip(self.links, records, strict=True):
            size = counted(count, "link")
            texts = (f"Warning, with {size}: {each}" for each in extreme_warnings(record))
            lines += (textwrap.fill(text, 100, subsequent_indent="  ") for text in texts)
        return printable("\n".join(lines))


def _without(pairs: Pairs, others: Pairs) -> Pairs:
    return tuple(filterfalse(set(others).__contains__, pairs))


def _listed(pairs: Pairs, most: int = _LISTED_LINKS) -> str:
    added = sorted(pairs, key=lambda pair: pair[0] == pair[1])  # A node's own link comes last.
    texts = ", ".join(f"{node_text(source)} → {node_text(to)}" for to, source in added[:most])
    return texts + (f" and {len(added) - most} more" if len(added) > most else "")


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
    links: Any = None,
    order: int | None = None,
    controller: Any = None,
    require: Any = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Front:
    """Return the front of cost against the number of links within S.

    nodes:       a pair of lists, giving the node of each input and of each measurement; by default
                 the plant's. A link is then all the gains from one node to another.
    prices:      the price of each link: m×p, nodes × nodes, or a dict by (to, source). A link of
                 price 0 is always kept.
    links:       numbers of links. The front then has one design for each, with at most that many.
    order:       gives each input a dynamic controller with at most this many states.
    controller:  a block for every link, or a dict of blocks, as in `tune`.

    When time runs out the front is returned as far as it has got, from its dense end.
    """
    refuse_family(plant)
    with timed(time_limit, progress) as budget:
        first, counts = as_plants(plant)[0], _as_counts(links)
        network, options = as_network(first, nodes, prices), Options(seed=as_count("seed", seed))
        if not isinstance(controller, Mapping):
            given = None if S is None else StaticGain(S).resolved([first]).S
            size = first.m * first.p / len(network.receivers) / len(network.senders)
            S = _candidates(first, given, network, 2 * size * max(counts, default=0))
        problem, table = _posed(plant, S, objective, require, order, controller)
        top = record_of(solve(problem, options, budget.share(0.5)))
        with guarded(problem.plant.n):
            walk = Walk(problem, network, options, budget, table, counts)
            records = walk.explore(top)
        if counts and (fewest := min(map(walk.count, records))) > counts[0]:
            if budget.expired:
                raise TimeLimit(f"time ran out at {fewest} links; raise time_limit")
            raise Infeasible(
                f"links: the search found no controller with {counts[0]} links, and {fewest} is "
                "the fewest that it reached. That does not prove that none exists"
            )
    return _front(records, network, counts, prices is not None)


def _as_counts(given: Any) -> list[int]:
    counts = [] if given is None else list(given) if np.iterable(given) else [given]
    if given is not None and not counts:
        raise InputError("links is empty; give numbers of links, or None for the whole front")
    return sorted(as_count("each number in links", count) for count in counts)


def _candidates(plant: Plant, S: Pattern | None, network: Network, entries: float) -> Pattern:
    """Return the entries that are weighed: all of S, or its nearest links."""
    entries = int(entries or _MOST_ENTRIES)
    if (plant.m * plant.p if S is None else S.nnz) <= max(entries, _MOST_ENTRIES):
        return Pattern(np.ones((plant.m, plant.p), bool)) if S is None else S
    near = network.whole(nearby(plant, entries, S))
    if (near := near if S is None else near & S).nnz > 4 * max(entries, _MOST_ENTRIES):
        raise InputError(f"S has {near.nnz} links, past the limit of {_MOST_ENTRIES} to weigh")
    return near


def _posed(
    plant: Any, S: Any, objective: Any, require: Any, order: Any, controller: Any
) -> tuple[Problem, Any]:
    """Return the problem on all the links, and the block of each entry if there are blocks."""
    if controller is None:
        fields = {} if order is None else {"dynamic": True, "order": order}
        return _checked(pose(plant, S, objective, require, **fields)), None
    if order is not None:
        raise InputError("order and controller cannot be combined, since blocks have their own")
    problem = _checked(as_problem(plant, Blocks(S, controller), objective, require))
    if not isinstance(controller, Mapping):
        entries = zip(*(at.tolist() for at in entries_of(problem.S)), strict=True)
        return problem, dict.fromkeys(entries, controller)
    used = as_problem(plant, Blocks(None, controller), objective, require)  # S may have more.
    return used, as_table("controller", controller, problem.plant.names)


def _front(records: list[Record], network: Network, counts: list[int], priced: bool) -> Front:
    links = {record: network.links(record.problem.S) for record in records}
    price = {record: float(network.prices(links[record]).sum()) for record in records}
    front = [min((r for r in records if len(links[r]) <= k), key=known_cost) for k in counts]
    for record in () if counts else sorted(records, key=lambda r: (price[r], known_cost(r))):
        if not front or known_cost(record) < known_cost(front[-1]):
            front.append(record)
    names = front[0].problem.plant.names
    chosen = [tuple(map(network.ends, links[r])) for r in front]
    if not network.by_node:
        chosen = [tuple((names.u[i], names.y[j]) for i, j in each) for each in chosen]
    sizes, totals = tuple(map(len, chosen)), tuple(price[r] for r in front)
    return Front(tuple(map(Design, front)), sizes, totals if priced else None, tuple(chosen))


def rank_links(
    design: Design,
    count: int = 10,
    *,
    nodes: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> list[LinkGain]:
    """Return the `count` links outside a design's S that would each gain most, best first.

    All are screened by a model of the cost. Twice as many as asked for are then added, one at a
    time, and the controller is refined and verified. `nodes` is as in `tradeoff`. In a design from
    `tune`, a new link gets a block like that of its input's first link.
    """
    structure = record_of(design).problem.structure if isinstance(design, Design) else None
    local = isinstance(structure, Dynamic) and structure.order is not None
    if not (isinstance(structure, StaticGain | Blocks) or local):
        raise InputError("design must be a static or tuned Design, or a dynamic one with order=")
    record, count = record_of(design), as_count("count", count, least=1)
    problem, plant, S = record.problem, record.problem.plant, record.problem.S
    network, ranked = as_network(plant, nodes, None), []
    wider = _candidates(plant, None, network, max(3 * S.nnz, _MOST_ENTRIES))
    with timed(time_limit, progress) as budget, guarded(plant.n):
        table = _extended(structure, wider) if isinstance(structure, Blocks) else None
        walk = Walk(_checked(problem).restructured(S=S | wider), network, Options(), budget, table)
        # What descent alone would gain must not be credited to the links.
        base = walk.tuned(S, record, record.candidate.K) or record
        for move in islice(walk.model(base).additions(alone=True), 2 * count):
            link = network.within(wider, np.array([move.link]))
            if better := walk.tuned(S | link, base, base.candidate.K):
                gain = 1 - known_cost(better) / known_cost(base) if known_cost(base) else 0.0
                ranked.append(LinkGain(network.ends(move.link), known_cost(better), gain))
        if not ranked and not wider <= S:
            budget.check()
    return sorted(ranked, key=lambda each: each.cost)[:count]


def _extended(blocks: Blocks, wider: Pattern) -> dict[tuple[int, int], Element]:
    """Return the blocks with their parameters free again, and a like block on each new link.

    A parameter that several links share is shared by the new ones too.
    """
    parts = (part for link in blocks.links for part in link.block.parts)
    late = blocks.delays is not None or blocks.times is not None
    if late or any(isinstance(part, Block) for part in parts):
        raise InputError("design has delays or a Block, which rank_links cannot give to a new link")
    uses = Counter(k for link in blocks.links for k in link.unknowns)
    shared = {k: Parameter(*blocks.ranges[k][:2]) for k in uses if uses[k] > 1}

    def freed(link: Link) -> Element:
        own = {k: shared.get(k) or Parameter(*blocks.ranges[k][:2]) for k in link.unknowns}
        return link.tuned(own)  # type: ignore[arg-type]

    table = {(link.i, link.j): freed(link) for link in blocks.links}
    first = {link.i: link for link in reversed(blocks.links)}
    new = zip(*(at.tolist() for at in (wider.tocsr() > blocks.S.tocsr()).nonzero()), strict=True)
    return table | {(i, j): freed(first.get(i, blocks.links[0])) for i, j in new}


def _checked(problem: Problem) -> Problem:
    refuse_family(problem.family)
    if problem.only_stability:
        raise InputError('objective must be "h2", "hinf" or a goal, to weigh links against a cost')
    require_probes("weighing links", problem)
    return problem
