"""The entry points, the automatic strategy and the Design that they return."""
