"""Proven lower bounds on the cost of every linear controller that obeys the pattern."""

from lmisi.verify.bounds.lower import LowerBound, lower_bound

__all__ = ["LowerBound", "lower_bound"]
