"""Extend the dynamic model: a group penalty on the entries of Y removes whole links."""

import numpy as np
import picos

import lmisi


def cascade(tanks: int) -> tuple[lmisi.Plant, np.ndarray]:
    """Tanks that overflow into each other. Each pump may read every level upstream of it."""
    A = np.diag(np.linspace(0.4, -1, tanks)) + np.eye(tanks, k=-1)
    one = np.eye(tanks)
    return lmisi.Plant.from_lqg(A, one, one, Q=1, R=1, W=1, V=0.1), np.tri(tanks, dtype=bool)


def main() -> None:
    plant, S = cascade(4)
    model = lmisi.dynamic_model(plant, S, "h2", terms=6)
    # The 2-norm of an entry is not squared, so a high price sets all its coefficients to zero.
    norms = {(i, j): abs(model.entry(i, j)) for i, j in np.argwhere(np.tri(4, k=-1))}
    print(f"{'price':>8}{'links':>8}{'cost':>10}")
    for price in (0, 5):
        model.minimize(model.cost + price * picos.sum(list(norms.values())))
        model.solve(progress=False)
        kept = S.copy()
        for link, norm in norms.items():
            kept[link] = norm.value > 1e-4
        # The penalty only chooses the links. The controller is then designed without it.
        design = lmisi.design_dynamic(plant, kept, order=1, progress=False)
        print(f"{price:>8}{kept.sum():>8}{design.cost:>10.4f}")


if __name__ == "__main__":
    main()
