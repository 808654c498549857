"""The Riccati solutions of problems without a pattern."""
