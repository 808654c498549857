"""Smaller realisations of a controller: of lower order, or split into one for each input."""
