"""Linear matrix inequalities over patterned variables, and the solvers for them.

    affine → program → conic (cut up by chordal) → backends

This layer knows matrices, not plants.
"""
