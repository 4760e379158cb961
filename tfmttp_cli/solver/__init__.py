"""The mathematics: arrays in, arrays out.

The paper's algebra and its two algorithms are here, with the warping that all methods share. motion/ and
split/ build the default run on them, and rivals/ holds the compared methods.
"""
