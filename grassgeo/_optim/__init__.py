"""What the solvers in `cg.py` build on: the search space, Adam, and the types of their results.

This package knows no particular cost.
"""
