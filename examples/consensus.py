"""Consensus among 500 agents that measure only their differences to their neighbours.

Each agent is an integrator under noise, and the cost is the disagreement across the links plus
the effort. Nobody measures the average, and nobody cares about it, so it is a hidden mode.
"""

import sys

import numpy as np
import scipy.sparse as sp

import lmisi

AGENTS = int(sys.argv[1]) if len(sys.argv) > 1 else 500  # a multiple of 20


def incidence(agents: int) -> sp.csr_array:
    """Return a row for each link of a 20-wide grid, with +1 and −1 at its two ends."""
    across, down = (
        sp.eye_array(k - 1, k) - sp.eye_array(k - 1, k, k=1) for k in (20, agents // 20)
    )
    rows = sp.kron(sp.eye_array(agents // 20), across), sp.kron(down, sp.eye_array(20))
    return sp.csr_array(sp.vstack(rows))


D, I = incidence(AGENTS), sp.eye_array(AGENTS)
C1, D12 = sp.vstack([D, 0 * I]), sp.vstack([0 * D, I])

plant = lmisi.Plant(A=0 * I, B1=I, B2=I, C1=C1, D12=D12, C2=D, sparse=True)
plant = plant.without_hidden_modes()
design = lmisi.design_static(plant, S=D.T != 0)

print(design)

# With the Laplacian L = DᵀD, the best of all controllers is u = −√L·x, which reads every agent.
eigenvalues = np.linalg.eigvalsh((D.T @ D).toarray())[1:]
print(f"\ncost {design.cost:.3f}, against {np.sqrt(np.sqrt(eigenvalues).sum()):.3f} with all links")
