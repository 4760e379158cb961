"""tfmttp beside the tools that people use instead: python -m benchmarks --help."""
