"""The paper, step for step: the U-product, the prox, the rank rule, and Algorithms 1 and 2."""
