"""What a run does, in order: motion, canvas, split, layers and averages."""
