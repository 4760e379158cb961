"""The default way from aligned frames to L and S: the pilot, Algorithm 2 and the refit."""
