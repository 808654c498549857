"""The convex program in one basis: `equations` bound the set, and `program` minimises over it."""
