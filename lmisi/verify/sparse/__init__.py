"""Verification of sparse loops, by probes that are the judge's own."""
