"""The convex program in one basis: `feasible` is the set of Y, and `program` minimises over it."""
