"""The default way to the transforms: prepare, match pairs, solve for poses, refine jointly, and assess."""
