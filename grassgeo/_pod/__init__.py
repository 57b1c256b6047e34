"""From checked snapshots to their encoding and their POD features.

It may import `_snapshots`, `_host` and `_linalg`.
"""
