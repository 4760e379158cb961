"""The default split of aligned frames into L and S: noise, then errors, then a low rank for each tile.

docs/split.md tells the story, and pipeline/stages/split.py runs it.
"""
