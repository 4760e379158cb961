"""Transform groups, resampling and pyramids, which all methods share."""
