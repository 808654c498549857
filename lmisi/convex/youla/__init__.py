"""Dynamic output feedback: the sparsity-invariant restriction of the Youla parametrisation.

The unknown is Y = K(I − GK)⁻¹, the closed-loop map from y to u, expanded in a scalar basis.

    solve → posing → step → search → program → verification → reduction

`search` grows the basis with `poles`. `program` solves one basis: `feasible` gathers the equations
of `stabilising` and `restricting`, and `least_squares` or `minimax` minimises over them.
`controller` turns Y into K. `youla` and `local` serve a finished design.
"""
