"""Files to snapshots. Each format describes a file as `Contents`; `choose` and `series` go on.

It may import `_snapshots` and `_host`, but not the model.
"""
