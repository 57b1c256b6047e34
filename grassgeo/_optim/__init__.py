"""What the solvers of `cg` are made of: the search space, Adam and their results.

It may import the geometry and `_linalg`, and knows no particular cost.
"""
