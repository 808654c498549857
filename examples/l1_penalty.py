"""Extend the PICOS model: an ℓ1 penalty prunes links, and a dual says what a constraint costs."""

import numpy as np
import picos

import lmisi


def rod(cells: int) -> tuple[lmisi.Plant, np.ndarray]:
    """A rod that heats itself. Each cell has a cooler, which may read the cells next to it."""
    neighbours = np.eye(cells, k=1) + np.eye(cells, k=-1)
    A = neighbours - np.diag(np.linspace(0.5, 4, cells))
    return lmisi.Plant.from_lqr(A, np.eye(cells), Q=1, R=1), np.eye(cells) + neighbours


def prune(plant: lmisi.Plant, S: np.ndarray) -> None:
    """Penalise the entries of Y by which a cooler reads its neighbours."""
    remote = S - np.eye(plant.m)
    model = lmisi.static_model(plant, S, "h2")
    print(f"{'weight':>8}{'links':>8}{'bound':>10}{'cost':>10}")
    for weight in (0, 0.1, 0.2, 0.5, 2):
        # In PICOS, ^ multiplies entry by entry.
        model.minimize(model.cost + weight * picos.Norm(model.Y ^ remote, 1, 1))
        design = model.solve()
        links = np.sum(np.abs(design.K * remote) > 1e-4)
        print(f"{weight:>8}{links:>8}{design.bound:>10.4f}{design.cost:>10.4f}")


def limit_variance(plant: lmisi.Plant, S: np.ndarray) -> None:
    """X lies above the covariance of the state, so X[0, 0] bounds that of the first cell."""
    for limit in (0.100, 0.101):
        model = lmisi.static_model(plant, S, "h2")
        model.add(constraint := model.X[0, 0] <= limit)
        model.solve()
        print(f"variance ≤ {limit:.3f}: cost² {model.cost.value:.4f}, dual {constraint.dual:.2f}")
    print("The dual is the rate at which the squared cost falls as the limit is raised.")


if __name__ == "__main__":
    plant, S = rod(6)
    print(lmisi.static_model(plant, S, "h2").problem, end="\n\n")
    prune(plant, S)
    limit_variance(plant, S)
