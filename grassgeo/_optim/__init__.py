"""The search space of the solvers in `cg.py`, their results, and the optimisers for Optax.

This package knows no particular cost.
"""
