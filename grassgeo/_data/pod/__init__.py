"""Encode checked snapshots as a real matrix, and compute its POD in few passes over the data."""
