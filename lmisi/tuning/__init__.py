"""Local descent over all of S: to stability, into the requirements, and down the cost."""
