"""The mathematics: arrays in, arrays out.

paper/ holds the paper's algebra and its two algorithms, and geometry/ the warping that all methods share.
motion/ and split/ build the default run on them, whole_frames/ splits as the paper does, and
rivals/ holds the compared methods.
"""
