"""Dynamic output feedback: the sparsity-invariant restriction of the Youla parametrisation.

The method is that of Furieri, Zheng, Papachristodoulou and Kamgarpour, "Sparsity invariance for
convex design of distributed controllers" (2020). The unknown is Y = K(I − GK)⁻¹, the closed-loop
map from y to u, expanded in a scalar basis. `solve` runs these steps:

1. `posing` turns the problem into a `setting`, in scaled units.
2. `search` grows a basis with `poles`, and `program` finds the best Y in each basis.
3. `realisation` builds K = YX⁻¹, which is verified, and reduced by `lmisi.reduction`.

`youla` serves a finished design.
"""
