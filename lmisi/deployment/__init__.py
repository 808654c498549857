"""A verified controller as it will run: with limits and anti-windup, in simulation and in C."""
