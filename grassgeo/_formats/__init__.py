"""Read snapshots from the files of solvers and experiments.

It may import `_snapshots` and `_host`, but not the model.
"""
