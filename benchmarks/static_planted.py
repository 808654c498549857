"""The static convex step on hard plants that are known to have a block-diagonal certificate.

    python -m benchmarks.static_planted [--seeds FIRST END] [--most STATES] [--verbose]

Each plant is built around a gain K₀ on S and a block-diagonal X₀ that proves a bound on its cost.
So design_static(method="si", refine=False) must find a design, with a bound no higher than that.
"""

import argparse
import time
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

import lmisi
from benchmarks.common import print_table

KINDS = (
    "sampled",
    "stiff",
    "nearly marginal",
    "badly scaled",
    "sampled, badly scaled",
    "stiff, badly scaled",
    "sampled, nearly marginal",
)


class Planted(NamedTuple):
    kind: str
    plant: lmisi.Plant
    S: np.ndarray
    objective: str
    bound: float


def planted(seed: int, most: int = 80) -> Planted:
    """Return a network of 10 to `most` states, in nodes of one to three states with an input."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    objective = "hinf" if seed % 5 == 4 else "h2"
    # The inequality for H∞ is four times as large, so those plants have at most 30 states.
    n = round(10 * ((most if objective == "h2" else min(most, 30)) / 10) ** rng.random())
    node = np.repeat(np.arange(n), rng.integers(1, 4, size=n))[:n]
    m = node[-1] + 1
    near = np.abs(np.arange(m)[:, None] - np.arange(m)) <= 1
    S, same = near[:, node], node[:, None] == node
    coupled = S[node] if rng.random() < 0.7 else np.ones((n, n))

    # The closed loop (skew − decay)·X⁻¹ has the Lyapunov matrix X⁻¹.
    root, skew = same * rng.normal(size=(2, n, n))[0], coupled * rng.normal(size=(n, n))
    X, decay = root @ root.T / 3 + 0.3 * np.eye(n), np.diag(rng.uniform(0.1, 1, n))
    flow = (skew - skew.T) / np.sqrt(coupled.sum(axis=1).max()) - decay
    B = (node[:, None] == np.arange(m)) * rng.normal(size=(n, m))
    K = S * rng.normal(size=(m, n))
    if "stiff" in kind:
        rates = 10 ** rng.permutation(np.linspace(-3, 4, m))[node]
        flow, X = flow * np.outer(rates, rates), X * rates
    if "marginal" in kind:
        # One direction hardly moves, and half of the time no input acts on it.
        slow = rng.normal(size=n) * (node < rng.integers(1, 4))
        slow /= la.norm(slow)
        rest = np.eye(n) - np.outer(slow, slow)
        flow = rest @ flow @ rest - 10 ** rng.uniform(-8, -5) * np.outer(slow, slow)
        B = rest @ B if rng.random() < 0.5 else B
    closed, dt = flow @ la.inv(X), 0.0
    if "sampled" in kind:
        # A slow mode must still move by more than rounding in one step.
        dt = 10 ** rng.uniform(-2 if "marginal" in kind else -6, np.log10(0.5))
        held = la.expm(dt * np.block([[closed, B], [np.zeros((m, n + m))]]))
        closed, B = held[:n, :n], held[:n, n:]

    B1, C1, D12 = np.sqrt(dt or 1) * np.eye(n), np.eye(n + m, n), np.eye(n + m, m, -n)
    bound = _proven_bound(closed, B1, C1 + D12 @ K, X, dt, objective)
    spread = 4 * ("scaled" in kind)
    x, u = 10 ** rng.uniform(-spread, spread, (n, 1)), 10 ** rng.uniform(-spread, spread, m)
    plant = lmisi.Plant(x * (closed - B @ K) / x.T, x * B1, x * B * u, C1 / x.T, D12=D12 * u, dt=dt)
    return Planted(kind, plant, S, objective, bound)


def _proven_bound(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, X: np.ndarray, dt: float, objective: str
) -> float:
    """Return the bound on a closed loop's norm that a multiple of X proves."""
    step = A - np.eye(len(A))
    decrease = -(step @ X + X @ step.T + step @ X @ step.T) if dt else -(A @ X + X @ A.T)
    factor = la.cholesky(decrease, lower=True)
    multiple = la.norm(la.solve_triangular(factor, B, lower=True), 2) ** 2
    if objective == "h2":
        return float(np.sqrt(multiple * np.trace(C @ X @ C.T)))
    # In the bounded real lemma, half of the decrease goes to w and half to z.
    cross = la.solve_triangular(factor, (A @ X if dt else X) @ C.T, lower=True)
    return float(np.sqrt(2 * multiple * la.norm(2 * cross.T @ cross + bool(dt) * C @ X @ C.T, 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 301), metavar=("FIRST", "END"))
    parser.add_argument("--most", type=int, default=80, help="the largest number of states")
    parser.add_argument("--verbose", action="store_true", help="print every plant, not only misses")
    options = parser.parse_args()
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(5))
    for seed in range(*options.seeds):
        kind, plant, S, objective, bound = planted(seed, options.most)
        began, ratio = time.process_time(), np.nan
        try:
            design = lmisi.design_static(
                plant, S, objective, method="si", refine=False, progress=False
            )
            ratio, words = design.bound / bound, [step.outcome for step in design.steps]
            runs = sum(" by " in step.name for step in design.steps)
        except lmisi.Error as error:
            words, runs = [repr(error)], 0
        totals[kind] += 1, np.isnan(ratio), ratio > 1, runs, time.process_time() - began
        if options.verbose or not ratio <= 1:
            title = f"seed {seed}, {kind}, {objective}, n = {plant.n}"
            print(f"{title}: {ratio:.7g} of the planted bound", *words, sep="; ", flush=True)
    header = "kind", "plants", "no design", "bound too high", "solver runs", "CPU seconds"
    print_table([header, *([kind, *(f"{x:.0f}" for x in row)] for kind, row in totals.items())])


if __name__ == "__main__":
    main()
