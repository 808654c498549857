"""From the coefficients of Y to a verified controller of low order."""
