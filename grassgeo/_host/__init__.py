"""Services of the host machine: files, memory, devices, warnings and Flax's checkpoints.

This package may import the geodesic classes and `_linalg`.
"""
