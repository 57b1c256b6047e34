"""From snapshots to a model: `fit` and `sweep`.

This package prepares the features, chooses the rank and the segments, runs the search of `_search`
on them, and measures the errors for the report.
"""
