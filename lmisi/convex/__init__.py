"""The convex steps: LMIs for static gains, and the Youla program for dynamic controllers."""
