"""Whole runs: what to compute, in which pieces, and where."""
