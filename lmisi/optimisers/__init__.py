"""Local minimisation of functions of a vector. Nothing here knows of plants or controllers."""
