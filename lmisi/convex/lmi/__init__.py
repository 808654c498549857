"""Linear matrix inequalities and their solvers: affine → program → conic → backends."""
