"""From snapshots to a model: ranks, segments, targets and the figures of a report.

It may import `_model`, `_search` and all below them.
"""
