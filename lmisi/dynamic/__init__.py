"""Dynamic output feedback: the sparsity-invariant restriction of the Youla parametrisation.

The unknown is Y = K(I − GK)⁻¹, the closed-loop map from y to u, expanded in a scalar basis.

    setting → search → (poles → program → least_squares | minimax) → controller → reduction
"""
