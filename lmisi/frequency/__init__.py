"""Functions of frequency: the axis, the search for local peaks, and their proven supremum."""
