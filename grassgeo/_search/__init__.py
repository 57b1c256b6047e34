"""`solve`: starts, stages, the winner, chains and derivatives, in pure JAX.

It may import the solvers, the geometry and `_linalg`.
"""
