"""Motion that bends: a smooth field for each frame, under a prior that is learnt from the batch."""
