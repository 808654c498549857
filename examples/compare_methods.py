"""Diagonal, SI, refined and centralised H2 costs on the three-state plant and on a mesh."""

from typing import Any

import lmisi
from lmisi.plants import mesh, three_states


def compare(title: str, plant: lmisi.Plant, S: Any, T: Any = None) -> None:
    print(f"{title}\n  {'':<22}{'bound':>12}{'cost':>12}")
    runs = {
        "diagonal X": (S, {"method": "diagonal", "refine": False}),
        "SI with T = S": (S, {"method": "si", "refine": False}),
        "SI with a link less": (S, {"method": "si", "refine": False, "T": T}),
        "SI, refined over S": (S, {"method": "si", "T": T}),
        "centralised": (None, {}),
    }
    if T is None:
        del runs["SI with a link less"]
    for label, (allowed, options) in runs.items():
        try:
            design = lmisi.design_static(plant, allowed, **options)
        except lmisi.Infeasible:
            print(f"  {label:<22}{'infeasible':>12}")
        else:
            print(f"  {label:<22}{design.bound:>12.5f}{design.cost:>12.5f}")


if __name__ == "__main__":
    compare("Three states", *three_states(), T=[[1, 1, 0], [1, 1, 1], [0, 0, 1]])
    compare("Mesh of 4×4 nodes", *mesh(4))
