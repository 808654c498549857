"""The static LMIs as a textbook has them: full variables, and equations for the zeros."""

import numpy as np
import picos

import lmisi


def si(plant, S=None, objective="h2", **options):
    """The convex step of the package, on its own."""
    return lmisi.design_static(plant, S, objective, **{"method": "si", "refine": False} | options)


def plant_with_everything(seed, n=3, m=2, dt=0, stable=False):
    """A plant with cross terms, and in discrete time with D11."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) / np.sqrt(n)
    if stable:
        A = 0.4 * A if dt else A - 1.5 * np.eye(n)
    return lmisi.Plant(
        A=A,
        B1=rng.normal(size=(n, n)),
        B2=rng.normal(size=(n, m)),
        C1=rng.normal(size=(n + m, n)),
        D11=rng.normal(size=(n + m, n)) * 0.3 * bool(dt),
        D12=rng.normal(size=(n + m, m)),
        dt=dt,
    )


class Textbook:
    """`gain` is the Y of u = YX⁻¹x, which under output feedback is Y·C2."""

    def __init__(self, plant, T=None, R=None, Gamma=None):
        self.problem = picos.Problem()
        n, m, p = plant.n, plant.m, plant.p
        self.X, self.Y = picos.SymmetricVariable("X", n), picos.RealVariable("Y", (m, p))
        self.gain, measured = self.Y * plant.C2, self.X
        if not plant.is_state_feedback:
            measured = picos.RealVariable("Xhat", (p, p))
            self.add(plant.C2 * self.X == measured * plant.C2)
        Gamma = np.eye(p) if Gamma is None else Gamma
        for matrix, pattern in ((self.Y * Gamma, T), (measured * Gamma, R)):
            for i, j in [] if pattern is None else np.argwhere(np.asarray(pattern) == 0).tolist():
                self.add(matrix[i, j] == 0)
        self.add(self.X >> 0)
        self.level = picos.RealVariable("level")
        self._count = 0

    def add(self, constraint):
        self.problem.add_constraint(constraint)

    def M(self, plant):
        return picos.Constant(plant.A) * self.X + picos.Constant(plant.B2) * self.gain

    def N(self, plant):
        return picos.Constant(plant.C1) * self.X + picos.Constant(plant.D12) * self.gain

    def h2(self, plant, square, scale=1.0):
        M, N, X, noise = self.M(plant), self.N(plant), self.X, scale * plant.B1 @ plant.B1.T
        self._count += 1
        Z = picos.SymmetricVariable(f"Z{self._count}", plant.nz)
        self.add(picos.block([[Z, N], [N.T, X]]) >> 0)
        self.add(picos.trace(Z) + scale * float(np.sum(plant.D11**2)) <= scale * square)
        self.add(picos.block([[X - noise, M], [M.T, X]]) >> 0 if plant.dt else M + M.T + noise << 0)

    def hinf(self, plant, level, scale=1.0):
        M, N, X = self.M(plant), self.N(plant), self.X
        B, D = picos.Constant(plant.B1 * np.sqrt(scale)), picos.Constant(plant.D11)
        N = N / np.sqrt(scale)
        w, z = level * picos.I(plant.nw), level * picos.I(plant.nz)
        if plant.dt:
            rows = [[X, M, B, 0], [M.T, X, 0, N.T], [B.T, 0, w, D.T], [0, N, D, z]]
            self.add(picos.block(rows) >> 0)
        else:
            self.add(picos.block([[M + M.T, B, N.T], [B.T, -w, D.T], [N, D, -z]]) << 0)

    def bound(self, plants, objective):
        """Return the least worst-case bound, or inf."""
        for plant in plants if isinstance(plants, list) else [plants]:
            getattr(self, objective)(plant, self.level)
        self.problem.minimize = self.level
        solution = self.problem.solve(solver="qics", primals=None, max_iterations=100)
        if solution.claimedStatus != "optimal":
            return np.inf
        return np.sqrt(self.level.value) if objective == "h2" else self.level.value
