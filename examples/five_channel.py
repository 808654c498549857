"""The five-channel example of the sparsity-invariance paper, beside its published H2 costs."""

import lmisi
from lmisi.patterns import qi_subset, qi_superset, structure
from lmisi.plants import five_channels

# From Furieri, Zheng, Papachristodoulou and Kamgarpour, "Sparsity Invariance for Convex Design of
# Distributed Controllers": continuous time, then discrete time. Their expansions were truncated.
PUBLISHED = {
    "S, by sparsity invariance": ("7.3098", "6.7278"),
    "nearest QI subset": ("7.3367", "infeasible"),
    "nearest QI superset": ("7.2163", "6.7268"),
    "no pattern": ("", ""),
}


def costs(discrete: bool) -> list[float]:
    """Return the cost of the published method, with no descent, for each row of the table."""
    plant, S = five_channels(discrete)
    Delta = structure(plant)
    patterns = (S, qi_subset(S, Delta), qi_superset(S, Delta), None)
    return [
        lmisi.design_dynamic(plant, each, method="si", refine=False, progress=False).cost
        for each in patterns
    ]


def main() -> None:
    continuous, discrete = costs(False), costs(True)
    print(f"{'H2 cost':27}{'continuous':>12}{'published':>12}{'discrete':>12}{'published':>12}")
    for (name, published), first, second in zip(
        PUBLISHED.items(), continuous, discrete, strict=True
    ):
        print(f"{name:27}{first:12.6f}{published[0]:>12}{second:12.6f}{published[1]:>12}")
    invariant, subset, superset, _ = continuous
    closed = (subset - invariant) / (subset - superset)
    print(f"\nIn continuous time SI closes {closed:.1%} of the gap between the two QI patterns.")


if __name__ == "__main__":
    main()
