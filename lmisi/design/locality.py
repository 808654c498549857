"""System-level synthesis: the design for a `locality`, and its controllers for each node."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.budget import Budget
from lmisi.convex.columns.solve import Columns
from lmisi.errors import Infeasible, InputError
from lmisi.linalg.system import System
from lmisi.numerics import guarded
from lmisi.patterns.graphs import membership, row
from lmisi.problems.posing import as_problem
from lmisi.problems.problem import Candidate, Problem
from lmisi.structures.locality import Locality
from lmisi.systems.convert import to_control
from lmisi.systems.names import control_labels
from lmisi.systems.plant import Plant, stored_like
from lmisi.verify.judge import judge
from lmisi.verify.record import Record

# The search for a radius that serves ends at neighbourhoods of this size, which take a second each.
_MOST_SEARCHED_STATES = 200


def design_with_locality(
    plant: Any, locality: Any, delays: Any, objective: Any, method: str, budget: Budget
) -> Record:
    """Return the verified controller of least H2 cost that keeps every disturbance local."""
    is_pair = isinstance(locality, tuple | list) and len(locality) == 2
    states, inputs = locality if is_pair and np.ndim(locality[0]) == 2 else (locality, None)
    problem = as_problem(plant, Locality(None, states, inputs, delays), objective)
    if problem.norm != "h2":
        raise InputError(
            'objective must be "h2" with locality, since only that cost separates by disturbance; '
            'for others use Gamma="state" with a pattern S'
        )
    plant, wanted = problem.plant, cast(Locality, problem.structure)
    with guarded(0):  # Every matrix is small, whatever the size of the plant.
        columns, support = Columns(plant, budget), _support(wanted)
        if isinstance(found := columns.synthesis(support), list):
            raise Infeasible(_why_not(plant, columns, support, delays, found))
        K = stored_like(plant, found.K)
        problem = problem.restructured(predictions=found.predictions, owners=found.owners)
        candidate = Candidate(K, "system-level synthesis", exact=found.optimal, notes=(found.note,))
        verdict = judge(problem, candidate)
    return Record(problem, replace(candidate, bound=verdict.bound), verdict, method)


def _support(wanted: Locality) -> Sparse:
    inputs = wanted.inputs.tocsr().astype(int)
    inputs = inputs if wanted.reactions is None else inputs + wanted.reactions
    return sp.csr_array(sp.vstack([wanted.states.tocsr(), inputs]).T, dtype=int)


def _why_not(
    plant: Plant, columns: Columns, support: Sparse, delays: Any, failed: list[Array]
) -> str:
    """Name the first column without a solution, and the least radius that serves all of them."""
    j, others = failed[0][0], sum(map(len, failed)) - 1
    fault = f"no stable response to a disturbance on state {j} ({plant.names.y[j]}) stays within "
    fault += "its column of locality" + f", and the same holds for {others} more" * bool(others)
    graph = sp.csr_array(sp.csr_array(plant.A) != 0)
    graph, acts = sp.csr_array(graph + graph.T), sp.csr_array(sp.csr_array(plant.B2) != 0)
    late = sp.csr_array((plant.m, plant.n) if delays is None else delays, dtype=float).T.tocsr()

    def serves(struck: Array, near: Array) -> bool:
        signals = np.union1d(np.append(near, plant.n + acts[near].indices), row(support, struck[0]))
        steps = np.append(np.zeros(plant.n), late[struck[:1]].toarray())[signals]
        usable = np.isfinite(steps)
        return columns.response(struck, signals[usable], steps[usable].astype(int)) is not None

    radius = 0
    for struck in failed:
        wider = islice(enumerate(_neighbourhoods(graph, struck)), radius, None)
        radius = next((hops for hops, near in wider if serves(struck, near)), -1)
        if radius < 0:
            slow = ", or the delays are too long" * (delays is not None)
            return f"{fault}. No radius was found to serve: there are too few inputs{slow}"
    return (
        f"{fault}. A radius of {radius} would serve: allow the states within {radius} hops in the "
        "graph of A, and the inputs that act on them"
    )


def _neighbourhoods(graph: Sparse, states: Array) -> Iterator[Array]:
    """Yield the states within 0, 1, 2, … hops."""
    for _ in range(min(graph.shape[0], _MOST_SEARCHED_STATES)):
        if len(states) <= _MOST_SEARCHED_STATES:
            yield states
            states = np.union1d(states, graph[states].indices)


def node_controllers(problem: Problem, K: System) -> dict[Any, Any]:
    """Return a control.StateSpace for each of the plant's nodes, or else for each state.

    K has one equation for each entry of a, u and η⁺, and each belongs to a node. Any other node
    whose variables appear in it sends their sum, as one message.
    """
    plant, made = problem.plant, cast(Locality, problem.structure)
    n, m, N, owners = plant.n, plant.m, sp.csr_array(made.predictions), made.owners
    # Without nodes, an input goes with the state on which it acts most.
    by_state = np.ravel(abs(sp.csr_array(plant.B2)).argmax(axis=0)), np.arange(n)
    input_homes, homes = plant.nodes.owners if plant.nodes else by_state
    A, B, C, D = (sp.csr_array(M) for M in (K.A, K.B, K.C, K.D))
    first = np.unique(owners[:n], return_index=True)[1]  # the first state of each model
    members = membership(owners, len(first))
    allowed = sp.vstack([made.inputs.tocsr()[:, first], members.T[n:]]) @ members
    laws = sp.block_array([[D, C + D @ N], [B, A + B @ N]]).multiply(allowed)
    equations = sp.csr_array(sp.vstack([sp.hstack([sp.csr_array((n, n)), -N]), laws]))
    equations.eliminate_zeros()
    holders = np.append(homes, homes[first[owners[n:]]])
    readers = np.concatenate([homes, input_homes, holders[n:]])
    count = readers.max() + 1
    holds, reads = membership(holders, count), membership(readers, count)
    sent = sp.csr_array(holds @ (equations != 0).T)
    sent = sp.csr_array(sent > reads)  # Row q marks the equations to which node q sends.
    received = sp.csr_array(sent.T)
    y, u = control_labels(plant.names.y), control_labels(plant.names.u)

    def message(equation: int, sender: int) -> str:
        kind = int(equation >= n) + int(equation >= n + m)
        return f"{('x', 'u', 'model')[kind]}{equation - (0, n, n + m)[kind]}_from_{sender}"

    systems = {}
    for node in np.unique(readers).tolist():
        variables, own, outgoing = (np.sort(row(M, node)) for M in (holds, reads, sent))
        incoming = [(e, sender) for e in own for sender in row(received, e)]
        rows, states = np.append(own, outgoing), variables[variables < n]
        k, order = len(states), len(variables) - len(states)
        inputs = own[(own >= n) & (own < n + m)]
        local = equations[rows][:, variables].toarray()
        # Each equation in terms of the node's η, its measurements, and the messages that it gets.
        ports = np.append(states, [e for e, _ in incoming])
        whole = np.hstack([local[:, k:], rows[:, None] == ports])
        whole[k:] += local[k:, :k] @ whole[:k]
        update = np.arange(len(own) - order, len(own))
        top, bottom = whole[update], np.delete(whole, np.append(np.arange(k), update), axis=0)
        system = System(top[:, :order], top[:, order:], bottom[:, :order], bottom[:, order:], K.dt)
        takes = [y[j] for j in states] + [message(*each) for each in incoming]
        gives = [u[i - n] for i in inputs] + [message(e, node) for e in outgoing]
        systems[plant.nodes.names[node] if plant.nodes else node] = to_control(system, takes, gives)
    return systems
