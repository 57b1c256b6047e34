"""`solve`, the search for the best geodesic, in pure JAX.

`cg.py` finds a local minimum from one start. This package chooses the starts, runs the restarts in
stages, picks the winner, and gives the result its derivatives.
"""
