"""Loops with exact delays, in the plant or on the links: proofs for the judge, and tuning."""
