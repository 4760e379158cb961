"""Volumes: the shift in depth, and the last steps of the in-plane pose, which all slices take together."""
