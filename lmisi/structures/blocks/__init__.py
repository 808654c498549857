"""Controllers made of blocks with named parameters, such as PID and lead-lag."""
