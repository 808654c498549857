"""Linear algebra on state-space systems. It knows no plants."""
