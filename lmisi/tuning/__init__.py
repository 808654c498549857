"""Local descent over a structure's parameters: to stability, into the requirements, and on."""
