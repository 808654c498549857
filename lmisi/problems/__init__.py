"""The statement of a design problem, and its checks."""
