"""Quadratic Lyapunov functions for static gains: finding one, and proving a bound with one."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmisi.arguments import Array, Sparse, is_zero
from lmisi.errors import SolverFailure
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.scaling import balancing
from lmisi.linalg.sparse import block_inverse, is_positive_definite
from lmisi.loops.closing import closed_loop
from lmisi.problems.problem import Candidate, Problem
from lmisi.systems.plant import MATRICES, Plant


def certify(problem: Problem, candidate: Candidate) -> float | None:
    """Prove that K stabilises every plant and return the proven bound, if one is claimed.

    The inequalities are rebuilt from the plant, K and the Lyapunov matrix, and nothing that a
    solver said is used. Their factorisations are sparse, which suits thousands of states.
    Raises SolverFailure where the proof fails.
    """
    if candidate.lyapunov is None:
        raise SolverFailure("a sparse design needs a Lyapunov matrix as proof, and there is none")
    P = sp.csr_array(candidate.lyapunov)
    if not is_positive_definite(P):
        raise SolverFailure("the Lyapunov matrix is not positive definite")
    X = block_inverse(sp.csr_array(P + P.T) / 2)
    X = (X + X.T) / 2
    bound = None if problem.norm is None else candidate.bound
    for plant in problem.plants:
        A, B, C, D = _closed_loop(plant, sp.csr_array(candidate.K.D))
        decrease = X - A @ X @ A.T if plant.discrete else -(A @ X + X @ A.T)
        if not (is_positive_definite(X) and is_positive_definite(decrease)):
            raise SolverFailure("the Lyapunov matrix does not prove that the closed loop is stable")
        proves = _proves_h2 if problem.norm == "h2" else _proves_hinf
        if bound is not None and not proves((A, B, C, D), X, decrease, bound, plant.discrete):
            raise SolverFailure(f"the Lyapunov matrix does not prove the bound {bound:.6g}")
    return bound


def _closed_loop(plant: Plant, K: Sparse) -> tuple[Sparse, ...]:
    A, B1, B2, C1, C2, D11, D12, D21, D22 = (
        sp.csr_array(getattr(plant, name)) for name in MATRICES
    )
    if not is_zero(D22):
        try:
            loop = splu(sp.csc_matrix(sp.eye_array(plant.m) - K @ D22))
        except RuntimeError as error:
            raise SolverFailure("the loop is not well posed: I − D22·K is singular") from error
        K = sp.csr_array(loop.solve(K.toarray()))
    return A + B2 @ K @ C2, B1 + B2 @ K @ D21, C1 + D12 @ K @ C2, D11 + D12 @ K @ D21


def _proves_h2(loop: Any, X: Sparse, decrease: Sparse, bound: float, discrete: bool) -> bool:
    """t·X is above the Gramian if t·decrease > BBᵀ. Try the largest t that the bound allows."""
    _, B, C, D = loop
    allowed = (bound * (1 + 1e-12)) ** 2 - float(np.sum(D.data**2))
    if allowed < 0 or not (discrete or is_zero(D)):
        return False
    output = float((C @ X).multiply(C).sum())
    if output == 0 or is_zero(B):
        return True
    inputs = allowed / output * sp.eye_array(B.shape[1])
    return is_positive_definite(sp.block_array([[decrease, B], [B.T, inputs]], format="csr"))


def _proves_hinf(loop: Any, X: Sparse, decrease: Sparse, bound: float, discrete: bool) -> bool:
    """The bounded real lemma."""
    A, B, C, D = loop
    inputs, outputs = (bound * sp.eye_array(size) for size in (B.shape[1], C.shape[0]))
    cross = X @ C.T
    if discrete:
        cross, outputs = A @ cross, outputs - C @ cross
    blocks = [[decrease, -B, -cross], [-B.T, inputs, -D.T], [-cross.T, -D, outputs]]
    return is_positive_definite(sp.block_array(blocks, format="csr"))


def lyapunov_matrix(plants: tuple[Plant, ...], K: Array, guess: Array | None) -> Array | None:
    """Return a P for which xᵀPx decreases under K on every plant.

    Several plants need not share one, and only a few are tried, so None proves nothing.
    """
    loops, discrete = [closed_loop(plant, K).A for plant in plants], plants[0].discrete
    if len({len(A) for A in loops}) > 1:
        return None
    weight = np.diag(balancing(loops[0]) ** -2.0)
    own = [LyapunovSolver(A, discrete).solve_adjoint(weight) for A in loops]
    if len(own) == 1:
        return own[0]
    trials = [*([] if guess is None else [guess]), np.mean(own, axis=0), *own]
    return next((P for P in trials if all(_decreases(A, P, discrete) for A in loops)), None)


def _decreases(A: Array, P: Array, discrete: bool) -> bool:
    fall = P - A.T @ P @ A if discrete else -(A.T @ P + P @ A)
    if not np.diag(fall).min() > 0:
        return False
    d = np.sqrt(np.diag(fall))
    return bool(np.linalg.eigvalsh(fall / np.outer(d, d))[0] > 1e-10)
