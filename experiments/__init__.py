"""The paper's section 5, and some experiments of our own. See docs/experiments.md."""
