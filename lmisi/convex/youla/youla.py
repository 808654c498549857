"""The Youla parametrisation of a design, as python-control systems."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.centralised.units import lqg_sides
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop, stable_loop
from lmisi.numerics import guarded
from lmisi.problems.controller import as_controller
from lmisi.systems.convert import to_control
from lmisi.systems.plant import Plant


class Factors(NamedTuple):
    """G = N_r·M_r⁻¹ = M_l⁻¹·N_l, with [U_l, −V_l; −N_l, M_l]·[M_r, V_r; N_r, U_r] = I."""

    M_r: Any
    N_r: Any
    U_r: Any
    V_r: Any
    M_l: Any
    N_l: Any
    U_l: Any
    V_l: Any


class Youla:
    """A controller as K = Y·X⁻¹, with Y = (V_r − M_r·Q)·M_l and X = (U_r − N_r·Q)·M_l = I + G·Y.

    The closed loop is T1 − T2·Q·T3. All of these systems are stable, and need not be minimal.
    Q = 0 stands for an observer-based controller, or for the one given to `around`.
    """

    def __init__(self, plant: Plant, K: System, nominal: System | None = None) -> None:
        self._plant, self._K, self._nominal = plant, K, nominal

    def around(self, K_nom: Any) -> "Youla":
        """Return the parametrisation in which Q = 0 gives the stabilising controller K_nom."""
        nominal = as_controller("K_nom", K_nom, self._plant)
        with guarded(self._plant.n + nominal.order):
            if stable_loop(self._plant, nominal) is None:
                raise InputError("K_nom must stabilise the plant, closed as u = K_nom·y")
        return Youla(self._plant, self._K, nominal)

    @cached_property
    def Q(self) -> Any:
        """The Youla parameter."""
        Q = self._parameter(self._K)
        return to_control(Q if self._nominal is None else Q - self._parameter(self._nominal))

    @cached_property
    def Y(self) -> Any:
        """K(I − GK)⁻¹: the closed loop from noise on y to u."""
        P = self._plant
        return to_control(self._probe(np.zeros((P.n, P.p)), np.zeros((P.m, P.n)), self._K))

    @cached_property
    def X(self) -> Any:
        """(I − GK)⁻¹: the closed loop from noise on y to y."""
        P, one = self._plant, np.eye(self._plant.p)
        probed = P.replace(B1=np.zeros((P.n, P.p)), C1=P.C2, D11=one, D12=P.D22, D21=one)
        return to_control(closed_loop(probed, self._K))

    @cached_property
    def T1(self) -> Any:
        """The closed loop for Q = 0."""
        P, (F, L) = self._plant, self._gains
        A = P.A + P.B2 @ F + L @ (P.C2 + P.D22 @ F)
        observer = System(A, -L, F, np.zeros((P.m, P.p)), P.dt)
        return to_control(closed_loop(P, self._nominal or observer))

    @cached_property
    def T2(self) -> Any:
        """P12·M_r."""
        P, F = self._plant, self._gains[0]
        return to_control(System(P.A + P.B2 @ F, P.B2, P.C1 + P.D12 @ F, P.D12, P.dt))

    @cached_property
    def T3(self) -> Any:
        """M_l·P21."""
        P, L = self._plant, self._gains[1]
        return to_control(System(P.A + L @ P.C2, P.B1 + L @ P.D21, P.C2, P.D21, P.dt))

    @cached_property
    def factors(self) -> Factors:
        """The doubly coprime factors of G."""
        P, (F, L) = self._plant, self._gains
        inputs, outputs, zero = np.eye(P.m), np.eye(P.p), np.zeros((P.m, P.p))
        right, C = P.A + P.B2 @ F, P.C2 + P.D22 @ F
        left, B = P.A + L @ P.C2, P.B2 + L @ P.D22
        M_r, N_r = System(right, P.B2, F, inputs, P.dt), System(right, P.B2, C, P.D22, P.dt)
        U_r, V_r = System(right, -L, C, outputs, P.dt), System(right, -L, F, zero, P.dt)
        M_l, N_l = System(left, L, P.C2, outputs, P.dt), System(left, B, P.C2, P.D22, P.dt)
        U_l, V_l = System(left, -B, F, inputs, P.dt), System(left, -L, F, zero, P.dt)
        if self._nominal is not None:
            Q = self._parameter(self._nominal)
            U_r, V_r, U_l, V_l = U_r - N_r @ Q, V_r - M_r @ Q, U_l - Q @ N_l, V_l - Q @ M_l
        systems = (M_r, N_r, U_r, V_r, M_l, N_l, U_l, V_l)
        return Factors(*(to_control(replace(each, dt=P.dt)) for each in systems))

    def __repr__(self) -> str:
        return "<Youla: Q, Y, X, T1, T2, T3, factors; closed loop = T1 − T2·Q·T3>"

    @cached_property
    def _gains(self) -> tuple[Array, Array]:
        """F and L, for which A + B2·F and A + L·C2 are stable."""
        with guarded(self._plant.n):
            control, estimator = lqg_sides(self._plant)
            return control.gain, estimator.gain.T

    def _parameter(self, K: System) -> System:
        """Return Q: the map from the observer's innovation to F·x̂ − u, with K closing the loop."""
        F, L = self._gains
        return -self._probe(-L, -F, K)

    def _probe(self, B: Array, C: Array, K: System) -> System:
        """Return the closed loop from noise on y, which also drives x through B, to C·x + u."""
        P = self._plant
        return closed_loop(P.replace(B1=B, C1=C, D11=0, D12=np.eye(P.m), D21=np.eye(P.p)), K)
