"""Fit the maps of a `ReducedModel` to runs, and choose among them by cross-validation."""
