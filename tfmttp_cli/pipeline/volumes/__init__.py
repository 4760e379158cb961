"""A run on volumes: the flat stages, on projections and on slabs, and what joins them in depth."""
