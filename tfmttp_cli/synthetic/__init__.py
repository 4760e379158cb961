"""Batches with a known truth, and scores against it: arrays in, arrays out."""
