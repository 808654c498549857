"""Design of distributed linear controllers by sparsity invariance."""
