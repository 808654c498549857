"""A problem and a restriction made ready for the generator: coordinates, units and unknowns."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse, dense, is_zero
from lmisi.convex.lmi.affine import Affine, Entries, runs
from lmisi.convex.lmi.chordal import largest_clique
from lmisi.convex.lmi.conic import packed
from lmisi.convex.lmi.memory import CLIQUE_BYTES, SCHUR_BYTES, allowance, check_memory
from lmisi.convex.lmi.program import RANK_TOLERANCE, SDP, null_basis
from lmisi.convex.static.coordinates import StateCoordinates, coordinates
from lmisi.convex.static.scaling import Scaling, balanced, nonzero_entries
from lmisi.errors import Infeasible, InputError
from lmisi.goals import NormBound
from lmisi.patterns.graphs import classes
from lmisi.patterns.pattern import Pattern, links
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Problem
from lmisi.systems.plant import Plant

NO_PROOF = "this does not prove that no controller exists"


class Unknowns(NamedTuple):
    """K = YF⁻¹ with the Lyapunov matrix X⁻¹. F is X itself, except in the slack form.

    They are in the user's units, so a vector of unknowns means the same in every program.
    """

    variables: dict[str, Array]
    X: Affine
    F: Affine
    Y: Affine

    def scaled(self, scaling: Scaling, norm: str) -> "Unknowns":
        right = 1 / (scaling.states * scaling.x_unit(norm))
        X = self.X.scaled(1 / scaling.states, right)
        F = X if self.F is self.X else self.F.scaled(1 / scaling.states, right)
        return Unknowns(self.variables, X, F, self.Y.scaled(1 / scaling.inputs, right))

    def units(self, scaling: Scaling, norm: str) -> Array:
        """Return for each unknown the value at which it makes a scaled entry of about one."""
        scaled = self.scaled(scaling, norm)
        largest = np.zeros(1 + sum(map(len, self.variables.values())))
        for matrix in {scaled.X, scaled.F, scaled.Y}:
            np.maximum.at(largest, matrix.entries.unknown, np.abs(matrix.entries.weight))
        return 1 / np.where(largest > 0, largest, 1)

    def of_states(self, states: Array) -> "Unknowns":
        """Return the part that one plant sees."""
        if len(states) == self.X.shape[0]:
            return self
        X = self.X.part(states, states)
        F = X if self.F is self.X else self.F.part(states, states)
        return Unknowns(self.variables, X, F, self.Y.part(np.arange(self.Y.shape[0]), states))


@dataclass(frozen=True, eq=False)
class StaticTask:
    """What stays the same through every attempt at one restriction.

    read:    the measurements that the gain may use.
    allowed: T·R on those measurements.
    scored:  the plants whose `norm` is minimised; they have unit weights if no norm is asked for.
    scaling: the units of the first attempt.
    """

    problem: Problem
    restriction: Restriction
    slack: bool
    read: Array
    allowed: Pattern
    frame: StateCoordinates
    scored: tuple[Plant, ...]
    norm: str
    scaling: Scaling
    unknowns: Unknowns

    @property
    def noisy(self) -> bool:
        """Whether w reaches y directly, which the inequalities know nothing of."""
        return not all(is_zero(plant.D21) for plant in self.problem.plants)

    @property
    def is_exact(self) -> bool:
        """Whether the inequalities describe the true loop and gain, and so prove requirements."""
        direct = not all(is_zero(plant.D22) for plant in self.problem.plants)
        return not (self.noisy or direct or self.frame.readout is not None)


def prepare(problem: Problem, restriction: Restriction, slack: bool = False) -> StaticTask:
    """Choose the coordinates and the units, and lay out the unknowns."""
    if slack:
        _check_block(problem.plant.n)
    T, R = restriction.T, restriction.R
    Gamma = None if restriction.Gamma is None else dense(restriction.Gamma)
    read = _readable(problem)
    if len(read) < problem.plant.p:
        T, R = Pattern(T.tocsr()[:, read]), Pattern(R.tocsr()[read][:, read])
        Gamma = None if Gamma is None else Gamma[np.ix_(read, read)]
    frame = coordinates(problem.plants, read, keep_dense=slack)
    _check_coupling(frame, T.nnz)
    scored, norm = frame.plants if problem.norm else frame.unit, problem.norm or "h2"
    scaling = balanced(scored, frame.states)
    unknowns = _lay_out(frame, T, R, Gamma, scaling, slack)
    return StaticTask(
        problem, restriction, slack, read, T @ R, frame, scored, norm, scaling, unknowns
    )


def _readable(problem: Problem) -> Array:
    """Leave out the measurements whose noise would make a continuous-time H2 norm infinite."""
    read = np.ones(problem.plant.p, dtype=bool)
    channels = [r for r in problem.requirements if isinstance(r, NormBound) and r.norm == "h2"]
    channels += [NormBound("h2", 1)] if problem.norm == "h2" else []
    for plant in () if problem.plant.discrete else problem.plants:
        for channel in channels:
            if not is_zero(plant.D11[channel.rows][:, channel.columns]):
                raise Infeasible(
                    f"the convex step cannot cancel D11, as a finite H2 norm needs; {NO_PROOF}: "
                    "try method='auto'"
                )
            if not is_zero(plant.D12[channel.rows]):
                read[nonzero_entries(plant.D21[:, channel.columns])[0]] = False
    if not read.any():
        raise Infeasible(
            "every measurement has noise that the convex step would pass straight to z, which "
            f"makes the H2 norm infinite; {NO_PROOF}: try method='auto' or design_dynamic"
        )
    return np.flatnonzero(read)


def _lay_out(
    frame: StateCoordinates,
    T: Pattern,
    R: Pattern,
    Gamma: Array | None,
    scaling: Scaling,
    slack: bool,
) -> Unknowns:
    """Make the unknowns for YΓ on T and FΓ on R."""
    program, size, measured = SDP(), frame.size, frame.measured
    groups = list({tuple(states): states for states in frame.states}.values())
    spans, name, no_units = _spans(frame, Gamma), "F" if slack else "X", np.zeros(size)
    if spans is not None:
        units = scaling.states[:measured]
        basis = _measured_in_spans(R, spans / units, frame.readout, units, not slack)
        F = _from_basis(program, name, basis, measured, measured).scaled(units, units)
        Y = _from_basis(program, "Y", _rows_in_spans(T, spans / units), T.shape[0], measured)
        Y = Y.scaled(scaling.inputs, units)
    elif slack:
        F = program.patterned("F", R.shape, *links(R))
        Y = program.patterned("Y", T.shape, *links(T))
    else:
        F = program.symmetric("X", no_units, *_squares(classes(R)))
        Y = program.patterned("Y", T.shape, *links(T))
    F, Y = replace(F, shape=(size, size)), replace(Y, shape=(T.shape[0], size), text="Y")
    if not slack:
        F += program.symmetric("X", no_units, *_squares([states[measured:] for states in groups]))
        X = Affine.of(F.shape, F.entries, "X")
        return Unknowns(program.variables, X, X, Y)
    # The hidden rows of F are free, since C2·F = F̂·C2 constrains only the measured ones.
    row, column = np.unique(_squares(groups), axis=1)
    F += program.patterned("F", F.shape, row[row >= measured], column[row >= measured])
    X = program.symmetric("X", no_units, row, column)
    return Unknowns(program.variables, X, Affine.of(F.shape, F.entries, "F"), Y)


def _check_coupling(frame: StateCoordinates, unknowns: int) -> None:
    """Refuse at once a network with too many unknowns for CVXOPT, and too wide for Clarabel."""
    if (at_once := SCHUR_BYTES * float(unknowns) ** 2) > allowance():
        size = largest_clique(sp.csr_array(frame.plants[0].A))
        check_memory(min(at_once, CLIQUE_BYTES * float(packed(size)) ** 2))


def _check_block(size: int) -> None:
    """Refuse, before anything is built, a symmetric block with too many unknowns to solve for."""
    check_memory(SCHUR_BYTES * float(packed(size)) ** 2)


def square_positions(sizes: Array) -> tuple[Array, Array]:
    """Return every position of a block-diagonal matrix with blocks of these sizes."""
    _check_block(int(np.max(sizes, initial=0)))
    return runs(np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(sizes, sizes))


def _squares(blocks: list[Array]) -> tuple[Array, Array]:
    members = np.concatenate([np.zeros(0, dtype=np.intp), *blocks])
    i, j = square_positions(np.array([len(block) for block in blocks], dtype=np.intp))
    return members[i], members[j]


def _spans(frame: StateCoordinates, Gamma: Array | None) -> Array | None:
    """Return H, where row i of Y may combine the rows T[i] of H; None if H is diagonal."""
    spans = frame.readout
    if Gamma is not None:
        try:
            spans = np.linalg.solve(Gamma, np.eye(len(Gamma)) if spans is None else spans)
        except np.linalg.LinAlgError as error:
            raise InputError("Gamma must be invertible") from error
    if spans is None or frame.readout is not None:
        return spans
    return None if np.count_nonzero(spans) == np.count_nonzero(spans.diagonal()) else spans


def _rows_in_spans(pattern: Pattern, spans: Array) -> Sparse:
    """Return a basis, on entries taken row by row, of the matrices with each row in its span."""
    lengths = np.linalg.norm(spans, axis=1, keepdims=True)
    spans = spans / np.where(lengths > 0, lengths, 1)
    rows, which = np.unique(np.asarray(pattern, dtype=bool), axis=0, return_inverse=True)
    bases = [_orthonormal(spans[row]) for row in rows]
    return sp.csr_array(sp.block_diag([bases[k] for k in which.ravel()]))


def _orthonormal(vectors: Array) -> Sparse:
    """Return columns that span the given rows, and that are unit vectors where they can be."""
    used = vectors.any(axis=0)
    basis = np.eye(vectors.shape[1])[:, used]
    if used.any():
        span = la.orth(vectors[:, used].T, RANK_TOLERANCE)
        basis = basis if span.shape[1] == used.sum() else basis @ span
    return sp.coo_array(basis)


def _measured_in_spans(
    R: Pattern, spans: Array, readout: Array | None, units: Array, symmetric: bool
) -> Sparse:
    """Return a basis of the scaled W for which each row of readout·W lies in its span."""
    r = len(units)
    basis = _rows_in_spans(R, spans)
    if readout is not None:
        # Keep the rows of the independent measurements, and make the others agree with them.
        E = readout * units
        E /= np.maximum(np.abs(E).max(axis=1, initial=0, keepdims=True), 1e-300)
        chosen = (np.count_nonzero(E, axis=1) == 1)[:, None] & (E == 1)
        own = basis[(chosen.argmax(axis=0)[:, None] * r + np.arange(r)).ravel()]
        basis = own @ null_basis(sp.kron(E, sp.eye_array(r)) @ own - basis)
    if symmetric and r:
        mirrored = basis[np.arange(r * r).reshape(r, r).T.ravel()]
        lower = np.flatnonzero(np.tri(r, k=-1))
        basis = (basis + mirrored) @ null_basis((basis - mirrored)[lower]) / 2
    return basis


def _from_basis(program: SDP, name: str, basis: Sparse, height: int, width: int) -> Affine:
    position, which, weight = nonzero_entries(basis)
    unknown = program.new_unknowns(f"entries of {name}", np.zeros(basis.shape[1]))[which]
    row, column = np.divmod(position, max(width, 1))
    return Affine.of((height, width), Entries(row, column, unknown, weight)[np.abs(weight) > 1e-14])
