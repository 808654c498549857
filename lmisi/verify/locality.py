"""The judge of a design with `locality`, at any size.

In the coordinates [a; η], with a = x − N·η, the closed loop must fall into one small block for each
node. That change of coordinates is exact for any N, so a wrong implementation can only fail. The
blocks then give a Lyapunov function of the whole loop, the support of each response, and the cost.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse
from lmisi.errors import SolverFailure
from lmisi.linalg.system import System
from lmisi.numerics import ROUNDING
from lmisi.patterns.graphs import membership
from lmisi.structures.locality import Locality
from lmisi.structures.structure import LEAKAGE
from lmisi.systems.plant import Plant

# These doublings sum 2^60 steps, which is more than any mode that rounding calls stable needs.
_DOUBLINGS = 60


def local_cost(plant: Plant, K: System, locality: Locality) -> float:
    """Return the H2 norm of a loop that is stable and local, or raise SolverFailure."""
    n, N, owners = plant.n, locality.predictions, np.asarray(locality.owners)
    if N is None or N.shape != (n, K.order) or owners.shape != (n + K.order,):
        raise SolverFailure("the controller has no implementation by local messages")
    A, B1, B2, C1, D11, D12 = (
        sp.csr_array(M) for M in (plant.A, plant.B1, plant.B2, plant.C1, plant.D11, plant.D12)
    )
    Ak, Bk, Ck, Dk, N = (sp.csr_array(M) for M in (K.A, K.B, K.C, K.D, N))
    x = sp.hstack([sp.eye_array(n), N], format="csr")
    eta = sp.eye_array(K.order, n + K.order, k=n, format="csr")
    u, next_eta = Dk @ x + Ck @ eta, Bk @ x + Ak @ eta
    loop = sp.vstack([A @ x + B2 @ u - N @ next_eta, next_eta], format="csr")
    u_terms = abs(Dk) @ abs(x) + abs(Ck) @ eta
    eta_terms = abs(Bk) @ abs(x) + abs(Ak) @ eta
    a_terms = abs(A) @ abs(x) + abs(B2) @ u_terms + abs(N) @ eta_terms
    terms = sp.vstack([a_terms, eta_terms], format="csr")

    nodes = _Nodes(owners, loop, plant.discrete)
    nodes.check_stability(terms)
    rows, columns = _significant(loop, terms).nonzero()
    if np.any(owners[rows] != owners[columns]):
        raise SolverFailure("the closed loop is not local: one node's prediction disturbs another")
    to_columns = sp.csr_array(nodes.members.T @ nodes.members[:, :n])
    _check_within("state", _significant(x, abs(x)) @ to_columns, locality.states.tocsr())
    _check_within("input", _significant(u, u_terms) @ to_columns, locality.inputs.tocsr())
    if locality.reactions is not None:
        _check_delays(u, u_terms, nodes.own_part(loop), locality.reactions)
    if D11.count_nonzero() and not plant.discrete:
        raise SolverFailure("the closed loop's cost is infinite")
    noise = sp.vstack([B1, sp.csr_array((K.order, B1.shape[1]))], format="csr")
    return float(np.sqrt(nodes.energy(noise, C1 @ x + D12 @ u) + np.sum(D11.data**2)))


def _significant(matrix: Sparse, terms: Sparse) -> Sparse:
    """Mark the entries that are more than rounding, against the largest term of their row."""
    sizes, entries = terms.max(axis=1).toarray().ravel(), sp.coo_array(matrix)
    large = np.abs(entries.data) > LEAKAGE * sizes[entries.row]
    return sp.csr_array((large[large], (entries.row[large], entries.col[large])), matrix.shape)


def _check_within(kind: str, shown: Sparse, allowed: Sparse) -> None:
    rows, columns = (shown > allowed).nonzero()
    if rows.size:
        raise SolverFailure(
            f"a disturbance on state {columns[0]} shows in {kind} {rows[0]}, outside the locality"
        )


def _check_delays(u: Sparse, terms: Sparse, loop: Sparse, reactions: Sparse) -> None:
    state = sp.eye_array(loop.shape[0], reactions.shape[1], format="csr")
    for step in range(int(reactions.max())):
        rows, columns = _significant(u @ state, terms).multiply(reactions > step).nonzero()
        if rows.size:
            raise SolverFailure(f"input {rows[0]} reacts to state {columns[0]} before its delay")
        state = loop @ state


class _Nodes:
    """The diagonal blocks of a loop. Those of one size are worked on together."""

    def __init__(self, owners: Array, loop: Sparse, discrete: bool) -> None:
        self._owners = np.unique(owners, return_inverse=True)[1]
        self._sizes, self._order = np.bincount(self._owners), np.argsort(owners, kind="stable")
        self._loop, self._discrete = loop, discrete
        self.members = membership(self._owners, len(self._sizes))

    def own_part(self, matrix: Sparse) -> Sparse:
        e = sp.coo_array(matrix)
        own = self._owners[e.row] == self._owners[e.col]
        return sp.csr_array((e.data[own], (e.row[own], e.col[own])), matrix.shape)

    def check_stability(self, terms: Sparse) -> None:
        """Prove that a sum of the nodes' Lyapunov functions falls along the whole loop.

        Its decrease must be diagonally dominant, with all that couples the nodes and all rounding.
        """
        M, nodes = self._loop, np.arange(len(self._sizes))
        weights = np.ones(M.shape[0])
        for _ in range(2):  # Where the first function fails, it gives the units for a second.
            Q, parts = sp.diags_array(weights, format="csr"), []
            for rows, columns, blocks in self._gramians(nodes, nodes, Q):
                if not np.isfinite(blocks).all() or not _are_definite(blocks):
                    raise SolverFailure("the closed loop is not stable")
                parts.append((blocks.ravel(), rows.ravel(), columns.ravel()))
            values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
            P = sp.csr_array((values, (rows, columns)), M.shape)
            PM, error = P @ M, ROUNDING * abs(P) @ terms
            decrease = P - M.T @ PM if self._discrete else -PM - PM.T
            error, unit = abs(M).T @ error if self._discrete else error, weights**-0.5
            if np.all(unit * (abs(decrease - Q) @ unit + error @ unit + unit @ error) < 1):
                return
            weights = P.diagonal()
        raise SolverFailure("the closed loop is not stable, or too near to unstable to tell")

    def energy(self, B: Sparse, C: Sparse) -> float:
        """Return the squared H2 norm. Two nodes share a term where noise and z both join them."""
        noise, weight = sp.csr_array(B @ B.T), sp.csr_array(C.T @ C)
        pairs = [self.members @ (M != 0) @ self.members.T for M in (noise, weight)]
        left, right = pairs[0].multiply(pairs[1]).nonzero()
        gramians = self._gramians(left, right, weight)
        return max(sum(float(np.sum(X * _entries(noise, i, j))) for i, j, X in gramians), 0.0)

    def _gramians(self, left: Array, right: Array, Q: Sparse) -> Iterator[tuple[Array, ...]]:
        """Yield blocks of the observability Gramian, for pairs of nodes, with their positions."""
        shapes, starts = self._sizes[[left, right],], np.cumsum(self._sizes) - self._sizes
        for shape in np.unique(shapes, axis=1).T:
            chosen = np.all(shapes == shape[:, None], axis=0)
            i, j = (
                self._order[starts[side[chosen], None] + np.arange(size)]
                for side, size in zip((left, right), shape, strict=True)
            )
            A = _entries(self._loop, *_grid(i, i))
            B = A if np.array_equal(i, j) else _entries(self._loop, *_grid(j, j))
            yield *_grid(i, j), _sylvester(A, B, _entries(Q, *_grid(i, j)), self._discrete)


def _grid(rows: Array, columns: Array) -> tuple[Array, ...]:
    return np.broadcast_arrays(rows[:, :, None], columns[:, None, :])


def _entries(matrix: Sparse, rows: Array, columns: Array) -> Array:
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


def _are_definite(blocks: Array) -> bool:
    roots = np.sqrt(np.abs(np.einsum("kii->ki", blocks)))
    return bool(np.linalg.eigvalsh(blocks / roots[:, None] / roots[:, :, None]).min() > 0)


def _sylvester(A: Array, B: Array, Q: Array, discrete: bool) -> Array:
    """Solve AᵀXB − X + Q = 0, or AᵀX + XB + Q = 0, for stacks of matrices, by Smith's doubling."""
    if not discrete:
        # The Cayley map, with its shift at the geometric mean of the poles.
        logs = np.linalg.slogdet(A)[1] + np.linalg.slogdet(B)[1]
        shift = np.exp(logs / (A.shape[1] + B.shape[1]))[:, None, None]
        try:
            A, B = (2 * shift * np.linalg.inv(shift * np.eye(M.shape[1]) - M) for M in (A, B))
        except np.linalg.LinAlgError as error:
            raise SolverFailure("the closed loop is not stable") from error
        Q = A.swapaxes(1, 2) @ Q @ B / (2 * shift)
        A, B = A - np.eye(A.shape[1]), B - np.eye(B.shape[1])
    for _ in range(_DOUBLINGS):
        if not np.abs(A).max() * np.abs(B).max() > ROUNDING**2:
            return Q
        Q, A, B = Q + A.swapaxes(1, 2) @ Q @ B, A @ A, B @ B
    return np.full_like(Q, np.inf)
