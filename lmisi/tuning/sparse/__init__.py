"""Descent on the H2 cost of sparse plants, from responses to random probes."""
