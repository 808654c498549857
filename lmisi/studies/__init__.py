"""Parameter studies: many designs, run in parallel and kept as they finish."""
