"""The search for a controller: `plans` lists the stages, and `runner` runs and judges them."""
