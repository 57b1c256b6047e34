"""The machine around the library: files, memory, devices, notices and Flax's checkpoints.

It may import the paths and `_linalg`.
"""
