"""The split as the paper has it: Algorithm 2, or a rival, fits one L to whole frames."""
