"""The default way to the transforms: a start, the joint descent, the group and the verdicts."""
